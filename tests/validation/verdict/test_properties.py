"""Laws that hold for every case that the strategies draw."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import close

from xbarmc.analytic import optimize, predict
from xbarmc.simulator import Design, Hardware, Stage, noise, simulate, simulate_literally
from xbarmc.validation import assert_agrees, strategies, validate_samples

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.OverdriveWarning")

PAPER = strategies.cases(max_batch=3)
REAL = strategies.cases(hardware=strategies.hardware(effects=True), max_batch=3)


def examples(count):
    quiet = [HealthCheck.too_slow]
    return settings(
        max_examples=count, derandomize=True, deadline=None, suppress_health_check=quiet
    )


def totals(prediction):
    return prediction.noise_mse, prediction.power.memristor, prediction.power.tia


def same(case, first, second):
    """Equal, or both zero up to the rounding of terms that cancel."""
    scale = totals(predict(case.design, np.abs(case.inputs) + 0.01))
    return all(
        abs(x - y) <= 1e-9 * abs(y) + 1e-20 * size
        for x, y, size in zip(first, second, scale, strict=True)
    )


@examples(100)
@given(PAPER)
def test_the_kernel_meets_the_papers_formulas(case):
    assert assert_agrees(case.design, case.inputs, tolerance=0.05).theory == "paper"


@examples(250)
@given(REAL)
def test_the_kernel_meets_the_formulas_for_real_devices(case):
    assert assert_agrees(case.design, case.inputs, tolerance=0.1).prediction.exact


@examples(60)
@given(REAL)
def test_the_twin_meets_the_formulas_and_the_kernel(case):
    twin = simulate_literally(case.design, case.inputs, trials=4000)
    watts = {"power_memristor": twin.memristor_power.sum(0), "power_tia": twin.tia_power.sum(0)}
    report = validate_samples(case.design, case.inputs, twin.outputs, false_alarm=1e-7, **watts)
    assert report.verdict != "disagrees", report
    run = simulate(case.design, case.inputs, trials=20_000)
    for name, ours in (("mse", run.mse), ("power_tia", run.power.tia)):
        theirs = report.quantities[name]
        assert abs(ours.mean - theirs.simulated) <= theirs.margin + 6 * ours.stderr, name


@examples(40)
@given(PAPER, st.sampled_from([-1, 2**-13, 2**13]))
def test_error_and_power_go_with_the_square_of_the_inputs(case, factor):
    design, both = case.design, (case.inputs, factor * case.inputs)
    before, after = (totals(predict(design, inputs)) for inputs in both)
    assert after == close([factor**2 * value for value in before], 1e-12)
    first, second = (simulate(design, inputs, trials=64).power.total.mean for inputs in both)
    assert second == close(factor**2 * first)


@examples(40)
@given(strategies.cases(schemes="baseline"))
def test_the_baselines_mse_goes_with_the_square_of_sigma(case):
    hardware = case.design.hardware
    louder = replace(hardware, noise=replace(hardware.noise, sigma=2 * hardware.noise.sigma))
    doubled = predict(replace(case.design, hardware=louder), case.inputs)
    assert doubled.noise_mse == close(4 * predict(case.design, case.inputs).noise_mse, 1e-12)


@examples(60)
@given(REAL.filter(lambda case: case.design.hardware.tile is None), st.integers(0, 99))
def test_the_order_of_lines_and_of_inputs_does_not_matter(case, seed):
    design, batch, rng = case.design, np.atleast_2d(case.inputs), np.random.default_rng(seed)
    orders = [
        rng.permutation(size)
        for size in (batch.shape[1], design.rank, len(design.matrix.T))
        if size
    ]
    stages = [
        Stage(stage.weights[np.ix_(rows, columns)], stage.kappa[columns], stage.replicas)
        for stage, rows, columns in zip(design.stages, orders, orders[1:], strict=False)
    ]
    shuffled = Design(design.matrix[np.ix_(orders[0], orders[-1])], design.hardware, stages)
    after = predict(shuffled, rng.permutation(batch)[:, orders[0]])
    assert same(case, totals(after), totals(predict(design, batch)))


@examples(40)
@given(strategies.cases(schemes="flas", max_replicas=1), st.integers(2, 9), st.sampled_from([0, 1]))
def test_a_stages_noise_falls_as_one_over_its_replicas(case, count, index):
    stages = list(case.design.stages)
    stages[index] = Stage(stages[index].weights, stages[index].kappa, count)
    many = replace(case.design, stages=stages)
    single = predict(case.design, case.inputs).stage_noise[index]
    theory = assert_agrees(many, case.inputs, tolerance=0.1).prediction
    assert theory.stage_noise[index] == close(single / count, 1e-12)


@examples(25)
@given(st.data(), strategies.matrices(), st.sampled_from(["baseline", "flas"]))
def test_optimal_power_never_rises_as_the_tolerance_loosens(data, matrix, scheme):
    inputs = data.draw(
        strategies.inputs(len(matrix)).filter(lambda b: np.abs(b @ matrix).max() > 1e-9)
    )
    hardware = Hardware(noise=noise.Gaussian(0.5e-6))
    optima = [optimize(matrix, inputs, hardware, nmse=x, scheme=scheme) for x in (0.001, 0.05, 0.5)]
    tight, middle, loose = (np.inf if best.design is None else best.power for best in optima)
    assert loose <= middle * (1 + 2e-6)
    assert middle <= tight * (1 + 2e-6)
