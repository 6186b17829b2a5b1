"""`--scheme tuned` and `--scheme all` in each command."""

import json

import numpy as np
import pytest

from xbarmc import validation

EVERY = ["baseline", "flas", "flas-tuned", "tuned"]
pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")


@pytest.fixture
def layer(command):
    rng = np.random.default_rng(0)
    matrix, inputs = rng.normal(size=(8, 5)), rng.uniform(0.05, 0.2, (60, 8))
    np.save("A.npy", matrix)
    np.save("x.npy", inputs)
    return matrix, inputs


def test_optimize_points_to_all_and_saves_a_design_for_plain_inputs(command, layer):
    _, out, _ = command("optimize A.npy x.npy --nmse 0.01")
    assert "--scheme all" in out
    assert "\ntuned" not in out
    status, out, _ = command("optimize A.npy x.npy --nmse 0.01 --scheme all --save best.design")
    assert status == 0
    for words in ("less power than the baseline: signs", "1 mV of TIA noise", "the chip needs"):
        assert words in out
    _, out, _ = command("optimize A.npy x.npy --nmse 0.01 --scheme all --json")
    found = json.loads(out)
    assert (list(found["schemes"]), found["best"]) == (EVERY, "tuned")
    assert found["schemes"]["tuned"]["tuning"]["saving_with_tia_noise"] > 1
    assert command("validate x.npy --design best.design --threads 1")[0] == 0


@pytest.mark.parametrize("study", ["frontier --nmse 0.01,0.1", "compare --noise paper"])
def test_studies_take_all(command, layer, study):
    name, options = study.split(" ", 1)
    line = f"{name} A.npy x.npy {options} --scheme all --threads 1 --json --plot plot.png"
    status, out, _ = command(line)
    assert status == 0
    assert list(dict.fromkeys(row["scheme"] for row in json.loads(out)["rows"])) == EVERY
    assert "the chip needs" in out


def test_a_sweep_takes_all(layer):
    study = validation.Study(*layer, {"scheme": ["all"], "nmse": [0.5]}, trials=50)
    rows = validation.sweep(study, store="study.db", threads=1).records()
    assert [row["scheme"] for row in rows] == EVERY
