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
RECORDS = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(DATA.glob("*/surface.json"))
}
each_release = pytest.mark.parametrize("release", RECORDS)


def recorded(section):
    """Each entry of a section, with what every release that has it recorded."""
    entries = {}
    for record in RECORDS.values():
        for key, value in record[section].items():
            entries.setdefault(key, []).append(value)
    return pytest.mark.parametrize(("key", "records"), entries.items(), ids=list(entries))


def stored(pattern):
    paths = sorted(DATA.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.name}")


def assert_holds_the_old_export(now, then):
    """A later export may add arrays and columns, and say so in its version."""
    if then.suffix == ".npz":
        old, new = dict(np.load(then)), dict(np.load(now))
    else:
        tables = (np.genfromtxt(path, delimiter=",", names=True) for path in (then, now))
        old, new = ({name: table[name] for name in table.dtype.names} for table in tables)
        assert list(new)[: len(old)] == list(old)
    for name in old.keys() - {"version"}:
        np.testing.assert_array_equal(new[name], old[name])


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


@each_release
def test_names_and_arguments_stay(release):
    today, then = surface.names(), RECORDS[release]["names"]
    assert sorted(then.keys() - today.keys()) == []
    faults = {name: breaks(old, today[name]) for name, old in then.items()}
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


@recorded("flags")
def test_flags_stay(key, records):
    assert sorted(set().union(*records) - set(surface.flags(key))) == []


@recorded("json")
def test_json_keys_stay(key, records, tmp_path, monkeypatch):
    if key.startswith("network"):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    assert sorted(set().union(*records) - set(surface.json_keys(key))) == []


@recorded("seeded")
def test_seeded_results_stay_to_float32_rounding(key, records):
    now = surface.seeded(key)
    for then in records:
        assert now == close(then, 2e-5)


@each_release
def test_the_proven_optimum_stays(release):
    matrix, _, batch = surface.problem()
    best = analytic.optimize(matrix, batch, nmse=0.1, scheme="baseline")
    assert best.power == close(RECORDS[release]["stored"]["least_power"])


@stored("version?.[nc][ps][zv]")
@pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")
def test_a_stored_design_gives_its_exported_conductances(path, tmp_path):
    design = simulator.load_design(path.with_suffix(".design"))
    simulator.save_conductances(design, tmp_path / path.name)
    assert_holds_the_old_export(tmp_path / path.name, path)


@stored("version[2-9].design")
def test_a_stored_design_gives_its_results(path):
    then = RECORDS[path.parent.name]["stored"][path.name]
    assert surface.outputs_of(simulator.load_design(path)) == close(then, 2e-5)


@stored("network?.design")
def test_a_stored_network_gives_its_results_and_its_conductances(path, tmp_path):
    pytest.importorskip("torch")
    design = simulator.load_network(path, surface.network())
    then = RECORDS[path.parent.name]["stored"][path.name]
    assert surface.network_outputs_of(design) == close(then, 1e-4)
    for export in (path.with_suffix(".npz"), path.with_suffix(".csv")):
        simulator.save_network_conductances(design, tmp_path / export.name)
        assert_holds_the_old_export(tmp_path / export.name, export)


@stored("version1.json")
def test_a_stored_noise_law_opens(path):
    table = noise.Table([1e-6, 50e-6], [1e-7, 1e-6], [0, -1e-6])
    assert noise.load(path) == noise.StudentT(table, 9, name="mine")


@stored("version1.db")
def test_a_store_gives_its_numbers_without_sampling(path, tmp_path):
    result = validation.sweep(surface.study(), store=shutil.copy(path, tmp_path))
    assert result.sampled_trials == 0
    for now, then in zip(result.rows, RECORDS[path.parent.name]["stored"]["rows"], strict=True):
        for name, found in then["quantities"].items():
            assert now["quantities"][name]["simulated"] == close(found["simulated"], 1e-12)
