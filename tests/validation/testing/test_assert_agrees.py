import re

import pytest
from support import A, B

from xbarmc.analytic import predict
from xbarmc.simulator import Hardware, InputError, baseline, noise
from xbarmc.validation import assert_agrees

DESIGN = baseline(A)
MSE = predict(DESIGN, B).mse


def failure(*args, **options):
    with pytest.raises(AssertionError) as caught:
        assert_agrees(*args, **options)
    return str(caught.value)


def test_a_pass_returns_its_report():
    report = assert_agrees(DESIGN, B, mse=MSE, seed=3)
    assert (report.verdict, report.theory, report.run.seed) == ("agrees", "yours", 3)


def test_a_failure_shows_the_table_and_the_call_that_repeats_it():
    message = failure(DESIGN, B, mse=1.05 * MSE, seed=7, threads=1)
    assert re.search(r"^mse .* disagrees$", message, re.M)
    call = message.rpartition("to repeat: ")[2]
    assert "seed=7" in call
    assert eval(call, {"assert_agrees": failure, "design": DESIGN, "inputs": B}) == message


def test_suspicions_that_fresh_trials_do_not_confirm_pass(monkeypatch):
    monkeypatch.setattr("xbarmc.validation._verdict._assertion.DEFAULT_FALSE_ALARM", 0.2)
    options = {"mse": MSE, "trials": 8000, "tolerance": 0.3}
    reports = [assert_agrees(DESIGN, B, seed=seed, **options) for seed in range(80)]
    cleared = [report for report in reports if report.notes]
    assert cleared
    assert all(report.run.seed >= 80 and report.run.trials >= 32_000 for report in cleared)


def test_more_trials_catch_an_error_inside_the_tolerance():
    assert "disagrees" in failure(DESIGN, B, mse=1.015 * MSE, trials=10**6)


def test_inconclusive_is_never_a_pass():
    assert "inconclusive" in failure(DESIGN, B, trials=50)
    heavy = baseline(A, Hardware(noise=noise.StudentT(1e-6, dof=3)))
    assert "heavy tails" in failure(heavy, B)


def test_a_law_without_a_theory_needs_values():
    design = baseline(A, Hardware(noise=noise.Custom(lambda g, z, u: g)))
    with pytest.raises(InputError, match="nothing to assert"):
        assert_agrees(design, B)


@pytest.mark.parametrize(
    "options",
    [{"mse": float("nan")}, {"tolerance": 0}, {"false_alarm": 1}, {"seed": -1}, {"trials": 1}],
    ids=str,
)
def test_bad_options_are_errors_and_not_failures(options):
    with pytest.raises(InputError, match=next(iter(options))):
        assert_agrees(DESIGN, B, **options)
