"""The verdict on ordinary and on degenerate cases."""

import json

import numpy as np
import pytest
from noise_cases import HARDWARE
from support import A, B

from xbarmc.analytic import predict
from xbarmc.simulator import Hardware, baseline, flas, noise, paper_example
from xbarmc.validation import validate

STRICT = {"false_alarm": 1e-6}


@pytest.mark.parametrize("hardware", HARDWARE.values(), ids=HARDWARE)
def test_the_exact_theory_agrees_under_every_model(hardware):
    report = validate(flas(A, hardware, rank=1, replicas=(2, 1)), [B, B[::-1]], **STRICT)
    assert report.verdict == "agrees", report


@pytest.mark.parametrize("sigma", [0, 1e-30, 1e-21, 1e-12])
@pytest.mark.parametrize("rank", [None, 1, 2])
def test_no_noise_and_very_little_noise_agree(sigma, rank):
    hardware = Hardware(noise=noise.Gaussian(sigma))
    design = baseline(A, hardware) if rank is None else flas(A, hardware, rank=rank)
    assert validate(design, B, **STRICT).verdict == "agrees"


@pytest.mark.parametrize(
    ("matrix", "inputs"),
    [(np.zeros((3, 2)), B), (A, [0, 0, 0]), ([[2], [-1], [0]], B), (np.insert(A, 1, 0, axis=1), B)],
)
def test_zeros_give_finite_results_and_say_when_nmse_is_undefined(matrix, inputs):
    report = validate(baseline(matrix), inputs, **STRICT)
    assert report.verdict == "agrees"
    json.dumps(report.to_dict(), allow_nan=False)
    assert ("NMSE is undefined" in str(report)) == (not np.any(np.array(inputs) @ matrix))
    assert len(report.plot()) == 2


def test_too_few_trials_are_inconclusive_and_the_report_says_how_many_would_do():
    report = validate(baseline(A), B, trials=1000, **STRICT)
    assert report.verdict == "inconclusive"
    needed = int(str(report).split("about ")[-1].split()[0].replace(",", ""))
    assert validate(baseline(A), B, trials=needed, **STRICT).verdict == "agrees"


def test_a_wrong_noise_term_is_caught_where_truncation_dominates():
    design = flas(A, Hardware(noise=noise.Gaussian(1e-9)), rank=1)
    theory = predict(design, B)
    assert theory.truncation > 0.999999 * theory.mse
    assert validate(design, B, mse=theory.mse, **STRICT).verdict == "agrees"
    wrong = validate(design, B, mse=theory.truncation + 1.1 * theory.noise_mse, **STRICT)
    assert wrong.quantities["noise_mse"].verdict == wrong.verdict == "disagrees"


def test_the_paper_disagrees_with_clipped_devices_and_the_exact_theory_does_not():
    matrix, inputs = paper_example()
    design = baseline(matrix, Hardware(clip="zero"))
    exact, paper = (validate(design, inputs, theory=name, **STRICT) for name in ("auto", "paper"))
    assert (exact.theory, exact.verdict) == ("exact", "agrees")
    assert (paper.theory, paper.verdict) == ("paper", "disagrees")
    assert -0.085 < paper.quantities["mse"].relative_difference < -0.05


def test_a_law_without_moments_is_simulated_and_judged_only_on_your_own_values():
    design = baseline(A, Hardware(noise=noise.Custom(lambda g, z, u: g + 0.5e-6 * z)))
    report = validate(design, B)
    assert (report.verdict, report.theory) == ("inconclusive", "none")
    assert "no known moments" in str(report)
    assert validate(design, B, mse=2.678298132843588e-05, **STRICT).verdict == "agrees"
