"""`xbarmc fit`, from a lab's file to a verdict on its levels."""

import json

import numpy as np
import pytest
from support import A, B

from xbarmc.simulator import Hardware, XbarmcWarning, noise
from xbarmc.validation import fit_noise

LEVELS = np.array([2, 5, 20, 60])
TARGETS = np.repeat(LEVELS, 30)
MEASURED = TARGETS * np.random.default_rng(0).normal(1.02, 0.03, len(TARGETS))


def save(header, *columns):
    np.savetxt("m.csv", np.transpose(columns), delimiter=",", header=header, comments="")


def test_a_clean_file_gets_one_line_and_no_warning(command):
    save("target (uS),measured (uS)", TARGETS, MEASURED)
    status, out, err = command("fit m.csv")
    assert (status, "warning" in err) == (0, False)
    assert out.splitlines()[0] == (
        "m.csv: 120 measurements; target: column 1 'target (uS)' in uS; "
        "measured: column 2 'measured (uS)' in uS"
    )


def test_options_name_the_columns_and_units(command):
    save("a,b,c", MEASURED * 200, MEASURED, 1e3 / TARGETS)
    status, _, err = command("fit m.csv")
    assert (status, "--target" in err, "column 3 'c'" in err) == (2, True, True)
    _, out, _ = command(
        "fit m.csv --target c --measured 1 --unit kohm,nA --read-voltage 0.2 --json"
    )
    result = json.loads(out)
    sigma = MEASURED.reshape(4, -1).std(axis=1, ddof=1) * 1e-6
    np.testing.assert_allclose([row["sigma"] for row in result["rows"]], sigma, rtol=1e-9)
    assert result["columns"].endswith("column 1 'a' in nA, read at 200 mV")


@pytest.mark.parametrize("factor", [0.001, 0.2, -1, 2, 1000])
def test_a_bias_as_large_as_the_targets_gets_a_warning(factor):
    with pytest.warns(XbarmcWarning, match="bias is of the size of the targets"):
        fit_noise(TARGETS * 1e-6, factor * MEASURED * 1e-6)


def test_the_fitted_targets_become_the_levels(command):
    save("target (uS),measured (uS)", TARGETS, MEASURED)
    np.savez("p.npz", A=A, b=B)
    command("fit m.csv --save cell.json")
    levels = Hardware(noise=noise.load("cell.json"), levels="table").levels
    np.testing.assert_allclose(levels, LEVELS * 1e-6, rtol=1e-12)
    run = "validate p.npz:A p.npz:b --noise cell.json --threads 1 --seed 0 --json --levels "
    table, listed, even = (
        json.loads(command(run + it)[1]) for it in ("table", "2uS,5uS,20uS,60uS", "4")
    )
    assert (table["verdict"], table["theory"]) == ("agrees", "exact")
    assert table["quantities"] == listed["quantities"] != even["quantities"]
