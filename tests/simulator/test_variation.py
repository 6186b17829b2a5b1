"""Gains that the devices of a chip, an array or a column share."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import A, B, assert_mean, assert_within, close

from xbarmc.analytic import optimize, predict
from xbarmc.cli import main
from xbarmc.simulator import (
    Design,
    Hardware,
    InputError,
    Stage,
    baseline,
    flas,
    noise,
    paper_example,
    sample_conductances,
    simulate,
    simulate_literally,
)
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._running._simulate import Sampler
from xbarmc.validation import assert_agrees, validate

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.OverdriveWarning")

SHARED = Hardware(noise=noise.Gaussian(0.2e-6), variation="chip:2%,array:1%,column:0.5%")
WIDE = noise.Variation(0.1, 0.1, 0.05)
RNG = np.random.default_rng(0)
MATRIX, BATCH = RNG.normal(size=(7, 5)) / 3, RNG.uniform(-0.1, 0.2, (50, 7))


def replicated(hardware, replicas):
    (stage,) = baseline(A, hardware).stages
    return Design(A, hardware, [Stage(stage.weights, stage.kappa, replicas)])


def chain(hardware):
    """Three stages. Their rows are not orthogonal, so covariances between columns matter."""
    weights = [MATRIX, abs(MATRIX[:5, :4]), abs(MATRIX[3:, :2])]
    stages = [Stage(w, 20e-6, t) for w, t in zip(weights, (2, 1, 3), strict=True)]
    return Design(np.linalg.multi_dot(weights), hardware, stages)


@pytest.mark.parametrize(("replicas", "mse"), [(1, 1.409887e-4), (4, 9.304404e-5)])
def test_the_check_values(replicas, mse):
    design = replicated(SHARED, replicas)
    assert predict(design, B).mse == close(mse)
    run = simulate(design, B, trials=200_000)
    assert_within(run.mse.mean, run.mse.stderr, mse)
    outputs = simulate_literally(design, B, trials=50_000).outputs[:, 0]
    assert_mean(np.square(outputs - np.array(B) @ A).sum(axis=1), mse)


def test_replicas_never_get_below_the_chips_share():
    assert predict(replicated(SHARED, 1000), B).nmse == close(0.02**2, 0.01)


@pytest.mark.parametrize("rows", [1, 5, 50])
@pytest.mark.parametrize(
    "more",
    [{}, {"tile": (3, 2), "weight_bits": 5, "slices": 2}, {"read_noise": 5e-6, "tia_noise": 2e-3}],
    ids=["plain", "tiles and slices", "noisy reads"],
)
def test_the_theory_of_a_chain_is_exact(rows, more):
    design = chain(Hardware(variation=WIDE, **more))
    report = validate(design, BATCH[:rows], trials=60_000 if rows < 50 else 20_000, threads=1)
    assert report.exactness == "exact"
    assert report.verdict != "disagrees", report


def test_a_theory_without_the_sharing_between_columns_disagrees():
    right, wrong = (chain(Hardware(variation={level: 0.05})) for level in ("array", "column"))
    mse = predict(wrong, BATCH[0]).mse
    assert validate(right, BATCH[0], mse=mse, trials=50_000).verdict == "disagrees"


def test_column_blocks_share_the_gains_of_their_chip_and_their_tile():
    """A matrix this tall is sampled two columns at a time, and a tile is three wide."""
    matrix, volts = np.ones((1 << 17, 6)), np.full(1 << 17, 1e-6)
    quiet = {"noise": noise.Gaussian(0), "g_min": 0, "tile": (1 << 17, 3)}
    for level, distinct in (("chip", 1), ("array", 2), ("column", 6)):
        design = baseline(matrix, Hardware(variation={level: 0.1}, **quiet))
        (outputs,) = simulate(design, volts, trials=1, keep_outputs=True).outputs
        assert 1 + np.sum(np.abs(np.diff(outputs)) > 1e-7) == distinct


def test_a_chip_does_not_depend_on_the_trials_or_the_threads():
    design = chain(Hardware(variation=WIDE, tile=3))
    few = simulate(design, BATCH[0], trials=5, threads=1, keep_outputs=True)
    many = simulate(design, BATCH[0], trials=700, threads=2, keep_outputs=True)
    np.testing.assert_array_equal(few.outputs, many.outputs[:5])


def test_random_projections_keep_the_means():
    design = chain(Hardware(variation=WIDE, tile=(4, 2)))
    sampler = Sampler(Problem.of(design, BATCH), seed=0, threads=1)
    sampler.plan = sampler.whole.projected()
    run, wanted = sampler.run(20_000), predict(design, BATCH)
    assert_within(run.mse.mean, run.mse.stderr, wanted.mse)
    assert_within(run.power.total.mean, run.power.total.stderr, wanted.power.total)


@pytest.mark.parametrize("circuit", [{"wires": 5}, {"adc": 5}, {"adc": 7, "adc_at": "tile"}])
def test_with_wires_or_adcs_the_theory_is_close_and_says_so(circuit):
    design = flas(MATRIX, replace(SHARED, tile=4, **circuit), rank=5, replicas=(2, 1))
    wanted, run = predict(design, BATCH[:20]), simulate(design, BATCH[:20], trials=10_000)
    assert wanted.exactness == "approximate"
    assert run.mse.mean == close(wanted.mse, 0.06)


@pytest.mark.parametrize("scheme", ["baseline", "flas", "tuned"])
def test_optima_allow_for_it(scheme):
    matrix, inputs = paper_example()
    hardware = Hardware(variation=(0.1, 0.02, 0.02))
    best = optimize(matrix, inputs, hardware, nmse=0.2, scheme=scheme)
    assert best.checked
    assert 0.19 < best.nmse <= 0.2
    assert_agrees(best.design, inputs, nmse=best.nmse)
    unaware = optimize(matrix, inputs, nmse=0.2, scheme=scheme).design
    assert predict(replace(unaware, hardware=hardware), inputs).nmse > 0.2


def test_no_optimum_gets_below_the_chips_share():
    best = optimize(*paper_example(), Hardware(variation="chip:10%"), nmse=0.005, scheme="baseline")
    assert not best.feasible
    assert best.least_nmse == close(0.01, 0.05)


def test_sampled_conductances_share_their_gain():
    hardware = Hardware(noise=noise.Gaussian(0), variation=(0.03, 0.04, 0))
    drawn = sample_conductances(hardware, [10e-6, 20e-6], trials=20_000)
    np.testing.assert_allclose(drawn[:, 1], 2 * drawn[:, 0])
    assert_mean((drawn[:, 0] / 10e-6 - 1) ** 2, 0.05**2 + 0.0012**2)


def test_the_option(capsys):
    assert main(["validate", "--variation", "array:1%, chip:0.02", "--json"]) == 0
    hardware = Hardware(variation={"chip": 0.02, "array": 0.01})
    wanted = predict(baseline(paper_example()[0], hardware), paper_example()[1]).mse
    assert repr(wanted) in json.dumps(json.loads(capsys.readouterr().out))
    assert Hardware(variation="chip:0").variation is None


@pytest.mark.parametrize(
    "text", ["2%", "wafer:2%", "chip", "chip:1%,chip:2%", "", "chip:2", "chip:-1%"]
)
def test_bad_sizes_are_refused(text):
    with pytest.raises(InputError, match="variation"):
        Hardware(variation=text)
