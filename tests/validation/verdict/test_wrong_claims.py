"""No allowance widens what "agrees" excludes, and right theories still agree."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from support import A, B
from wrong_claims import draw_case, judge_case

from xbarmc.analytic import predict
from xbarmc.simulator import (
    Converter,
    Design,
    Hardware,
    InputError,
    Wires,
    baseline,
    flas,
    noise,
    paper_example,
    simulate,
)
from xbarmc.validation import assert_agrees, confirm, validate

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")

AGED = Hardware(noise=noise.preset("rram-milo"), drift=noise.Drift(86400, 0.05, compensate=True))


def chain(side, stages):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(stages, side, side)) / side**0.5
    built = [baseline(stage, AGED).stages[0] for stage in weights]
    return Design(reduce(np.matmul, weights), AGED, built), rng.uniform(0, 0.2, side)


@pytest.mark.parametrize("seed", range(20))
def test_a_claim_twice_the_tolerance_off_never_agrees(seed):
    right, wrong = judge_case(*draw_case(seed, 1024 if seed < 4 else 64), seed, most_work=3e8)
    assert wrong.total() > 0
    assert wrong["agrees"] == 0
    assert right is None or right.verdict != "disagrees", right


@pytest.mark.parametrize("seed", range(30))
def test_without_noise_the_allowance_covers_the_real_rounding(seed):
    design, batch = draw_case(seed, 256)
    biased = noise.Table([0, 1e-3], [0, 0], [2e-6, -1e-4])
    hardware = Hardware(
        g_min=design.hardware.g_min,
        g_max=design.hardware.g_max,
        noise=noise.Gaussian(0 if seed % 3 else biased),
        drift=noise.Drift(86400, 0.05, compensate=seed % 2),
    )
    report = validate(replace(design, hardware=hardware), batch, trials=200)
    assert report.verdict == "agrees", report


@pytest.mark.parametrize(("side", "stages"), [(64, 3), (96, 5)])
def test_long_chains_agree_with_the_right_power_alone(side, stages):
    design, inputs = chain(side, stages)
    power = assert_agrees(design, inputs).prediction.power
    for claim in (0, 0.5, 1.04, 2):
        report = validate(design, inputs, power_memristor=claim * power.memristor, trials=400)
        assert report.verdict == "disagrees"


def test_a_large_flas_agrees_with_the_right_power_alone():
    rng = np.random.default_rng(0)
    design, inputs = flas(rng.normal(size=(1024, 512)), AGED, rank=128), rng.uniform(0, 0.2, 1024)
    watts = assert_agrees(design, inputs).prediction.power.memristor
    assert validate(design, inputs, power_memristor=1.04 * watts).verdict == "disagrees"


def test_a_loose_solver_is_inconclusive_and_says_so():
    matrix, inputs = paper_example()
    matrix, inputs = matrix[:8, :8], inputs[:8]
    loose, tight = (baseline(matrix, Hardware(wires=Wires(0.1, 0.1, x))) for x in (1e-2, 1e-9))
    truth = simulate(tight, inputs, precision=0.01).mse.mean
    for claim in (0, truth, 1.15 * truth):
        report = validate(loose, inputs, mse=claim)
        assert report.verdict == "inconclusive"
        assert "the wires' tolerance may hide an error in mse; lower it" in report.notes
    assert "no number of trials can settle it" in str(report)
    with pytest.raises(AssertionError, match="inconclusive"):
        assert_agrees(loose, inputs, mse=truth)


@pytest.mark.parametrize("sigma", [1e-30, 1e-21, 1e-18, 1e-17, 1e-15])
@pytest.mark.parametrize("factor", [0, 1.04])
def test_noise_near_rounding_passes_no_wrong_claim(sigma, factor):
    design = baseline(A, Hardware(noise=noise.Gaussian(sigma)))
    assert validate(design, B, mse=factor * predict(design, B).mse).verdict != "agrees"


def test_without_noise_zero_agrees_and_the_verdict_owns_to_it():
    aged = Hardware(noise=noise.Gaussian(0), drift=noise.Drift(1e4, 0.05, compensate=True))
    report = validate(baseline(A, aged), B, mse=0)
    assert (report.verdict, report.exceptions) == ("agrees", ("mse",))
    assert "but for what the notes say" in str(report)
    assert validate(baseline(A, aged), B, mse=1e-15).verdict == "inconclusive"
    assert validate(baseline(A, aged), B, mse=1e-9).verdict == "disagrees"


@pytest.mark.parametrize(
    ("hardware", "trials"),
    [(Hardware(adc=Converter(3)), 199), (Hardware(noise=noise.StudentT(0.7e-6, 4)), None)],
)
def test_a_limit_missed_by_far_is_missed_whatever_the_tails(hardware, trials):
    matrix, inputs = paper_example()
    design = baseline(matrix, hardware)
    nmse = simulate(design, inputs).nmse.mean
    assert confirm(design, inputs, nmse=nmse / 9, trials=trials).outcome == "missed"
    near = confirm(design, inputs, nmse=nmse, trials=trials or 5000)
    assert near.outcome == "inconclusive"
    assert ("trials" if trials else "no finite variance") in near.advice


def test_one_wild_chip_does_not_miss_a_limit_that_is_met():
    design = baseline([[1.0]], Hardware(noise=noise.StudentT(1e-6, 2.5)))
    nmse = predict(design, [0.1]).nmse
    runs = [confirm(design, [0.1], nmse=nmse, trials=30, seed=seed) for seed in range(200)]
    assert max(run.nmse.mean for run in runs) > 3 * nmse
    assert {run.outcome for run in runs} == {"inconclusive"}


def test_nmse_has_a_clearer_name_in_both_of_its_meanings(command):
    design = baseline(A)
    nmse = predict(design, B).nmse
    assert assert_agrees(design, B, predicted_nmse=nmse).quantities["nmse"].predicted == nmse
    with pytest.raises(InputError, match="give only one"):
        validate(design, B, nmse=nmse, predicted_nmse=nmse)
    old, new = (command(f"validate --rank 4 --{flag} 0.3").out for flag in ("nmse", "yield-nmse"))
    assert "yield at NMSE 0.3" in old == new
