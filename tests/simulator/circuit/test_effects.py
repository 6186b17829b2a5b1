"""The circuit together with every other effect."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from support import A, B, assert_within, python

from xbarmc import analytic, validation
from xbarmc.simulator import Converter, Hardware, Wires, baseline, flas, noise, simulate
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._sampling._plan import Plan

RNG = np.random.default_rng(0)
MATRIX, BATCH = RNG.normal(size=(7, 5)) / 4, RNG.uniform(-0.1, 0.2, (9, 7))
MATRIX[:, 3] = MATRIX[:3, 1] = 0

CIRCUIT = {"wires": Wires(20, 50), "tile": (3, 2), "dac": Converter(4), "adc": Converter(5)}
DEVICES = {
    "noise": noise.Laplace(2e-6),
    "clip": "zero",
    "levels": 8,
    "stuck": noise.Stuck(low=0.05, high=0.02),
    "drift": noise.Drift(1e4, 0.05, 0.02, compensate=True),
    "read_noise": noise.ReadNoise(sigma=1e-6, relative=0.03),
    "tia_noise": 2e-3,
}
UNFELT = {
    "tiles": {"tile": (3, 2)},
    "wires": {"wires": Wires(1e-9, 1e-9)},
    "wired tiles": {"wires": Wires(1e-9, 1e-9), "tile": (3, 2)},
    "converters": {"dac": Converter(32), "adc": Converter(32, 8.0)},
}
"""Circuits that take each route through the sampler, and that theory still describes."""


def two_stages(**options):
    return flas(MATRIX, Hardware(**options), rank=4, replicas=(2, 3))


@pytest.mark.parametrize("circuit", UNFELT)
@pytest.mark.parametrize("effects", [(), *((name,) for name in DEVICES), tuple(DEVICES)], ids=str)
def test_a_circuit_too_good_to_feel_follows_the_exact_theory(circuit, effects):
    options = {name: DEVICES[name] for name in effects} | UNFELT[circuit]
    run = simulate(two_stages(**options), BATCH, trials=1500)
    ideal = options | {"wires": None, "dac": None, "adc": None}
    theory = analytic.predict(two_stages(**ideal), BATCH)
    pairs = [(run, theory, name) for name in ("mse", "noise_mse")]
    for stages in zip(run.power.stages, theory.power.stages, strict=True):
        pairs += [(*stages, "memristor"), (*stages, "tia")]
    for simulated, predicted, name in pairs:
        estimate = getattr(simulated, name)
        assert_within(estimate.mean, estimate.stderr, getattr(predicted, name))
    for name in ("bias", "variance"):
        estimate = getattr(run, name)
        assert_within(estimate.mean, estimate.stderr + 1e-9, getattr(theory, name))


PAIRS = [pair for pair in combinations(CIRCUIT | DEVICES, 2) if pair[0] in CIRCUIT]


@pytest.mark.parametrize("names", [*((name,) for name in CIRCUIT), *PAIRS], ids="+".join)
def test_each_effect_changes_the_result_alone_and_in_pairs(names):
    def result(*switched_on):
        options = {name: (CIRCUIT | DEVICES)[name] for name in switched_on}
        run = simulate(two_stages(**options), BATCH, trials=16)
        return np.array([run.mse.mean, run.power.total.mean])

    for left_out in names:
        without = result(*(name for name in names if name != left_out))
        assert np.abs(result(*names) / without - 1).max() > 1e-5


def test_tiles_have_tias_of_their_own():
    """Four equal tiles each carry a quarter of the current, so together a quarter of the power."""
    whole, split = (
        simulate(baseline(np.ones((8, 2)), Hardware(noise=noise.Gaussian(0), tile=tile)), [0.1] * 8)
        for tile in (None, 2)
    )
    assert split.power.tia.mean / whole.power.tia.mean == pytest.approx(0.25)
    assert split.power.memristor.mean / whole.power.memristor.mean == pytest.approx(1)


def test_tiles_cure_the_error_that_wires_cause():
    rng = np.random.default_rng(1)
    matrix, volts = rng.normal(size=(64, 64)), rng.uniform(0.02, 0.2, 64)
    whole, split = (
        simulate(baseline(matrix, Hardware(wires=Wires(2, 2), tile=tile)), volts, trials=32)
        for tile in (None, 16)
    )
    assert split.mse.mean < whole.mse.mean / 10


@pytest.mark.parametrize("wires", [None, Wires(20, 50)])
@pytest.mark.parametrize("reads", [{}, {"read_noise": DEVICES["read_noise"]}])
def test_a_chip_depends_neither_on_the_threads_nor_on_the_trials(wires, reads):
    design = two_stages(**CIRCUIT | {"wires": wires, "adc": None}, **reads, tia_noise=1e-3)
    trials = 2 * Plan(Problem(design, BATCH), keep_outputs=True).block_trials + 5
    one, three, short = (
        simulate(design, BATCH, trials=count, threads=threads, keep_outputs=True, seed=7)
        for count, threads in ((trials, 1), (trials, 3), (19, 2))
    )
    assert (one.mse, one.power) == (three.mse, three.power)
    assert np.array_equal(one.outputs, three.outputs)
    assert np.array_equal(one.outputs[:19], short.outputs)
    assert len(np.unique(one.outputs[:, 0, 0])) > 0.99 * trials


@pytest.mark.parametrize("name", CIRCUIT)
@pytest.mark.parametrize(("matrix", "volts"), [(np.zeros((7, 5)), BATCH), (MATRIX, 0 * BATCH)])
def test_zero_problems_give_zero(name, matrix, volts):
    design = baseline(matrix, Hardware(**{name: CIRCUIT[name]}))
    run = simulate(design, volts, trials=20, keep_outputs=True)
    assert run.nmse is None
    assert (run.mse.mean, run.power.total.mean, np.abs(run.outputs).max()) == (0, 0, 0)


def test_an_ideal_circuit_never_loads_the_circuit_code():
    code = f"""
        import sys
        from xbarmc.simulator import *
        simulate(baseline({A}, Hardware(wires=Wires(0, 0), tile=(3, 1))), {B}, trials=2)
        print(any("._circuit" in name for name in sys.modules if name.startswith("xbarmc")))
    """
    assert python(code).strip() == "False"


def test_validate_shows_how_far_the_ideal_circuit_is_off():
    design = baseline(MATRIX, Hardware(wires=Wires(100, 100)))
    report = validation.validate(design, BATCH, trials=2000, theory="ideal-circuit")
    assert (report.theory, report.verdict) == ("ideal-circuit", "disagrees")
    assert report.quantities["power_wire"].simulated > 0
    assert "leaves out the wires" in str(report)
    tiled = replace(design, hardware=Hardware(tile=3))
    assert validation.validate(tiled, BATCH).verdict == "agrees"
