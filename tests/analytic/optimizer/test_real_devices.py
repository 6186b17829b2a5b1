"""`optimize` on hardware that is not the paper's."""

import itertools
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import A, B, close

from xbarmc.analytic import optimize, predict
from xbarmc.analytic._optimizer._response import Layer
from xbarmc.analytic._optimizer._scaling import Scaling
from xbarmc.analytic._optimizer._schemes import condense
from xbarmc.analytic._theory._columns import MomentTable
from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    XbarmcWarning,
    baseline,
    flas,
    noise,
    paper_example,
    simulate,
)
from xbarmc.simulator._base import _progress
from xbarmc.simulator._base._progress import Progress
from xbarmc.validation import confirm

MATRIX, VECTOR = paper_example("fast", seed=1)
BATCH = np.random.default_rng(0).uniform(0.02, 0.2, (30, 24))
QUIET = noise.Gaussian(0)
MODELS = {
    "clipped": Hardware(clip="zero"),
    "preset": Hardware(noise=noise.preset("rram-wan")),
    "proportional": Hardware(noise=noise.Gaussian(noise.Proportional(0.1))),
    "levels alone": Hardware(noise=QUIET, levels=8),
    "faults alone": Hardware(noise=QUIET, stuck=noise.Stuck(low=0.02, high=0.001)),
    "drift alone": Hardware(noise=QUIET, drift=noise.Drift(1e4, 0.05, 0.02, compensate=True)),
    "amplifiers and tiles": Hardware(tia_noise=2e-3, tile=10),
    "slices": Hardware(weight_bits=7, slices=2, tia_noise=1e-3, tile=10),
    "uneven levels": Hardware(levels=np.geomspace(1e-6, 100e-6, 24)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_tables_agree_with_predict(name):
    hardware, rows = MODELS[name], condense(BATCH)
    upper = hardware.g_min + 0.4 * (hardware.g_max - hardware.g_min)
    design = flas(MATRIX, hardware, rank=4, replicas=(2, 3), g_upper=upper)
    layers = [
        Layer(MomentTable(hardware), stage.weights, stage.replicas) for stage in design.stages
    ]
    tabulated = Scaling(layers, [np.full(4, 0.4), np.full(24, 0.4)], rows, rows @ MATRIX)
    exact = predict(design, BATCH)
    assert (tabulated.mse, tabulated.power) == close((exact.mse, exact.power.total), 1e-5)


def test_the_tables_agree_with_predict_where_the_condensed_rows_are_a_large_triangle():
    rng, hardware = np.random.default_rng(0), Hardware(noise="rram-wan", tile=200)
    matrix, batch = rng.standard_normal((300, 3)), rng.uniform(0.02, 0.2, (320, 300))
    rows, exact = condense(batch), predict(baseline(matrix, hardware), batch)
    tabulated = Scaling(
        [Layer(MomentTable(hardware), matrix, 1)], [np.ones(3)], rows, rows @ matrix
    )
    assert (tabulated.mse, tabulated.power) == close((exact.mse, exact.power.total), 1e-5)


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
@pytest.mark.parametrize("name", MODELS)
def test_the_design_meets_its_nmse_in_simulation(name, scheme):
    best = optimize(MATRIX, BATCH, MODELS[name], nmse=0.1, scheme=scheme)
    assert (best.status, best.lower_bound) == ("local", None)
    assert "local" in best.notes[0]
    assert 0.09 < best.nmse <= 0.1
    run = simulate(best.design, BATCH, trials=2000)
    assert run.nmse.mean <= 0.1 * (1 + 1e-9) + 4.5 * run.nmse.stderr


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
def test_refining_finds_the_proven_optimum_of_the_same_devices(scheme):
    """A tile that splits nothing changes no number, but sends the search down the other path."""
    for sigma, nmse in ((0.7e-6, 0.06), (5e-6, 0.1)):
        hardware = Hardware(noise=noise.Gaussian(sigma))
        proven = optimize(MATRIX, VECTOR, hardware, nmse=nmse, scheme=scheme)
        local = optimize(MATRIX, VECTOR, replace(hardware, tile=99), nmse=nmse, scheme=scheme)
        assert local.power == close(proven.power, rel=1e-3)


def test_feasible_although_the_papers_problem_is_not():
    """Clipping to the range removes much of a large σ."""
    law = noise.Gaussian(10e-6)
    least = optimize(A, B, Hardware(noise=law), nmse=1e-9, scheme="baseline").least_nmse
    best = optimize(A, B, Hardware(noise=law, clip="range"), nmse=0.9 * least, scheme="baseline")
    assert best.nmse <= 0.9 * least


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
def test_infeasible_although_the_papers_problem_is_not(scheme):
    hardware = MODELS["faults alone"]
    best = optimize(MATRIX, BATCH, hardware, nmse=1e-3, scheme=scheme)
    assert (best.feasible, best.proven) == (False, False)
    assert optimize(MATRIX, BATCH, hardware, nmse=best.least_nmse * 1.0001, scheme=scheme).feasible


def test_levels_against_a_search_over_both_scales():
    hardware, uppers = Hardware(levels=5), np.linspace(5e-6, 100e-6, 30)
    tried = [
        predict(baseline(A, hardware, g_upper=pair), B)
        for pair in itertools.product(uppers, uppers)
    ]
    best = optimize(A, B, hardware, nmse=0.02, scheme="baseline")
    assert best.power <= 1.01 * min(one.power.total for one in tried if one.nmse <= 0.02)
    assert any("held-out" in note for note in best.notes)


def test_levels_on_stages_of_unequal_size():
    assert optimize(MATRIX[:, :6], BATCH, Hardware(levels=16), nmse=0.1).nmse <= 0.1


@pytest.mark.parametrize("scheme", ["baseline", "flas-tuned"])
def test_a_power_limit(scheme):
    best = optimize(MATRIX, BATCH, MODELS["preset"], nmse=0.1, scheme=scheme)
    reverse = optimize(MATRIX, BATCH, MODELS["preset"], power=best.power, scheme=scheme)
    assert reverse.power <= best.power
    assert reverse.nmse == close(0.1, rel=0.02)


def test_a_custom_law_without_moments_is_estimated_and_unchecked():
    def draw(g, z, u):
        return g + 1e-6 * z + 2e-6 * (u - 0.5)

    known = noise.Custom(draw, lambda g: g, lambda g: 1e-12 * 4 / 3)
    exact = optimize(MATRIX, VECTOR, Hardware(noise=known), nmse=0.1)
    with pytest.warns(XbarmcWarning, match="unchecked.*estimated"):
        best = optimize(MATRIX, VECTOR, Hardware(noise=noise.Custom(draw)), nmse=0.1)
    assert (exact.checked, best.checked, best.prediction.exact) == (True, False, False)
    assert best.design.hardware.noise.draw is draw
    assert best.power == close(exact.power, rel=0.01)
    with pytest.raises(InputError, match="finite"):
        optimize(A, B, Hardware(noise=noise.Custom(lambda g, z, u: np.nan)), nmse=0.1)


def test_converters_that_are_too_coarse_make_the_limit_infeasible():
    best = optimize(MATRIX, VECTOR, Hardware(adc=Converter(2)), nmse=0.01, scheme="baseline")
    assert (best.feasible, best.proven, best.lower_bound) == (False, False, None)
    assert best.least_nmse > 0.1


def test_a_long_search_shows_a_bar_on_a_terminal_and_never_inside_another(monkeypatch, capsys):
    def printed():
        optimize(A, B, MODELS["clipped"], nmse=0.1, scheme="baseline")
        return capsys.readouterr().err

    monkeypatch.setattr(_progress, "_PATIENCE", -1.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert printed() == ""
    with Progress(None, "steps", True):
        assert "steps" in printed()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "steps" in printed()
    with Progress(3, "designs", True):
        assert "steps" not in printed()
    with Progress(None, "steps", False):
        assert printed() == ""


def test_confirm_tells_met_from_missed():
    design = optimize(MATRIX, VECTOR, nmse=0.06).design
    outcomes = [confirm(design, VECTOR, nmse=limit).outcome for limit in (0.056, 0.061, 0.5)]
    assert outcomes == ["missed", "met", "met"]
    assert confirm(design, VECTOR, nmse=0.06, trials=20).outcome == "inconclusive"
    assert confirm(design, VECTOR, power=1e-9).outcome == "missed"
    with pytest.raises(InputError, match="one limit"):
        confirm(design, VECTOR)
