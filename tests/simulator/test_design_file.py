import csv
import io
import json
import tracemalloc
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from support import A, B, close

from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    Wires,
    baseline,
    flas,
    load_design,
    noise,
    paper_example,
    save_conductances,
    save_design,
    target_conductances,
)
from xbarmc.simulator._io import _serial

FROZEN = Path(__file__).parent / "data" / "version1.design"
HARDWARE = [
    Hardware(),
    Hardware(noise=noise.preset("pcm-joshi"), drift=noise.Drift(100.0, compensate=True)),
    Hardware(
        noise=noise.StudentT(noise.Proportional(0.05), dof=5),
        stuck=noise.Stuck(low=0.01),
        wires=Wires(1, 2),
        adc=Converter(6, 0.5),
        tile=(8, 4),
        levels=32,
    ),
]


def contents(design):
    stages = [(s.weights.tobytes(), s.kappa.tobytes(), s.replicas) for s in design.stages]
    return design.scheme, design.hardware, design.matrix.tobytes(), stages


def rewritten(path, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(FROZEN) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, changes.get(name, old.read(name)))
    return path


def header(**changes):
    with zipfile.ZipFile(FROZEN) as archive:
        return {"design.json": json.dumps(json.loads(archive.read("design.json")) | changes)}


@pytest.mark.parametrize("hardware", HARDWARE)
def test_round_trip_is_exact(hardware, tmp_path):
    matrix, _ = paper_example()
    matrix[:, 3] = 0
    for design in (baseline(matrix, hardware), flas(matrix, hardware, rank=3, replicas=(2, 1))):
        save_design(design, tmp_path / "any name")
        assert contents(load_design(tmp_path / "any name")) == contents(design)


def test_version_one_still_opens():
    hardware = Hardware(noise=noise.Gaussian(0.5e-6), clip="zero", levels=16, tile=2)
    factors = [[1.0], [-2.0], [0.5]], [[0.25, -1.5]]
    design = flas(A, hardware, factors=factors, replicas=(2, 3), kappa=(2e-5, [1e-4, 5e-5]))
    assert contents(load_design(FROZEN)) == contents(design)


def test_a_cut_or_flipped_file_is_refused_or_unchanged(tmp_path):
    data, path, original = FROZEN.read_bytes(), tmp_path / "d", contents(load_design(FROZEN))
    for end in range(0, len(data), 37):
        path.write_bytes(data[:end])
        with pytest.raises(InputError, match="damaged"):
            load_design(path)
    for index in range(0, len(data), 7):
        path.write_bytes(data[:index] + bytes([data[index] ^ 0x55]) + data[index + 1 :])
        try:
            loaded = load_design(path)
        except InputError:
            continue
        assert contents(loaded) == original


@pytest.mark.parametrize("shape", [(16_000, 16_000), (10**9, 10**9)])
def test_a_huge_claim_allocates_nothing(shape, tmp_path):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    path = rewritten(tmp_path / "d", {"matrix.npy": claim.getvalue()})
    tracemalloc.start()
    with pytest.raises(InputError, match=r"claims|limits"):
        load_design(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e7


def test_foreign_files_are_named(tmp_path):
    objects = io.BytesIO()
    np.save(objects, np.array([{}], dtype=object))
    for changes, words in [
        (header(version=4), "upgrade xbarmc"),
        (header(hardware=None), "hardware"),
        (header(replicas=[0, 1]), "replicas must be at least 1"),
        ({"matrix.npy": objects.getvalue()}, "not float64"),
    ]:
        with pytest.raises(InputError, match=words):
            load_design(rewritten(tmp_path / "d", changes))
    with pytest.raises(InputError, match="compressed"):
        load_design(rewritten(tmp_path / "d", {}, zipfile.ZIP_DEFLATED))
    with pytest.raises(InputError, match="cannot read"):
        load_design(tmp_path / "absent")


def test_python_code_is_not_stored(tmp_path):
    design = baseline(A, Hardware(noise=noise.Custom(lambda g, z, u: g)))
    with pytest.raises(InputError, match="cannot be stored"):
        save_design(design, tmp_path / "d")
    assert not list(tmp_path.iterdir())


def test_targets_hold_the_weights():
    design = baseline([[1, 0, -2], [-0.5, 0, 4]], Hardware(stuck=noise.Stuck(low=1)))
    ((positive, negative),) = target_conductances(design)
    np.testing.assert_allclose(positive, [[100e-6, 0, 1e-6], [1e-6, 0, 100e-6]])
    np.testing.assert_allclose(negative, [[1e-6, 0, 50.5e-6], [50.5e-6, 0, 1e-6]])


def test_both_exports_are_exact(tmp_path):
    design = flas(A, rank=1, replicas=(2, 3))
    pairs = target_conductances(design)
    save_conductances(design, tmp_path / "g.npz")
    with np.load(tmp_path / "g.npz") as stored:
        assert (stored["version"], stored["stage2_replicas"]) == (1, 3)
        assert np.array_equal(stored["stage2_negative"], pairs[1][1])
    save_conductances(design, tmp_path / "g.csv")
    rows = list(csv.DictReader((tmp_path / "g.csv").read_text().splitlines()))
    assert len(rows) == 5
    for row in rows:
        pair = pairs[int(row["stage"]) - 1][:, int(row["row"]), int(row["column"])]
        assert [float(row["g_positive"]), float(row["g_negative"])] == list(pair)
    with pytest.raises(InputError, match=r"\.npz or \.csv"):
        save_conductances(design, tmp_path / "g.txt")


@pytest.mark.parametrize(("scale", "version"), [(1, 1), (0.05, 2)])
def test_only_a_scaled_design_needs_version_two(tmp_path, scale, version):
    design = replace(baseline(A), input_scale=scale)
    save_design(design, tmp_path / "d")
    with zipfile.ZipFile(tmp_path / "d") as archive:
        assert json.loads(archive.read("design.json"))["version"] == version
    assert load_design(tmp_path / "d").input_scale == scale
    save_conductances(design, tmp_path / "g.npz")
    with np.load(tmp_path / "g.npz") as stored:
        assert stored["input_scale"] == scale


@pytest.mark.parametrize("scale", [0, -1, np.nan, "2"])
def test_a_bad_input_scale_is_refused(scale):
    with pytest.raises(InputError, match="input_scale"):
        replace(baseline(A), input_scale=scale)


@pytest.mark.parametrize("files", ["raw.npy", "A.npy raw.npy"])
def test_the_commands_scale_raw_inputs_as_the_design_remembers(command, files):
    for name, array in {"A": A, "raw": 16 * np.array(B), "volts": B}.items():
        np.save(name, array)
    save_design(baseline(A), "plain")
    save_design(replace(baseline(A), input_scale=1 / 16), "scaled")

    def power(arguments):
        _, out, err = command(f"spice {arguments} --save n.cir --json")
        return json.loads(out)["power"]["total"], "multiplied by 0.0625" in err

    watts, _ = power("volts.npy --design plain")
    assert power(f"{files} --design scaled") == (watts, True)
    doubled = f"{files} --design scaled --peak-voltage {2 * np.abs(B).max()}"
    assert power(doubled) == (close(4 * watts, 1e-6), False)
    assert power("--random-inputs 1 --design scaled") == power("--random-inputs 1 --design plain")
    report = json.loads(command(f"validate {files} --design scaled --trials 2 --json").out)
    assert report["peak_voltages"] == [np.abs(B).max()]


def test_a_newer_field_is_written_only_where_it_is_used(monkeypatch):
    older = _serial.to_data(Wires(1, 2))
    assert older == {"type": "Wires", "r_word": 1, "r_bit": 2, "tolerance": 1e-9}
    newer = dataclass(frozen=True)(
        type("Wires", (Wires,), {"__annotations__": {"r_via": float}, "r_via": 0.0})
    )
    with monkeypatch.context() as patch:
        patch.setitem(_serial._TYPES, "Wires", newer)
        patch.setattr(_serial, "_unwritten_values", _serial._unwritten_values.__wrapped__)
        assert _serial.to_data(newer(1, 2)) == older
        used = _serial.to_data(newer(1, 2, r_via=3))
        assert _serial.from_data(used).r_via == 3
    with pytest.raises(InputError, match="unknown fields"):
        _serial.from_data(used)


def test_hardware_of_version_one_is_written_as_it_was():
    with zipfile.ZipFile(FROZEN) as archive:
        stored = json.loads(archive.read("design.json"))["hardware"]
    assert _serial.to_data(load_design(FROZEN).hardware) == stored


def test_a_broken_noise_file_is_refused_with_its_line(tmp_path):
    (tmp_path / "n.json").write_text('{"format": "xbarmc-noise",\n"version": 1 "law": {}}')
    with pytest.raises(InputError, match="line 2, column 14"):
        noise.load(tmp_path / "n.json")
