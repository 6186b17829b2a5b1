"""The verdict on chips that read a few combinations of the rows."""

import json
from dataclasses import replace

import numpy as np
import pytest

from xbarmc.analytic import predict
from xbarmc.cli import main
from xbarmc.simulator import Converter, Hardware, baseline, flas, noise, simulate
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._sampling import _projections
from xbarmc.simulator._sampling._projections import projecting_pays
from xbarmc.validation import assert_agrees, validate

pytestmark = pytest.mark.filterwarnings("ignore:stage . is driven")

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(70, 7)) * [1, 1, 0, 1, 3, 1, 1] / 70
WIDE, TALL = RNG.uniform(-0.1, 0.2, (50, 70)), RNG.normal(0, 0.05, (90, 70))
AGED = Hardware(drift=noise.Drift(86_400, nu=0.05, nu_sigma=0.02, compensate=True), clip="range")
NOISY = Hardware(noise=noise.Gaussian(8e-6))
CASES = {
    "baseline": (baseline(MATRIX), WIDE),
    "few rows": (baseline(MATRIX), WIDE[:10]),
    "a triangle, without a mean": (baseline(MATRIX), TALL - TALL.mean(axis=0)),
    "noisy FLAS": (flas(MATRIX, NOISY, rank=3, replicas=(2, 3)), TALL),
    "aged FLAS": (flas(MATRIX, AGED, rank=4), WIDE),
    "tiles and slices": (baseline(MATRIX, Hardware(tile=32, weight_bits=5, slices=2)), WIDE),
    "stuck": (baseline(MATRIX, Hardware(stuck=noise.Stuck(0.05, 0.02), levels=8)), WIDE),
    "offsets": (replace(baseline(MATRIX), input_offset=np.full(70, 0.02)), WIDE),
}


@pytest.fixture
def small_too(monkeypatch):
    monkeypatch.setattr(_projections, "_LEAST_WORK", 0)
    monkeypatch.setattr(_projections, "_LEAST_GAIN", 0)


@pytest.mark.parametrize("case", CASES)
def test_every_mean_is_that_of_the_whole_batch(small_too, case):
    report = validate(*CASES[case], trials=8000, threads=1, false_alarm=1e-5, tolerance=0.05)
    assert report.run.combinations
    assert {item.verdict for item in report.quantities.values()} == {"agrees"}, report


def test_leaving_out_the_random_combinations_is_caught(small_too, monkeypatch):
    signs = _projections.RandomProjections._signs
    monkeypatch.setattr(_projections.RandomProjections, "_signs", lambda *args: 0 * signs(*args))
    report = validate(*CASES["baseline"], trials=3000, threads=1)
    assert report.quantities["mse"].verdict == report.quantities["variance"].verdict == "disagrees"


@pytest.mark.parametrize("name", ["mse", "power_tia"])
def test_a_wrong_claim_fails(small_too, name):
    design, inputs = CASES["baseline"]
    truth = validate(design, inputs, trials=2).quantities[name].predicted
    assert assert_agrees(design, inputs, **{name: truth}).run.combinations
    with pytest.raises(AssertionError, match=r"(?s)disagrees.*on 9 combinations of the rows"):
        assert_agrees(design, inputs, **{name: 1.04 * truth})


def test_errors_and_quantiles_each_have_the_spread_of_their_own_chips(small_too):
    """Rows of equal strength and many outputs: the signs give most of a trial's spread."""
    design, inputs = baseline(np.ones((10, 400))), 0.1 * np.eye(10)
    runs = [validate(design, inputs, trials=32, seed=seed, threads=1).run for seed in range(60)]
    truth = predict(design, inputs).mse
    assert 0.65 < np.std([(run.mse.mean - truth) / run.mse.stderr for run in runs]) < 1.5
    spread = truth * np.sqrt(2 / design.matrix.size)
    assert np.mean([run.mse.stderr for run in runs]) * np.sqrt(32) > 4 * spread
    for run in runs:
        assert run.chips.yield_at(mse=truth - 6 * spread).value == 0
        assert run.chips.yield_at(mse=truth + 6 * spread).value == 1


def test_the_report_says_what_ran(small_too):
    design, inputs = CASES["aged FLAS"]
    report = validate(design, inputs, trials=300, threads=1)
    count = report.to_dict()["whole_batch_chips"]
    assert 16 <= count == report.run.chips.count <= 300
    assert f"NMSE over {count} chips that ran every row" in str(report)
    assert report.to_dict() == validate(design, inputs, trials=300, threads=3).to_dict()
    whole = validate(design, inputs, trials=300, whole_batch=True).run
    assert (whole.combinations, whole.chips.count) == (0, 300)
    assert whole.mse == simulate(design, inputs, trials=300).mse


@pytest.mark.parametrize("flags", ["", "--whole-batch", "--yield-nmse 0.1"])
def test_a_yield_runs_the_whole_batch(small_too, tmp_path, capsys, flags):
    paths = [str(tmp_path / name) for name in ("matrix.npy", "inputs.npy")]
    np.save(paths[0], MATRIX)
    np.save(paths[1], WIDE)
    main(["validate", *paths, "--trials", "64", "--json", *flags.split()])
    assert json.loads(capsys.readouterr().out)["combinations"] == (0 if flags else 9)


def test_only_large_linear_problems_are_combined():
    def pays(rows=1000, **hardware):
        design = baseline(np.ones((1024, 1024)), Hardware(**hardware))
        return projecting_pays(Problem.of(design, np.full((rows, 1024), 0.1)))

    assert pays()
    assert pays(tile=64)
    assert not pays(tile=4)
    assert not pays(rows=1)
    assert not pays(rows=100)
    assert not projecting_pays(Problem.of(*CASES["baseline"]))
    others = {"adc": Converter(8), "dac": Converter(8), "tia_noise": 1e-3, "wires": 1}
    others |= {"r_driver": 1, "read_noise": noise.ReadNoise(1e-7), "noise": noise.Gaussian(0)}
    assert not [name for name, value in others.items() if pays(**{name: value})]
