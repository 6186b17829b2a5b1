"""Fitting a noise model, and comparing many."""

import numpy as np
import pytest
from support import A, B, assert_within, close

from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    Wires,
    noise,
    paper_example,
    sample_conductances,
)
from xbarmc.validation import compare, fit_noise

TRUE = noise.Table([0, 10e-6, 30e-6], sigma=[0.2e-6, 1e-6, 0.8e-6], bias=[0.1e-6, 0, -2e-6])


def test_repeated_targets_give_their_own_means_and_deviations():
    levels = np.array([2e-6, 5e-6, 20e-6])
    measured = sample_conductances(Hardware(noise=noise.Gaussian(TRUE)), levels, trials=7)
    table = fit_noise(np.tile(levels, 7), measured).table
    assert table.targets == close(levels)
    assert table.bias == close(measured.mean(axis=0) - levels)
    assert table.sigma == close(measured.std(axis=0, ddof=1))


@pytest.mark.parametrize(("shape", "remarked"), [(noise.Gaussian, False), (noise.Laplace, True)])
def test_scattered_targets_recover_the_law(shape, remarked):
    targets = np.random.default_rng(0).uniform(0, 30e-6, 60_000)
    fit = fit_noise(targets, sample_conductances(Hardware(noise=shape(TRUE)), targets))
    knots, law = np.array(fit.table.targets), shape(TRUE)
    stderr = 2 * law.sigma_at(knots) / np.sqrt(fit.counts)
    assert_within(fit.table.bias, stderr, law.bias_at(knots))
    assert_within(fit.table.sigma, stderr, law.sigma_at(knots))
    assert bool(fit.notes) == remarked


@pytest.mark.parametrize(
    ("targets", "measured", "message"),
    [
        ([1e-6] * 9, [1e-6] * 9, "two or more targets"),
        ([1e-6, 2e-6], [1e-6, 2e-6], "too few measurements"),
        ([1e-6, 2e-6], [1e-6], "2 targets but 1 measured"),
    ],
)
def test_data_that_cannot_give_a_table_is_refused(targets, measured, message):
    with pytest.raises(InputError, match=message):
        fit_noise(targets, measured)


def test_a_version_1_noise_file_opens_and_a_saved_law_comes_back(tmp_path):
    path = tmp_path / "law.json"
    path.write_text(
        '{"format": "xbarmc-noise", "version": 1, "law": {"type": "Laplace", "name": "mine", '
        '"g_range": [0.0, 3e-05], "clip": "none", "sigma": {"type": "Table", '
        '"targets": [0.0, 1e-05, 3e-05], "sigma": [2e-07, 1e-06, 8e-07], '
        '"bias": [1e-07, 0.0, -2e-06]}}}'
    )
    assert noise.load(path) == noise.Laplace(TRUE, name="mine")
    for name in noise.PRESETS:
        noise.save(noise.preset(name), path)
        assert noise.load(path) == noise.preset(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "not a whole noise file"),
        ('{"format": "xbarmc-noise", "version": 3}', "upgrade xbarmc"),
        ('{"format": "xbarmc-noise", "version": "3"}', "upgrade xbarmc"),
        ('{"format": "xbarmc-noise"}', 'write "version": 1'),
        ('{"format": "xbarmc-noise", "version": 1, "law": 3}', "holds no noise law"),
        ('{"format": "xbarmc-noise", "version": 1, "law": {"type": "Gaussian"}}', "missing"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "law.json").write_text(text)
    with pytest.raises(InputError, match=message):
        noise.load(tmp_path / "law.json")


def test_optimised_designs_meet_the_tolerance_and_the_cheaper_one_wins():
    models = {"paper": Hardware(), "pcm": noise.preset("pcm-hermes")}
    rows = compare(*paper_example(), models).rows
    for row in rows:
        assert_within(row["nmse_simulated"], row["nmse_stderr"], 0.2)
        assert_within(
            row["power_total_simulated"], row["power_total_stderr"], row["power_total_predicted"]
        )
        assert row["yield_low"] < row["yield"] < row["yield_high"]
    for pair in (rows[:2], rows[2:]):
        assert (
            pair[0]["winner"] == min(pair, key=lambda row: row["power_total_predicted"])["scheme"]
        )
    assert abs(rows[0]["paper_error"]) < 0.02 < abs(rows[2]["paper_error"])


def test_models_without_a_design_a_least_power_or_an_exact_theory_say_so():
    models = {"sonos": noise.preset("sonos-agrawal"), "loud": noise.Gaussian(90e-6)}
    result = compare(A, B, models, nmse=0.5)
    assert [row["feasible"] for row in result.rows[2:]] == [False, False]
    assert [row["winner"] for row in result.rows] == ["tie", "tie", "neither", "neither"]
    assert "no least power" in str(result)
    wired = compare(A, B, {"wired": Hardware(wires=Wires(50, 50))}, rank=1, trials=500)
    assert "not exact" in str(wired)
    assert "with wires" in str(wired)


@pytest.mark.parametrize("rank", [None, 3])
def test_a_stated_v_max_lowers_the_drive_of_flas(rank):
    models = {"free": Hardware(), "held": Hardware(v_max=0.2)}
    result = compare(*paper_example(), models, rank=rank, trials=200)
    free, held = result.rows[1::2]
    assert held["nmse_predicted"] == close(free["nmse_predicted"])
    assert held["power_total_predicted"] < 0.9 * free["power_total_predicted"]
    assert result._entries[3].report.prediction.peak_voltages[1] == close(0.2)


def test_a_design_that_misses_its_tolerance_with_converters_on_is_not_feasible():
    result = compare(*paper_example(), {"coarse": Hardware(adc=Converter(2))}, nmse=0.05)
    outcomes = {(row["feasible"], row["winner"]) for row in result.rows}
    assert outcomes == {(False, "neither")}
