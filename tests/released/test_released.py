"""Programs and files made with a release keep working. `surface.py` made the record."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import surface
from support import close

from xbarmc import analytic, simulator, validation
from xbarmc.simulator import noise

DATA = Path(__file__).parent / "data"
RECORD = json.loads((DATA / "surface.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """The ways in which a call that fits the parameters `old` fails, or differs, under `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default != "required" and now[name][2] != default:
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    added = (name for name, kind, default in new if default == "required" and "VAR" not in kind)
    return faults + [f"{name} is required" for name in added if name not in known]


def test_names_and_arguments_stay():
    today = surface.names()
    assert sorted(RECORD["names"].keys() - today.keys()) == []
    faults = {name: breaks(old, today[name]) for name, old in RECORD["names"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=5, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is required"),
    ],
)
def test_a_break_is_noticed(changed, fault):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(old, surface.parameters(changed)) == ([fault] if fault else [])


@pytest.mark.parametrize("name", RECORD["flags"])
def test_flags_stay(name):
    assert sorted(set(RECORD["flags"][name]) - set(surface.flags(name))) == []


@pytest.mark.parametrize("line", RECORD["json"])
def test_json_keys_stay(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sorted(set(RECORD["json"][line]) - set(surface.json_keys(line))) == []


@pytest.mark.parametrize("chip", RECORD["seeded"])
def test_seeded_results_stay_to_float32_rounding(chip):
    assert surface.seeded(chip) == close(RECORD["seeded"][chip], 2e-5)


def test_the_proven_optimum_stays():
    matrix, _, batch = surface.problem()
    best = analytic.optimize(matrix, batch, nmse=0.1, scheme="baseline")
    assert best.power == close(RECORD["stored"]["least_power"])


def test_a_stored_design_gives_its_exported_conductances(tmp_path):
    design = simulator.load_design(DATA / "version1.design")
    assert design.hardware.drift == noise.Drift(3600, compensate=True)
    simulator.save_conductances(design, tmp_path / "now.npz")
    with np.load(DATA / "version1.npz") as then, np.load(tmp_path / "now.npz") as now:
        for name in then:
            np.testing.assert_array_equal(now[name], then[name])


def test_a_stored_noise_law_opens():
    table = noise.Table([1e-6, 50e-6], [1e-7, 1e-6], [0, -1e-6])
    assert noise.load(DATA / "version1.json") == noise.StudentT(table, 9, name="mine")


def test_a_store_gives_its_numbers_without_sampling(tmp_path):
    result = validation.sweep(surface.study(), store=shutil.copy(DATA / "version1.db", tmp_path))
    assert result.sampled_trials == 0
    for now, then in zip(result.rows, RECORD["stored"]["rows"], strict=True):
        for name, found in then["quantities"].items():
            assert now["quantities"][name]["simulated"] == close(found["simulated"], 1e-12)
