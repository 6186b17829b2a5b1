"""What a run returns, and that it can be repeated."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import A, B, assert_within, close, python

from xbarmc.simulator import (
    Hardware,
    InputError,
    XbarmcWarning,
    baseline,
    flas,
    noise,
    paper_example,
    simulate,
)

QUIET = Hardware(noise=noise.Gaussian(0))
WORKED = Hardware(noise=noise.Gaussian(0.5e-6))


def random_problem(m, n, rows):
    rng = np.random.default_rng(m + n + rows)
    return rng.normal(size=(m, n)), rng.uniform(-0.1, 0.2, (rows, m))


def test_without_noise_the_outputs_and_power_are_exact():
    run = simulate(baseline(A, QUIET), B, trials=3, keep_outputs=True)
    np.testing.assert_allclose(run.outputs, [[0.15, 0.4125]] * 3, rtol=1e-14)
    assert run.mse.stderr == run.noise_mse.mean == 0
    power = simulate(baseline([[1]], QUIET), [0.1], trials=2).power
    assert (power.memristor.mean, power.tia.mean) == close((1.01e-6, 0.50005e-6), rel=1e-12)


def test_worked_case():
    run = simulate(flas(A, WORKED, rank=1, replicas=(2, 3)), B, trials=200_000)
    assert_within(run.mse.mean, run.mse.stderr, 0.03171718495463171)
    assert_within(run.power.memristor.mean, run.power.memristor.stderr, 3.650067803038948e-05)
    assert_within(run.power.tia.mean, run.power.tia.stderr, 1.8141253509697895e-05)
    terms = [part.mean for stage in run.power.stages for part in (stage.memristor, stage.tia)]
    assert len(terms) == 4
    assert sum(terms) == close(run.power.total.mean, rel=1e-12)


@pytest.mark.parametrize(("m", "rows", "trials"), [(5, 1, 20_001), (5, 4, 37), (300, 2, 100)])
def test_statistics_are_those_of_the_sampled_outputs(m, rows, trials):
    matrix, batch = random_problem(m, 3, rows)
    design = flas(matrix, Hardware(clip="zero"), rank=2, replicas=(2, 1))
    run = simulate(design, batch, trials=trials, keep_outputs=True)
    errors = run.outputs - batch @ matrix
    chips = (errors**2).sum(axis=2).mean(axis=1)
    assert (run.mse.mean, run.mse.stderr) == close((chips.mean(), stats.sem(chips)))
    assert run.mse.skewness == pytest.approx(stats.skew(chips), abs=1e-6)
    assert run.mse.kurtosis == close(stats.kurtosis(chips, fisher=False))
    assert run.nmse.mean == close(chips.mean() / ((batch @ matrix) ** 2).sum(axis=1).mean())
    np.testing.assert_allclose(run.bias.mean, errors.mean(axis=(0, 1)))
    np.testing.assert_allclose(run.bias.stderr, stats.sem(errors.mean(axis=1)))
    spread = ((errors - run.bias.mean) ** 2).mean(axis=1)
    np.testing.assert_allclose(run.variance.mean, spread.mean(axis=0) + run.bias.stderr**2)
    np.testing.assert_allclose(run.variance.stderr, stats.sem(spread), rtol=1e-6)
    median = run.chips.mse_quantile(0.5)
    assert median.low <= np.median(chips) <= median.high
    assert run.chips.yield_at(mse=chips.mean()).value == pytest.approx(
        np.mean(chips <= chips.mean()), abs=max(1e-3, 1 / trials)
    )


@pytest.mark.parametrize(("m", "rows"), [(7, 3), (7, 50), (140, 139), (270, 300)])
@pytest.mark.parametrize("rank", [None, 2])
def test_a_reduced_batch_gives_what_running_every_row_gives(m, rows, rank):
    """With few columns both runs draw the same chips, so they agree to float32 rounding."""
    matrix, batch = random_problem(m, 3, rows)
    design = baseline(matrix) if rank is None else flas(matrix, rank=rank, replicas=(1, 2))
    whole = simulate(design, batch, trials=16, keep_outputs=True)
    reduced = simulate(design, batch, trials=16)
    for part in (
        lambda run: run.mse,
        lambda run: run.noise_mse,
        lambda run: run.power.tia,
        lambda run: run.power.memristor,
        lambda run: run.bias,
        lambda run: run.variance,
    ):
        np.testing.assert_allclose(part(reduced).mean, part(whole).mean, rtol=1e-3)
        np.testing.assert_allclose(part(reduced).stderr, part(whole).stderr, rtol=1e-3)


def test_one_chip_serves_every_row_unless_reads_are_noisy():
    outputs = simulate(baseline(A), [B, B], trials=50, keep_outputs=True).outputs
    assert np.array_equal(outputs[:, 0], outputs[:, 1])
    for effect in ({"read_noise": noise.ReadNoise(relative=0.01)}, {"tia_noise": 1e-3}):
        design = baseline(A, Hardware(**effect))
        outputs = simulate(design, [B, B], trials=50, keep_outputs=True).outputs
        assert np.all(outputs[:, 0] != outputs[:, 1])


@pytest.mark.parametrize(("size", "trials"), [(24, 50_000), (1100, 20)])
def test_the_same_bits_on_any_number_of_threads(size, trials):
    matrix, batch = random_problem(size, size, 1)
    design = baseline(matrix)
    first, *others = (simulate(design, batch, trials=trials, threads=n) for n in (1, 2, 5))
    for run in others:
        assert (run.mse, run.power) == (first.mse, first.power)
        assert np.array_equal(run.variance.mean, first.variance.mean)
    assert simulate(design, batch, trials=trials, seed=1).mse != first.mse


def test_the_same_bits_in_another_process_and_numpy_is_left_alone():
    code = """
        from xbarmc.simulator import flas, paper_example, simulate
        matrix, inputs = paper_example()
        print(simulate(flas(matrix, rank=4), inputs, trials=30_000, seed=7, threads=1).mse)
    """
    matrix, inputs = paper_example()
    before = np.random.get_state()[1].copy()
    run = simulate(flas(matrix, rank=4), inputs, trials=30_000, seed=7, threads=2)
    assert python(code).strip() == str(run.mse)
    assert np.array_equal(np.random.get_state()[1], before)


def test_more_trials_extend_a_run_without_changing_its_start():
    short, long = (simulate(baseline(A), B, trials=n, keep_outputs=True) for n in (21, 9000))
    assert np.array_equal(short.outputs, long.outputs[:21])


def test_a_run_to_a_precision_stops_soon_after_reaching_it():
    one, two = (simulate(baseline(A), B, precision=0.002, threads=n) for n in (1, 2))
    assert 0.0017 < one.mse.stderr / one.mse.mean <= 0.002
    assert (one.trials, one.mse) == (two.trials, two.mse)
    with pytest.warns(XbarmcWarning, match="needs about"):
        assert simulate(baseline(A), B, precision=1e-4, trials=5000).trials == 5000


def test_memory_does_not_grow_with_the_trials():
    def peak(trials):
        tracemalloc.start()
        simulate(baseline(A), B, trials=trials, threads=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(10**7) < min(1.5 * peak(10**5), 4 << 20)


@pytest.mark.parametrize("sigma", [1e-12, 1e-20, 1e-33])
def test_a_tiny_sigma_is_not_rounded_away(sigma):
    runs = [
        simulate(flas(A, Hardware(noise=noise.Gaussian(value)), rank=2), B, trials=1000)
        for value in (sigma, 1e-9)
    ]
    assert runs[0].noise_mse.mean / sigma**2 == close(runs[1].noise_mse.mean / 1e-18, 1e-3)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_scaling_the_inputs_scales_error_and_power_but_not_nmse(factor):
    design, inputs = flas(A, rank=1), np.array([0.1, -0.2, 0.05])
    unit, scaled = (simulate(design, inputs * f, trials=1000) for f in (1, factor))
    assert scaled.nmse.mean == close(unit.nmse.mean)
    assert scaled.mse.mean / factor**2 == close(unit.mse.mean)
    assert scaled.power.total.mean / factor**2 == close(unit.power.total.mean)


def test_the_error_of_an_all_ones_matrix_grows_with_its_rows():
    for m in (4, 16, 64):
        mse = simulate(baseline(np.ones((m, 2))), [0.1] * m).mse
        assert_within(mse.mean, mse.stderr, m * 2 * 0.01 * 1e-12 / 99e-6**2)


@pytest.mark.parametrize(
    ("matrix", "inputs"), [(np.zeros((3, 2)), B), (A, [0, 0, 0]), ([[3], [-1], [0]], [0.1, 0.3, 1])]
)
def test_nmse_is_undefined_without_a_signal(matrix, inputs):
    run = simulate(baseline(matrix), inputs, trials=100)
    assert run.nmse is None
    assert np.isfinite([run.mse.mean, run.mse.stderr, run.power.total.mean]).all()
    with pytest.raises(InputError, match="undefined"):
        run.chips.yield_at(nmse=0.1)


def test_a_zero_column_has_no_devices_no_power_and_no_error():
    padded = simulate(baseline(np.insert(A, 1, 0, axis=1)), B, trials=100, keep_outputs=True)
    plain = simulate(baseline(A), B, trials=100, keep_outputs=True)
    assert np.array_equal(padded.outputs, np.insert(plain.outputs, 1, 0, axis=1))
    assert padded.power == plain.power


def test_quantiles_and_yield_match_the_chi_square_law():
    design = baseline([[1.0, -1.0, 1.0]])
    chips = simulate(design, [0.1], trials=200_000).chips
    law = stats.chi2(3, scale=0.01 * 1e-12 / 99e-6**2)
    for share in (0.01, 0.5, 0.999):
        quantile = chips.mse_quantile(share, confidence=1 - 1e-6)
        assert quantile.low < law.ppf(share) < quantile.high < 1.3 * quantile.low
        _, low, high = chips.yield_at(mse=law.ppf(share), confidence=1 - 1e-6)
        assert low < share < high < low + 0.02


def test_a_long_run_shows_progress_on_standard_error(monkeypatch, capsys):
    monkeypatch.setattr("xbarmc.simulator._base._progress._PATIENCE", 0)
    simulate(baseline(A), B, trials=50_000, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "trials" in err


def test_one_trial_is_one_chip_with_unbounded_standard_errors():
    matrix, batch = random_problem(5, 3, 4)
    design = baseline(matrix, WORKED)
    run = simulate(design, batch, trials=1, keep_outputs=True)
    (errors,) = run.outputs - batch @ matrix
    first = simulate(design, batch, trials=2, keep_outputs=True).outputs[0]
    np.testing.assert_array_equal(run.outputs[0], first)
    assert run.mse.mean == close((errors**2).sum(axis=1).mean(), 1e-5)
    assert run.variance.mean == close(errors.var(axis=0), 1e-4)
    for estimate in (run.mse, run.nmse, run.noise_mse, run.power.total, run.bias, run.variance):
        assert np.isfinite(estimate.mean).all()
        assert np.isposinf(estimate.stderr).all()
    assert run.chips.mse_quantile(0.5) == (close(run.mse.mean), 0, np.inf)
    for options in ({"trials": 0}, {"trials": 1, "precision": 0.1}):
        with pytest.raises(InputError, match="trials must be at least"):
            simulate(design, batch, **options)
