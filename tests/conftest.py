import os
import shlex
import signal
import sys
import warnings
from typing import NamedTuple

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_OFFLINE="1")
# The tests already run side by side, and the matrices are too small to gain from BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `xbarmc` in this process, in an empty folder."""
    from xbarmc.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        with warnings.catch_warnings():
            # Python hides these from a command's user, and pytest turns them on.
            warnings.simplefilter("ignore", DeprecationWarning)
            status = main(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes text or bytes to a file in the working folder, and gives its name."""
    monkeypatch.chdir(tmp_path)

    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write
