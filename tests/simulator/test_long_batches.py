"""The kernel for long batches, against the kernel for short ones, which shares none of its sums."""

import tracemalloc

import numpy as np
import pytest
from support import close

from xbarmc.simulator import Converter, Hardware, SimulationError, baseline, flas, noise, simulate
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._sampling._kernel import _long_batch, _long_batch_kernel
from xbarmc.simulator._sampling._kernel._long_batch import LongBatchColumns
from xbarmc.simulator._sampling._plan import Plan
from xbarmc.validation._verdict._rounding import SINGLE

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(70, 11))
MATRIX[:, 2] = 0
BATCH = RNG.uniform(-0.05, 0.2, (101, 70))
BATCH[:, 5] = 0


def skewed(g, z, u):
    """The same on every chip, so that the order of the draws does not matter."""
    return 0.9 * g + 2000 * g * g


SKEWED = noise.Custom(skewed)
CIRCUITS = {
    "plain": {},
    "tiles": {"tile": 8},
    "dac": {"dac": Converter(4), "tile": 32},
    "adc": {"adc": Converter(5)},
    "fine adc": {"adc": Converter(24), "adc_at": "output"},
    "signs": {"adc": Converter(1)},
    "tile signs": {"adc": Converter(1), "adc_at": "tile", "tile": 32},
    "many parts": {"tile": 1, "weight_bits": 7, "slices": 2},
    "saturated": {"adc": Converter(4, 0.3), "dac": Converter(1)},
    "unsigned": {"adc": Converter(4, signed=False, per_column=True), "tile": 32},
    "tile adcs": {"adc": Converter(5), "adc_at": "tile", "tile": 6},
    "own ranges": {"adc": Converter(4, signed=False, per_column=True), "adc_at": "tile", "tile": 8},
    "slices": {"weight_bits": 7, "slices": 3, "tile": 32},
    "slice adcs": {"weight_bits": 7, "slices": 2, "adc": Converter(6), "adc_at": "tile"},
    "drift": {"drift": noise.Drift(3600, nu=0.05, compensate=True), "adc": Converter(6)},
}


def design_of(scheme, **options):
    hardware = Hardware(v_max=100, **options)
    if scheme == "baseline":
        return baseline(MATRIX, hardware)
    return flas(MATRIX, hardware, rank=9, replicas=(2, 3))


@pytest.fixture
def both(monkeypatch):
    """A run by each kernel."""

    def run(design, inputs=BATCH, **options):
        runs = []
        for rows in (_long_batch._LEAST_ROWS, 10**9):
            with monkeypatch.context() as patch:
                patch.setattr(_long_batch, "_LEAST_ROWS", rows)
                stages = Plan(Problem.of(design, inputs))._stages
                assert {isinstance(stage[0], LongBatchColumns) for stage in stages} == {not runs}
                runs.append(simulate(design, inputs, threads=1, **options))
        return runs

    return run


def estimates(run):
    terms = [part for stage in run.power.stages for part in (stage.memristor, stage.tia)]
    return [run.mse, run.noise_mse, *terms]


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_both_kernels_read_given_devices_alike(both, scheme, name):
    design = design_of(scheme, noise=SKEWED, **CIRCUITS[name])
    long, short = both(design, trials=3, keep_outputs=True)
    assert np.abs(long.outputs - short.outputs).max() < 1e-5 * np.abs(short.outputs).max()
    for run in (long, simulate(design, BATCH, trials=3)):
        assert [e.mean for e in estimates(run)] == close([e.mean for e in estimates(short)], 1e-5)
        np.testing.assert_allclose(run.variance.mean, short.variance.mean, 1e-4, 1e-20)


@pytest.mark.parametrize(
    "inputs", [BATCH, BATCH[:65], np.ones((80, 70))], ids=["tall", "wide", "rank one"]
)
@pytest.mark.parametrize(
    ("dac", "sigma"), [(None, 1e-6), (None, 1e-15), (Converter(6), 1e-6), (Converter(6), 1e-13)]
)
def test_one_array_draws_the_same_chips_in_both(both, dac, inputs, sigma):
    design = design_of("baseline", noise=noise.Gaussian(sigma), dac=dac)
    for long, short in zip(*map(estimates, both(design, inputs, trials=21)), strict=True):
        assert (long.mean, long.stderr) == close((short.mean, short.stderr), 1e-4)


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
@pytest.mark.parametrize("tia_noise", [0, 1e-2])
@pytest.mark.parametrize("name", ["tiles", "adc", "tile adcs", "slices"])
def test_both_kernels_give_one_distribution(both, scheme, tia_noise, name):
    runs = both(design_of(scheme, tia_noise=tia_noise, **CIRCUITS[name]), trials=400)
    for long, short in zip(*map(estimates, runs), strict=True):
        assert abs(long.mean - short.mean) < 5 * np.hypot(long.stderr, short.stderr)
        assert long.stderr == close(short.stderr, 0.35)


@pytest.mark.parametrize("tile", [None, 1])
@pytest.mark.parametrize("volts", [0.1, 0.137])
def test_thousands_of_equal_terms_round_within_the_verdicts_allowance(tile, volts):
    inputs = np.full((64, 3000), volts)
    inputs[0, 0] = 0.2
    design = baseline(np.ones((3000, 1)), Hardware(noise=SKEWED, tile=tile))
    g = np.array([design.hardware.g_max, design.hardware.g_min])
    weight = np.diff(skewed(g, 0, 0)) / np.diff(g)
    errors = (
        simulate(design, inputs, trials=1, keep_outputs=True).outputs[0] - inputs @ design.matrix
    )
    assert errors[:, 0] == close((weight - 1) * inputs.sum(axis=1), SINGLE)


def test_wide_and_narrow_registers_give_the_same_bits(monkeypatch):
    design, runs = design_of("flas", adc=Converter(8)), []
    for wide in (True, False):
        monkeypatch.setattr(_long_batch_kernel, "has_wide_registers", lambda wide=wide: wide)
        runs.append(simulate(design, BATCH, trials=20))
    assert (runs[0].mse, runs[0].power) == (runs[1].mse, runs[1].power)


def test_a_chip_depends_neither_on_the_threads_nor_on_the_trials():
    hardware = Hardware(v_max=100, adc=Converter(8), tile=64, tia_noise=1e-3)
    design = flas(RNG.normal(size=(200, 300)), hardware, rank=100)
    inputs = RNG.uniform(0, 0.2, (400, 200))
    one, three, short = (
        simulate(design, inputs, trials=trials, threads=threads)
        for trials, threads in ((40, 1), (40, 3), (19, 2))
    )
    assert Plan(Problem.of(design, inputs)).column_blocks > 1
    assert (one.mse, one.power) == (three.mse, three.power)
    assert np.array_equal(one.variance.mean, three.variance.mean)
    kept = simulate(design, inputs, trials=40, keep_outputs=True).outputs[:19]
    errors = kept - inputs @ design.matrix
    assert short.mse.mean == close(np.mean(np.sum(errors**2, axis=2)), 1e-6)


@pytest.mark.parametrize("name", ["plain", "adc", "tile adcs"])
def test_a_nan_is_found_and_zeros_stay_zero(name):
    broken = noise.Custom(lambda g, z, u: np.nan if u < 1e-3 else g)
    with pytest.raises(SimulationError, match="not finite"):
        simulate(design_of("baseline", noise=broken, **CIRCUITS[name]), BATCH, trials=20)
    hardware = Hardware(**CIRCUITS[name])
    for matrix, inputs in ((0 * MATRIX, BATCH), (MATRIX, 0 * BATCH)):
        run = simulate(baseline(matrix, hardware), inputs, trials=20)
        assert (run.mse.mean, run.power.total.mean) == (0, 0)


@pytest.mark.parametrize("place", ["stage", "tile"])
def test_memory_stays_within_some_copies_of_the_matrix_and_the_batch(place):
    hardware = Hardware(adc=Converter(8), adc_at=place, tile=16)
    design, inputs = baseline(RNG.normal(size=(256, 128)), hardware), RNG.random((2000, 256))
    simulate(design, inputs[:100], trials=1)
    tracemalloc.start()
    simulate(design, inputs, trials=32, threads=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5 * (inputs.nbytes + design.matrix.nbytes)
