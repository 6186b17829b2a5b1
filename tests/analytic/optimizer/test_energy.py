"""The design of least energy, with its converters priced in."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import close, shared_data

from xbarmc.analytic import optimize
from xbarmc.analytic._optimizer._chip_fit import ChipFit
from xbarmc.analytic._optimizer._ideal_circuit import IdealSearch
from xbarmc.analytic._optimizer._optimize import Optimizer
from xbarmc.analytic._optimizer._scaling import Constraint
from xbarmc.analytic._theory._predict import evaluate
from xbarmc.cli import main
from xbarmc.simulator import (
    Converter,
    Costs,
    Hardware,
    InputError,
    baseline,
    calibrate,
    load_design,
)
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._running._reference import _calibrated
from xbarmc.validation import Study, confirm, sweep

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")

RNG = np.random.default_rng(1)
MATRIX = RNG.normal(size=(9, 3)) * [1, 0.3, 0.1] @ RNG.normal(size=(3, 8)) / 5
BATCH = RNG.uniform(0, 0.2, (60, 9))


def least(hardware, scheme="baseline", nmse=0.03):
    return optimize(MATRIX, BATCH, hardware, nmse=nmse, scheme=scheme, minimize="energy")


def converters(bits, signed=True, methods=("peak", "least-error")):
    kinds = product(bits, methods)
    return [Converter(size, signed=signed, calibration=method) for size, method in kinds]


def enumerated(hardware, scheme, shapes, dacs, adcs):
    """The least energy, from the least power with each rank, replica counts and converters."""
    ideal, joules = IdealSearch(MATRIX, BATCH, hardware, scheme), []
    goal = Constraint(0.03 * ideal.signal)
    for shape, dac, adc in product(shapes, dacs, adcs):
        if pinned := ideal.pinned(*shape):
            search = pinned.on(replace(hardware, dac=dac, adc=adc))
            best = ChipFit(search, compensate=True).fitted(search.solve(goal), goal)
            if best.feasible:
                assert (best.rank or 0, best.replicas) == shape
                joules.append(best.energy.total)
    return min(joules)


@pytest.mark.parametrize("seconds", [1e-8, 1e-5])
def test_the_bits_are_those_of_an_enumeration(seconds):
    hardware = Hardware(read_time=seconds)
    best = least(hardware)
    dacs, adcs = converters(range(2, 7), signed=False), converters(range(3, 8))
    expected = enumerated(hardware, "baseline", [(0, (1,))], dacs, adcs)
    assert best.energy.total == close(expected, 5e-3)
    assert (best.proven, best.lower_bound) == (False, None)
    assert confirm(best.design, BATCH, nmse=0.03, threads=1).outcome == "met"


@pytest.mark.parametrize(
    "settings",
    [{"read_time": 1e-6}, {"read_time": 1e-7, "adc_at": "tile", "noise": "pcm-joshi", "dac": 5}],
)
def test_no_rank_or_replicas_of_an_enumeration_need_less(settings):
    hardware = Hardware(**settings)
    shapes = list(product((1, 2, 3), product((1, 2), repeat=2)))
    dacs = [5] if hardware.dac else converters((3, 4), False, ["least-error"])
    expected = enumerated(hardware, "flas", shapes, dacs, converters((4, 5)))
    assert least(hardware, "flas").energy.total <= expected * 1.005


def test_no_plain_design_on_a_grid_needs_less():
    best = least(Hardware(read_time=1e-7))
    bits = best.to_dict()["bits"]
    for dac, adc, upper in product(range(2, 7), range(3, 8), np.geomspace(2e-6, 100e-6, 9)):
        design = baseline(MATRIX, Hardware(read_time=1e-7, dac=dac, adc=adc), g_upper=upper)
        prediction = evaluate(Problem(design, BATCH), quick=True)
        rival = replace(best, design=design, prediction=prediction)
        assert rival.nmse > 0.03 or rival.energy.total > best.energy.total
    assert f"{bits['dac']}-bit unsigned DACs" in best.notes[0]
    assert f"{bits['adc']}-bit ADCs" in best.notes[0]


@pytest.mark.parametrize(("matrix", "batch", "signed"), [
    (MATRIX, BATCH - 0.1, (True, True)),
    (MATRIX, BATCH, (False, True)),
    (abs(MATRIX), BATCH, (False, False)),
    (MATRIX, 0.2 * (BATCH > 0.1), (False, True)),
])  # fmt: skip
def test_only_converters_that_see_negative_values_are_signed(matrix, batch, signed):
    options = {"nmse": 0.03, "scheme": "baseline", "minimize": "energy"}
    best = optimize(matrix, batch, Hardware(read_time=1e-7), **options)
    assert (best.design.hardware.dac.signed, best.design.hardware.adc.signed) == signed
    assert best.energy.dac > 0  # One bit would do for the last batch, and would be free.


@pytest.mark.parametrize("signed", [True, False])
def test_the_range_of_least_error_on_many_values_is_the_reference_simulators(signed):
    values = np.random.default_rng(2).laplace(0.01, 0.02, (400, 9))
    hardware = Hardware(dac=Converter(3, signed=signed, calibration="least-error"))
    found = calibrate(baseline(MATRIX, hardware), values).ranges.dac
    assert found == close(_calibrated(hardware.dac, values))
    assert found < 0.8 * values.max()


def test_stated_converters_stay_and_dear_ones_rule_out_replicas():
    dac = Converter(7, signed=False)
    assert least(Hardware(read_time=1e-7, dac=dac)).design.hardware.dac == dac
    hardware = Hardware(read_time=1e-8, dac=8, adc=8, adc_at="tile", g_max=15e-6)
    cheap, thrifty = optimize(MATRIX, BATCH, hardware, nmse=0.03), least(hardware, "flas")
    assert thrifty.design.hardware == hardware
    assert thrifty.energy.total <= cheap.energy.total
    assert thrifty.power >= cheap.power * 0.995


def test_tuned_centres_only_where_the_additions_pay():
    for joules, centred in ((1e-16, True), (1e-9, False)):
        hardware = Hardware(read_time=1e-6, costs=Costs(addition=joules))
        base, tuned = (
            Optimizer(MATRIX, BATCH, hardware, scheme, minimize="energy").least_power(0.01)
            for scheme in ("baseline", "tuned")
        )
        assert (tuned.design.input_offset is not None) == centred
        assert tuned.tuning.saving == close(base.energy.total / tuned.energy.total)
        assert tuned.tuning.saving >= 1


def test_what_has_no_least_energy_says_why():
    assert least(Hardware(read_time=1e-7), nmse=1e-9).least_nmse > 1e-9
    with pytest.raises(InputError, match="add read_time"):
        least(Hardware())
    with pytest.raises(InputError, match="power or energy"):
        optimize(MATRIX, BATCH, nmse=0.1, minimize="area")
    for scheme in ("baseline", "tuned"):
        with pytest.raises(InputError, match="give nmse"):
            optimize(
                MATRIX, BATCH, Hardware(read_time=1e-7), power=1, scheme=scheme, minimize="energy"
            )


@pytest.mark.parametrize(("seconds", "share"), [(100e-9, 0.265), (10e-9, 0.035)])
def test_the_analog_share_of_the_digits_layer(seconds, share):
    data = np.load(shared_data("digits_layer.npz"))
    hardware = Hardware(read_time=seconds, dac=8, adc=8)
    best = optimize(data["weights"], data["calibration"], hardware, nmse=0.05, scheme="baseline")
    assert (best.energy.arrays + best.energy.tia) / best.energy.total == close(share, 0.02)


def test_the_command_saves_and_draws_the_design_of_least_energy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", MATRIX)
    np.save("b.npy", BATCH)
    line = "optimize A.npy b.npy --nmse 0.03 --scheme baseline --scheme flas --minimize energy"
    assert main(f"{line} --read-time 10ns --save d --plot e.svg --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    totals = {name: item["energy"]["total"] for name, item in found["schemes"].items()}
    assert found["best"] == min(totals, key=totals.get)
    assert load_design("d").hardware.adc.bits == found["schemes"][found["best"]]["bits"]["adc"]
    assert "ADCs" in Path("e.svg").read_text()
    for wrong in (line, "optimize --nmse 0.1 --plot e.png"):
        assert main(wrong.split()) == 2
        assert "--read-time" in capsys.readouterr().err


def test_a_sweep_minimises_and_draws_the_energy(tmp_path):
    grid = {"scheme": ["baseline"], "nmse": [0.03], "minimize": ["power", "energy"]}
    study = Study(MATRIX, BATCH, grid | {"read_time": [1e-8, 1e-7]}, trials=50)
    result = sweep(study, store=tmp_path / "s.db", threads=1)
    joules = [row["energy_total"] for row in result.rows]
    assert joules[3] == close(least(Hardware(read_time=1e-7)).energy.total, 0.01)
    ax = result.plot(x="read_time", y="energy_total")
    assert [y for bars in ax.containers for y in bars.lines[0].get_ydata()] == joules
    with pytest.raises(InputError, match="add read_time"):
        Study(MATRIX, BATCH, grid)
