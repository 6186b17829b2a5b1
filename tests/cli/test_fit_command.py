"""`xbarmc fit`, from a lab's file to a verdict on its levels."""

import json

import numpy as np
import pytest
from support import A, B, shared_data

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
    assert (status, "--target" in err, "3 'c'" in err) == (2, True, True)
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


@pytest.mark.parametrize("strays", [[100], [0.1, 90, 100], [45, 50, 60, 70, 100, 100]])
@pytest.mark.parametrize("knots", [None, 3])
@pytest.mark.parametrize(
    "targets", [np.linspace(10, 40, 1000), TARGETS / 2], ids=["even", "levels"]
)
def test_stray_targets_leave_the_fit_as_it_was(targets, knots, strays):
    measured = targets + np.random.default_rng(0).normal(0, 1, len(targets))
    clean = fit_noise(targets * 1e-6, measured * 1e-6, knots=knots)
    fit = fit_noise(np.r_[targets, strays] * 1e-6, np.r_[measured, strays] * 1e-6, knots=knots)
    assert fit.table == clean.table
    assert f"leaves out {len(strays)} of" in fit.notes[0]
    assert not len(clean.strays)


@pytest.mark.parametrize(
    "targets",
    [np.geomspace(0.1, 100, 1000), np.r_[np.repeat([1, 2], 500), [100] * 5], np.arange(1, 13)],
)
def test_targets_that_are_sparse_by_design_keep_their_range(targets):
    table = fit_noise(targets * 1e-6, targets * 1.01e-6).table
    assert (table.targets[0], table.targets[-1]) == (targets[0] * 1e-6, targets[-1] * 1e-6)


def test_the_range_of_real_cells_ends_where_they_do():
    data = np.loadtxt(shared_data("rram_relaxation.tsv.gz"))
    data = data[data[:, 6] == 1]
    fit = fit_noise(data[:, 4], data[:, 3])
    assert 40e-6 < fit.table.targets[-1] < 41e-6
    assert len(fit.strays) < 30


@pytest.mark.parametrize("parts", [1, 3])
def test_a_summary_gives_the_fit_of_its_measurements(command, parts):
    groups = MEASURED.reshape(4 * parts, -1)
    summary = (
        LEVELS.repeat(parts),
        groups.mean(1),
        groups.std(1, ddof=1),
        [30 / parts] * len(groups),
    )
    save("target (uS),mean (uS),std (uS),n", *summary)
    result = json.loads(command("fit m.csv --json").out)
    expected = fit_noise(TARGETS * 1e-6, MEASURED * 1e-6).rows()
    np.testing.assert_allclose([[*row.values()] for row in result["rows"]], expected, rtol=1e-9)
    assert result["kurtosis"] is None


def test_a_summary_without_counts_keeps_its_deviations(command):
    save("target (uS),mean (uS),std (uS)", [10, 20, 40], [10.2, 19.8, 39.5], [0.4, 0.6, 0.9])
    status, out, _ = command("fit m.csv --save cell.json --plot fit.png --csv fit.csv")
    assert (status, "not given" in out) == (0, True)
    table = noise.load("cell.json").sigma
    np.testing.assert_allclose(table.sigma, [0.4e-6, 0.6e-6, 0.9e-6])
    np.testing.assert_allclose(table.bias, [0.2e-6, -0.2e-6, -0.5e-6])


def test_an_error_about_many_columns_is_short(command):
    table = np.random.default_rng(0).random((60, 70))
    save(",".join(f"x{at}" for at in range(60)), *table)
    np.savez("m.npz", *table)
    for name in ("m.csv", "m.npz"):
        status, _, err = command(f"fit {name}")
        assert (status, err.count("\n"), len(err) < 450) == (2, 2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("version", [1, "1", 1.0])
def test_a_noise_file_opens_as_an_editor_saves_it(tmp_path, encoding, version):
    law, path = noise.Gaussian(1e-6, name="1 µS"), tmp_path / "law.json"
    noise.save(law, path)
    document = json.loads(path.read_text()) | {"version": version}
    path.write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    assert noise.load(path) == law
