"""The kernel away from its usual setting: interpreted, on a generic CPU, or without a cache."""

import json
import shutil
import signal
import subprocess
import sys

import pytest
from support import ROOT, close, python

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
    cases = [("gaussian", 130, 1), ("gaussian", 130, 8), *((name, 4, 2) for name in names)]
    assert results(cases, NUMBA_DISABLE_JIT="1") == close(results(cases), rel=2e-4)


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


def test_the_cache_is_used_and_sees_an_edit_to_a_callee(copied):
    def run():
        return python(DRAW, cwd=copied.parent, PYTHONDONTWRITEBYTECODE="1").splitlines()

    compiling = "compiling the kernel; later runs reuse it"
    assert run() == [compiling, "0.7"]
    assert run() == ["0.7"]
    callee = copied / "_sampling" / "_functions.py"
    callee.write_text(callee.read_text().replace("_RADIUS_UNIT = ", "_RADIUS_UNIT = 2 * "))
    assert run() == [compiling, "1.4"]


def test_it_runs_with_no_compiler_and_nowhere_to_write_a_cache(copied):
    # Files in the folders' places, since permissions do not stop the superuser.
    blocked = copied / "_sampling" / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "cache"))
    assert python(DRAW, cwd=copied.parent, PATH="", **places).splitlines()[-1] == "0.7"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_an_endless_run_without_a_traceback():
    code = """if True:
        import sys
        from xbarmc.cli import main
        from xbarmc.simulator._progress import Progress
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
