"""The kernel away from its usual setting: interpreted, on a generic CPU, or without a cache."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import ROOT, close, python

from xbarmc.simulator._sampling._vectors import _cache

RUNS = """
    import json
    import numpy as np
    from noise_cases import HARDWARE
    from xbarmc.simulator import flas, simulate

    rng = np.random.default_rng(0)
    results = []
    for name, m, rows in CASES:
        design = flas(rng.normal(size=(m, 3)), HARDWARE[name], rank=2, replicas=(2, 1))
        run = simulate(design, rng.uniform(0, 0.2, (rows, m)), trials=20, threads=1)
        results += [run.noise_mse.mean, run.power.tia.stderr, run.power.memristor.stderr]
    print(json.dumps(results))
"""


def results(cases, **environment):
    code = RUNS.replace("CASES", repr(cases))
    return json.loads(python(code, PYTHONPATH=str(ROOT / "tests"), **environment))


def test_with_the_jit_off_the_same_chips_are_drawn():
    """Interpreted, every load and store is also checked against its array's bounds."""
    names = ["all effects", "pcm", "student-t", "uniform", "laplace", "lognormal, table, zero"]
    names.append("measured")
    cases = [("gaussian", 130, 1), ("gaussian", 130, 8), *((name, 4, 2) for name in names)]
    assert results(cases, NUMBA_DISABLE_JIT="1") == close(results(cases), rel=2e-4)


LONG_BATCH = """
    import numpy as np
    from xbarmc.simulator import Converter, Hardware, flas, simulate

    rng = np.random.default_rng(0)
    for place in ("output", "tile"):
        hardware = Hardware(adc=Converter(3), adc_at=place, tile=2, tia_noise=1e-3, v_max=10)
        design = flas(rng.normal(size=(3, 5)), hardware, rank=3)
        run = simulate(design, rng.uniform(0, 0.2, (67, 3)), trials=17, threads=1)
        print(run.noise_mse.mean, run.power.tia.stderr, run.power.memristor.stderr)
    # With the nonlinearity, the second stage takes the kernel for short batches.
    hardware = Hardware(variation=(0.1, 0.1, 0.1), nonlinearity=0.3, tile=2, v_max=10)
    design = flas(rng.normal(size=(3, 2)), hardware, rank=2, replicas=(2, 2))
    run = simulate(design, rng.uniform(0, 0.2, (48, 3)), trials=17, threads=1)
    print(run.noise_mse.mean, run.power.memristor.stderr)
"""


def test_the_kernel_for_long_batches_stays_inside_its_arrays_with_the_jit_off():
    interpreted, compiled = (python(LONG_BATCH, NUMBA_DISABLE_JIT=off).split() for off in "10")
    assert list(map(float, interpreted)) == close(list(map(float, compiled)), rel=1e-3)


ONE_CHIP = """
    import numpy as np
    from xbarmc.simulator import Hardware, baseline, noise
    from xbarmc.simulator._model import Problem
    from xbarmc.simulator._sampling._circuit import StageSampler
    from xbarmc.simulator._sampling._vectors import seed_state

    rng = np.random.default_rng(0)
    matrix, volts = rng.normal(size=(19, 5)) * [1, 0, 1, 1, 1], rng.uniform(0, 0.2, (17, 19))
    aged = {"noise": "pcm-joshi", "read_noise": "pcm", "drift": noise.Drift(1e3), "tia_noise": 1e-3}
    for effects in (aged, {"adc": 8, "adc_at": "tile", "clip": "range"}):
        (readout,) = Problem.of(baseline(matrix, Hardware(tile=8, **effects)), volts).readouts
        chip = StageSampler(readout).program((0,))
        outputs, watts = chip.read(volts, seed_state(0), metered=True)
        print(*outputs[-1], *watts)
"""


def test_the_kernels_for_one_chip_stay_inside_their_arrays_with_the_jit_off():
    interpreted, compiled = (python(ONE_CHIP, NUMBA_DISABLE_JIT=off).split() for off in "10")
    assert list(map(float, interpreted)) == close(list(map(float, compiled)), rel=1e-3)


def test_a_generic_cpu_draws_the_same_chips(tmp_path):
    cases = [("gaussian", 130, 1), ("gaussian", 9, 8), ("all effects", 4, 2)]
    generic = results(cases, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert generic == close(results(cases), rel=2e-4)


DRAW = """
    import logging, sys
    logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
    from copied import Hardware, sample_conductances
    print(round(sample_conductances(Hardware(), 50e-6, trials=4000).std() * 1e6, 1))
"""


@pytest.fixture
def copied(tmp_path):
    """A copy of the simulator, importable from the folder above it as `copied`."""
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "simulator", tmp_path / "copied", ignore=ignore)


COMPILING = "compiling the kernel; later runs reuse it"


@pytest.fixture
def draw(copied, tmp_path):
    """Samples with the copy in a new process, which has a cache folder of this test's own."""

    def run(before="", **environment):
        usual = {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return python(f"    {before}{DRAW}", cwd=tmp_path, **usual | environment).splitlines()

    return run


def test_the_cache_is_used_and_sees_an_edit_to_a_callee(copied, draw):
    assert draw() == [COMPILING, "0.7"]
    assert draw() == ["0.7"]
    callee = copied / "_sampling" / "_vectors" / "_random.py"
    callee.write_text(callee.read_text().replace("_RADIUS_UNIT = ", "_RADIUS_UNIT = 2 * "))
    assert draw() == [COMPILING, "1.4"]


def test_the_fingerprint_covers_sub_folders(copied, monkeypatch):
    monkeypatch.setattr(_cache, "__file__", str(copied / "_sampling" / "_vectors" / "_cache.py"))
    before = _cache._fingerprint()
    (copied / "_sampling" / "_circuit" / "_solver.py").write_text("")
    assert _cache._fingerprint() != before


def test_damaged_cache_files_are_replaced(draw, tmp_path):
    draw()
    first, *others = (tmp_path / "cache").glob("xbarmc/*/*")
    first.write_bytes(first.read_bytes()[:1000] + bytes(first.stat().st_size - 1000))
    for path in others:
        path.write_bytes(path.read_bytes()[:1000])
    assert others
    assert draw() == [COMPILING, "0.7"]
    assert draw() == ["0.7"]


@pytest.fixture
def entry(tmp_path, monkeypatch):
    """A cache's one file, and a function that loads it. Rebuilding gives what was pickled."""
    cache, path = _cache.CodeCache(results), tmp_path / "entry"
    monkeypatch.setattr(cache, "_path", lambda *_: path)
    monkeypatch.setattr(_cache, "CompileResult", SimpleNamespace(_rebuild=lambda _, code: code))
    code = pickle.dumps(["code"])
    _cache._write_own(path, _cache._checksum(path, code) + code)
    context = SimpleNamespace(refresh=lambda: None, codegen=lambda: None)
    assert cache.load_overload(None, context) == "code"
    return path, lambda: cache.load_overload(None, context)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners")
@pytest.mark.parametrize("fault", ["owner", "group", "world", "link", "pipe", "renamed"])
def test_only_the_user_s_own_files_are_loaded(entry, monkeypatch, fault):
    path, load = entry
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    elif fault in ("group", "world"):
        path.chmod(0o620 if fault == "group" else 0o602)
    elif fault == "link":
        path.symlink_to(path.rename(path.with_name("other")))
    elif fault == "pipe":
        path.unlink()
        os.mkfifo(path, 0o600)
    else:
        code = pickle.dumps(["another function"])
        path.write_bytes(_cache._checksum(path.with_name("other"), code) + code)
    assert load() is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_the_cache_does_not_write_through_a_link(tmp_path):
    (thesis := tmp_path / "thesis").write_text("mine")
    (link := tmp_path / "entry").symlink_to(thesis)
    _cache._write_own(link, b"code")
    assert (thesis.read_text(), link.read_text()) == ("mine", "code")


def test_an_entry_that_cannot_be_rebuilt_is_compiled_again(entry):
    path, load = entry
    for code in (b"no pickle", pickle.dumps(["too", "many"])):
        path.write_bytes(_cache._checksum(path, code) + code)
        assert load() is None


@pytest.mark.parametrize("names", ["NullCache cpu_target", "CFunc _rebuild _reduce", "magic_tuple"])
def test_it_runs_on_a_numba_that_lacks_private_names(copied, draw, names):
    for path in (copied / "_sampling" / "_vectors").glob("_c*.py"):
        for name in names.split():
            path.write_text(path.read_text().replace(name, f"{name}_gone"))
    wide = "from copied._sampling._vectors import has_wide_registers as w; w()"
    assert draw(wide)[-1] == "0.7"


def test_two_kinds_of_cpu_share_no_cache_file(draw, tmp_path):
    draw()
    native = {path: path.read_bytes() for path in (tmp_path / "cache").glob("xbarmc/*/*")}
    assert draw(NUMBA_CPU_NAME="generic") == [COMPILING, "0.7"]
    assert len(list((tmp_path / "cache").glob("xbarmc/*/*"))) == 2 * len(native) > 0
    assert all(path.read_bytes() == content for path, content in native.items())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_cache_folder_stops_nothing(draw, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert draw(full) == [COMPILING, "0.7"]
    assert not list((tmp_path / "cache").glob("xbarmc/*/*"))


def test_it_runs_with_no_compiler_and_nowhere_to_write_a_cache(draw, tmp_path):
    # A file in the folder's place, since permissions do not stop the superuser.
    (tmp_path / "cache").touch()
    assert draw(PATH="") == [COMPILING, "0.7"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_an_endless_run_without_a_traceback():
    code = """if True:
        import sys
        from xbarmc.cli import main
        from xbarmc.simulator._base._progress import Progress
        Progress.advance = lambda *_, **__: print("running", flush=True)
        sys.exit(main(["validate", "--trials", "1e12"]))
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert err.endswith("xbarmc: interrupted\n")
