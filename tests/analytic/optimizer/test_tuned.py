"""The `tuned` scheme: what it saves, and that the saving is fairly got."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import assert_within, close, shared_data

from xbarmc.analytic import optimize, predict
from xbarmc.analytic._optimizer._descent import DescentObjective, OpenStage, descend
from xbarmc.analytic._optimizer._digital import cancelling_signs, centring_offset, second_moments
from xbarmc.analytic._optimizer._optimize import Optimizer
from xbarmc.analytic._optimizer._scaling import Constraint
from xbarmc.analytic._theory._columns import MomentTable
from xbarmc.simulator import Converter, Hardware, InputError, baseline, flas, noise, simulate

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")


def layer(rows=400, m=20, n=14):
    """Weights, inputs and further inputs: correlated, with a large mean, like activations."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(m, m)) * 0.6 ** np.arange(m)[:, None]
    x = np.clip(0.1 + 0.03 * rng.normal(size=(rows + 4000, m)) @ mixing, 0, 0.2)
    return rng.normal(size=(m, n)), x[:rows], x[rows:]


def tuned(matrix, inputs, nmse, hardware=None, **options):
    return Optimizer(matrix, inputs, hardware, "tuned", **options).least_power(nmse)


def test_the_saving_is_real_and_accounted_for():
    matrix, x, further = layer()
    best = optimize(matrix, x, nmse=0.01, scheme="tuned", held_out=further)
    base, tuning = optimize(matrix, x, nmse=0.01, scheme="baseline"), best.tuning
    assert tuning.saving == close(base.power / best.power)
    assert tuning.saving == close(np.prod(list(tuning.gains.values())))
    assert min(tuning.gains[step] for step in ("signs", "centring", "descent")) > 1.05
    assert best.nmse <= 0.01
    assert best.held_out_nmse < 0.0105
    assert best.nmse * np.sum((x @ matrix) ** 2) / len(x) == close(best.prediction.mse)
    run = simulate(best.design, x, trials=2000, threads=1)
    assert_within(run.nmse.mean, run.nmse.stderr, best.nmse)
    assert_within(run.power.total.mean, run.power.total.stderr, best.power)
    assert "drivers of both signs" in tuning.needs[0]
    assert "34 digital additions" in str(best)
    assert pickle.loads(pickle.dumps(best)).to_dict()["tuning"]["gains"] == tuning.gains

    noisy = Hardware(tia_noise=1e-3)
    again = optimize(matrix, x, noisy, nmse=0.01, scheme="baseline").power
    assert tuning.saving_with_tia_noise == close(again / tuned(matrix, x, 0.01, noisy).power)
    assert tuning.saving_with_tia_noise < tuning.saving


@pytest.mark.parametrize(
    "hardware",
    [
        Hardware(noise="pcm-joshi", drift=100),
        Hardware(levels=16, tile=4),
        Hardware(stuck=(0.01, 0.0), g_min=20e-6, v_max=0.2),
        Hardware(noise=noise.Gaussian(0)),
        Hardware(wires=1.0, adc=8),
    ],
    ids=["pcm", "levels", "stuck", "exact", "circuit"],
)
def test_it_is_never_worse_than_the_baseline(hardware):
    matrix, x, _ = layer(200, 8, 5)
    best = tuned(matrix, x, 0.1, hardware)
    assert best.power <= optimize(matrix, x, hardware, nmse=0.1, scheme="baseline").power
    assert predict(best.design, x).nmse <= 0.1 or not best.checked


def test_within_a_power_it_has_less_error():
    matrix, x, _ = layer(200, 8, 5)
    base = optimize(matrix, x, power=10e-6, scheme="baseline")
    best = Optimizer(matrix, x, None, "tuned").least_error(10e-6)
    assert best.power <= 10e-6
    assert base.nmse / best.nmse == close(best.tuning.saving)
    assert best.tuning.saving > 2
    assert "less NMSE" in str(best)


def test_an_infeasible_limit_names_one_that_can_be_met():
    matrix, x, _ = layer(100, 8, 5)
    refusal = tuned(matrix, x, 1e-9)
    assert not refusal.feasible
    best = tuned(matrix, x, refusal.least_nmse * 1.001)
    assert best.tuning.saving is None
    assert best.tuning.gains["centring"] is None
    assert "which the baseline is not" in str(best)
    assert "above v_max" in tuned(matrix, x, 0.1, Hardware(v_max=0.1)).notes[0]


def test_the_second_stage_runs_at_the_plain_inputs_peak():
    matrix, x, further = layer()
    best = tuned(matrix, x, 0.02)
    assert best.rank
    assert best.prediction.peak_voltages[0] <= x.max()
    assert best.prediction.peak_voltages[1] == close(x.max())
    assert "held-out" not in str(tuned(matrix, x[:100], 0.02, held_out=x[:50]))
    assert "held-out inputs drive a line" in str(tuned(matrix, x[:100], 0.02, held_out=further))


def test_descent_keeps_each_voltage_between_the_stages():
    matrix, x, _ = layer()
    design, moments = flas(matrix, rank=4, g_upper=20e-6), second_moments(x)
    goal = Constraint(predict(design, x).mse)
    stages = descend(design.stages, matrix, moments, design.hardware, goal)
    before, after = (
        DescentObjective(
            [OpenStage(s, MomentTable(design.hardware)) for s in chain], matrix, moments
        )
        for chain in (design.stages, stages)
    )
    assert after.figures().power < before.figures().power / 2
    assert after.figures().hidden == close(before.figures().hidden, 1e-3)


def test_centring_never_raises_a_line_above_the_peak():
    x = np.random.default_rng(0).uniform(0.15, 0.2, (100, 3))
    x[0, 0] = -0.2
    offset = centring_offset(x)
    assert np.abs(x - offset).max() <= np.abs(x).max()
    assert offset[1:] == close(x.mean(axis=0)[1:])


@pytest.mark.parametrize("distinct", [1, 39])
def test_few_distinct_inputs_are_not_centred(distinct):
    matrix, x, _ = layer(distinct)
    best = tuned(matrix, np.tile(x, (300, 1)), 0.05)
    assert best.design.input_offset is None
    assert best.tuning.gains["descent"] == 1
    assert "nothing is centred" in str(best)


def test_a_limit_that_the_mean_alone_meets_is_called_out():
    matrix, x, _ = layer(100)
    mean_alone = np.sum(((x - x.mean(axis=0)) @ matrix) ** 2) / np.sum((x @ matrix) ** 2)
    assert f"NMSE {mean_alone:.3g}, so" in str(tuned(matrix, x, 1.5 * mean_alone))
    jittered = tuned(matrix, 0.1 + 1e-6 * x, 0.05)
    assert jittered.design.input_offset is None
    assert "differ too little" in str(jittered)
    assert "the mean output alone" not in str(tuned(matrix, x, 0.01))


def test_descent_that_does_not_hold_on_unseen_rows_is_dropped():
    """The last quarter of the rows drives the lines in directions that the rest never does."""
    matrix, x, _ = layer(400)
    rng = np.random.default_rng(1)
    x[:300] = 0.1 + 0.03 * rng.uniform(-1, 1, (300, 2)) @ rng.uniform(-1, 1, (2, 20))
    x[300:] = rng.uniform(0.07, 0.13, (100, 20))
    assert tuned(matrix, x, 0.002).tuning.gains["descent"] == 1


def test_unsigned_converters_get_no_negative_voltages():
    matrix, x, _ = layer(100)
    unsigned = Converter(8, signed=False)
    best = tuned(matrix, x, 0.05, Hardware(dac=unsigned))
    assert best.design.dac_first
    assert any("analog offset" in need for need in best.tuning.needs)
    assert simulate(best.design, x, trials=200, threads=1).nmse.mean < 0.053
    design = tuned(abs(matrix), x, 0.001, Hardware(adc=unsigned)).design
    assert (design.input_offset, design.rank) == (None, None)
    assert simulate(design, x, trials=200, threads=1).nmse.mean < 0.0012


@pytest.mark.parametrize("tile", [None, 3])
@pytest.mark.parametrize("g_min", [1e-6, 80e-6])
def test_no_single_flip_lowers_the_power(tile, g_min):
    matrix, x, _ = layer(50, 7, 4)
    hardware = Hardware(tile=tile, g_min=g_min)

    def power(signs):
        stages = baseline(signs[:, None] * matrix, hardware).stages
        design = replace(baseline(matrix, hardware), stages=stages, input_signs=signs)
        return predict(design, x).power.total

    signs = cancelling_signs(matrix, second_moments(x), hardware)
    assert power(signs) < 0.9 * power(np.ones(7))
    assert all(power(signs * flip) >= power(signs) for flip in 1 - 2 * np.eye(7))


@pytest.mark.parametrize("rank", [None, 3])
def test_the_descent_has_the_closed_forms_and_their_gradients(rank):
    matrix, x, _ = layer(50, 7, 6)
    hardware = Hardware(noise="pcm-joshi", tia_noise=1e-3, tile=2)
    design = baseline(matrix, hardware, g_upper=15e-6)
    if rank:
        design = flas(matrix, hardware, rank=rank, replicas=(2, 3), g_upper=15e-6)
    stages = [OpenStage(stage, MomentTable(hardware)) for stage in design.stages]
    descent, exact = DescentObjective(stages, matrix, second_moments(x)), predict(design, x)
    at = descent.figures()
    assert (at.mse, at.power) == close((exact.mse, exact.power.total), 1e-3)
    gradients = descent.gradients(at, 1 / at.mse, 2 / at.power)

    def objective(stage, name, step):
        kept = [(item.weights.copy(), item.kappa.copy()) for item in stages]
        value = getattr(stage, name)
        setattr(stage, name, value * np.exp(step) if name == "kappa" else value + step)
        if rank:
            stages[0].rescale(np.sqrt(at.hidden / descent.figures().hidden))
        moved = descent.figures()
        for item, (weights, kappa) in zip(stages, kept, strict=True):
            item.weights, item.kappa = weights, kappa
        return moved.mse / at.mse + 2 * moved.power / at.power

    for where, gradient in zip(
        itertools.product(stages, ("weights", "kappa")), gradients, strict=True
    ):
        step = 1e-7 * np.random.default_rng(0).normal(size=gradient.shape)
        change = (objective(*where, step) - objective(*where, -step)) / 2
        assert change == close(np.vdot(gradient, step), 1e-4)


def test_all_gives_the_best_scheme_and_own_factors_are_checked():
    matrix, x, _ = layer(60, 8, 5)
    assert optimize(matrix, x, nmse=0.01, scheme="all").scheme == "tuned"
    with pytest.raises(InputError):
        tuned(matrix, x, 0.01, factors=(np.ones((3, 2)), np.ones((2, 5))))


@pytest.mark.parametrize(("nmse", "least"), [(0.05, 18.6), (0.01, 13.4)])
def test_the_digits_layer(nmse, least):
    with np.load(shared_data("digits_layer.npz")) as data:
        best = tuned(data["weights"], data["calibration"], nmse, held_out=data["held_out"])
    assert best.tuning.saving > least
    assert best.held_out_nmse < 1.05 * nmse
