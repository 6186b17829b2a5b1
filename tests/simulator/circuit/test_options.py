"""The circuit's options in design files and in sweeps, and the check values of slicing."""

import json
import zipfile

import numpy as np
import pytest
from circuit_cases import BATCH, CIRCUITS, chain
from support import A, B, assert_mean, assert_within, close

from xbarmc.simulator import (
    Converter,
    Hardware,
    baseline,
    load_design,
    noise,
    save_design,
    simulate,
    simulate_literally,
)
from xbarmc.simulator._io._serial import _VERSION_1_FIELDS


def is_of_version_1(data):
    """Whether the first release, which refuses any field that it does not know, can read it."""
    if not isinstance(data, dict):
        return True
    known = {"type", *_VERSION_1_FIELDS[data["type"]].split()}
    return data.keys() <= known and all(map(is_of_version_1, data.values()))


@pytest.mark.parametrize("name", [*CIRCUITS, "old"])
def test_a_design_file_keeps_each_option_where_the_first_release_cannot_miss_it(name, tmp_path):
    options = {"wires": 2, "tile": 3, "adc": 4} if name == "old" else CIRCUITS[name][0]
    save_design(design := chain(**options), path := tmp_path / "a.design")
    loaded = load_design(path)
    assert loaded.hardware == design.hardware
    assert simulate(loaded, BATCH, trials=2).mse == simulate(design, BATCH, trials=2).mse
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("design.json"))
    assert (header["version"] == 1 and is_of_version_1(header["hardware"])) == (name == "old")


RANGES = {
    "2": 2,
    "2,unsigned": Converter(2, signed=False),
    "2,per-column": Converter(2, per_column=True),
    "2,least-error": Converter(2, calibration="least-error"),
}


@pytest.mark.parametrize(
    ("key", "values", "fixed"),
    [
        ("r_driver", {"0": 0, "100ohm": 100, "1k": 1e3}, {}),
        ("adc_at", {"stage": "stage", "tile": "tile"}, {"adc": 4, "tile": 3}),
        ("weight_bits", {"none": None, "3": 3, "5": 5}, {"r_driver": 50}),
        ("slices", {"1": 1, "2": 2, "4": 4}, {"weight_bits": 5, "r_driver": 50}),
        ("adc", RANGES, {}),
        ("dac", RANGES, {}),
    ],
)
def test_each_option_is_a_key_of_a_sweep(key, values, fixed, command, write):
    np.save("A.npy", matrix := chain().matrix)
    np.save("b.npy", BATCH)
    settings = {"matrix": "A.npy", "inputs": "b.npy", "noise": "gaussian:0uS", "trials": 20} | fixed
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    write("\n".join([*lines, "[grid]", f"{key} = {json.dumps(list(values))}"]), "a.toml")
    rows = json.loads(command("sweep a.toml --store a.db --json").out)["rows"]
    found = [row["quantities"]["mse"]["simulated"] for row in rows]
    for mse, value in zip(found, values.values(), strict=True):
        design = baseline(matrix, Hardware(noise=noise.Gaussian(0), **fixed, **{key: value}))
        errors = simulate_literally(design, BATCH, trials=1).outputs[0] - BATCH @ matrix
        assert mse == pytest.approx(np.sum(errors**2) / len(BATCH), rel=1e-5, abs=1e-25)
    assert len(set(found)) == len(values)


def test_slices_give_the_outputs_and_the_noise_that_crosssim_does():
    """CrossSim has one scale for the matrix, so each column here gets a weight of its peak, 3."""
    matrix, volts = [*A, [3, 3]], [*B, 0]
    design = baseline(matrix, Hardware(weight_bits=5, slices=2, noise=noise.Gaussian(0.2e-6)))
    outputs, noise_mse = np.array([0.13, 0.41]), 0.68 * 2 * 0.0525 * 2 * (0.2 * 3 / 99) ** 2
    assert noise_mse == close(5.2452e-6, 1e-5)
    run = simulate(design, volts, trials=20_000)
    assert_within(run.bias.mean + np.dot(B, A), run.bias.stderr, outputs)
    assert_within(run.noise_mse.mean, run.noise_mse.stderr, noise_mse)
    reference = simulate_literally(design, volts, trials=20_000).outputs[:, 0]
    assert_mean(np.sum((reference - outputs) ** 2, axis=1), noise_mse)
    with pytest.raises(AssertionError):
        assert_within(run.noise_mse.mean, run.noise_mse.stderr, noise_mse / 0.68)
