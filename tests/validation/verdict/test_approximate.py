"""The verdict on theories of wires and converters, and on approximate ones above all."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import A, B

from xbarmc.simulator import Converter, Design, Hardware, baseline, noise, simulate
from xbarmc.simulator._model._problem import Problem
from xbarmc.validation import assert_agrees, validate, validate_samples
from xbarmc.validation._verdict._claims import our_claims
from xbarmc.validation._verdict._judge import Judge
from xbarmc.validation._verdict._validate import report_on

WIRED = baseline(A, Hardware(wires=100, r_driver=200))


@pytest.fixture(scope="module")
def run():
    return simulate(WIRED, B, trials=600_000, threads=1)


def judged(run, name, factor, *, exact=False):
    problem = Problem.of(WIRED, B)
    claims = our_claims(problem, "auto")
    claims = claims._replace(
        expected=claims.expected | {name: factor * claims.expected[name]},
        prediction=replace(claims.prediction, exact=exact),
    )
    return report_on(run, Judge(problem, claims, false_alarm=1e-4, tolerance=0.05))


@pytest.mark.parametrize("name", ["mse", "power_wire", "power_tia", "bias", "variance"])
def test_an_approximate_theory_may_be_off_by_the_tolerance_and_no_more(run, name):
    for factor in (0.97, 1.03):
        assert judged(run, name, factor).verdict == "agrees"
        assert judged(run, name, factor, exact=True).verdict == "disagrees"
    for factor in (0.9, 1.1):
        assert f"disagrees (by more than 5% in {name};" in str(judged(run, name, factor))


def test_an_error_of_just_the_tolerance_is_inconclusive(run):
    report = judged(run, "mse", 1.05)
    assert report.verdict == "inconclusive"
    assert "the difference in mse takes more trials, or another tolerance" in str(report)


def test_rounding_counts_against_both_verdicts():
    loose = baseline(A, Hardware(wires=replace(WIRED.hardware.wires, tolerance=1e-2)))
    report = validate(loose, B, trials=5000)
    assert report.verdict == "inconclusive"
    assert any("the wires' tolerance may hide" in note for note in report.notes)


@pytest.mark.parametrize("ohms", [1e-6, 2])
def test_the_heat_of_the_wires_is_judged_however_small(ohms):
    report = assert_agrees(baseline(A, Hardware(wires=ohms)), B)
    assert report.quantities["power_wire"].verdict == "agrees"
    assert "approximate for this hardware" in str(report)


@pytest.mark.parametrize("adc", [(3, 0.3), (24, 0.15)])
@pytest.mark.parametrize("side", [1, -1])
def test_codes_that_almost_never_change_raise_no_alarm(adc, side):
    hardware = Hardware(adc=adc, noise=noise.Gaussian(1e-6))
    design = baseline([[1.0]], hardware)
    for distance in np.linspace(3, 6, 7):
        report = validate(design, [0.15 * (1 + side * distance * 2**0.5 / 99)], trials=4000)
        assert report.exactness == "exact"
        assert report.verdict != "disagrees", report


@pytest.mark.parametrize("seed", range(3))
def test_a_stage_that_an_unsigned_adc_leaves_idle_raises_no_alarm(seed):
    rng = np.random.default_rng(seed)
    hardware = Hardware(noise=noise.Gaussian(0), adc=Converter(12, signed=False), v_max=10)
    weights = -rng.uniform(0.5, 1, (2, 4, 4))
    stages = [baseline(matrix, hardware).stages[0] for matrix in weights]
    report = validate(Design(weights[0] @ weights[1], hardware, stages), rng.uniform(0, 0.2, 4))
    assert report.prediction.power.stages[1].total == 0
    assert report.verdict != "disagrees", report


def test_another_simulator_s_samples_meet_the_same_theory():
    outputs = simulate(WIRED, B, trials=20_000, keep_outputs=True).outputs
    assert validate_samples(WIRED, B, outputs).verdict == "agrees"
    assert validate_samples(WIRED, B, outputs, theory="ideal-circuit").verdict == "disagrees"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--dac 4", ("circuit", True, "exact", "agrees")),
        ("--wire 20ohm --tile 8", ("circuit", False, "approximate", "agrees")),
        ("--wire 20ohm --theory ideal-circuit", ("ideal-circuit", False, "absent", "disagrees")),
    ],
)
def test_the_command_says_how_exact_its_theory_is(command, options, expected):
    found = json.loads(command(f"validate {options} --rank 4 --tolerance 0.1 --json").out)
    assert tuple(found[key] for key in ("theory", "exact", "exactness", "verdict")) == expected


def test_own_values_and_no_theory_say_so_too():
    assert validate(WIRED, B, mse=1.0, trials=2).to_dict()["exactness"] is None
    unknown = baseline(A, Hardware(noise=noise.Custom(lambda g, z, u: g + 1e-6 * z)))
    assert validate(unknown, B, trials=2).exactness == "absent"
