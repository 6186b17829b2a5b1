"""What long work shows on a terminal, and the notice of a long run."""

import importlib.util
import io
import os
import re
import select
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from xbarmc.cli._main import ACTIVITIES
from xbarmc.simulator._base import _progress
from xbarmc.simulator._base._progress import Progress, watching


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def screen(text):
    """The lines that a terminal is left with."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def quick(monkeypatch):
    for name in ("_PATIENCE", "_COMMAND_PATIENCE", "_TICK"):
        monkeypatch.setattr(_progress, name, 0.005)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_on_a_terminal_a_command_keeps_moving_and_ends_cleanly_on_ctrl_c():
    ours, theirs = os.openpty()
    command, seen = [sys.executable, "-m", "xbarmc", "validate", "--trials", "1e12"], bytearray()

    def shows(pattern):
        while select.select([ours], [], [], 0)[0]:
            seen.extend(os.read(ours, 4096))
        return re.search(pattern, seen.decode(errors="replace"), re.DOTALL)

    with subprocess.Popen(command, stdout=theirs, stderr=theirs) as process:
        try:
            wait_for(lambda: shows(r"sampling: +0%.*? trials \[(\d+:\d+)<.* trials \[(?!\1)\d"))
            process.send_signal(signal.SIGINT)
            wait_for(lambda: shows("interrupted\r\n"))
            assert process.wait(120) == 130
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    *lines, last = screen(seen.decode())
    assert all(line.startswith("xbarmc: ") and "%|" not in line for line in lines)
    assert (lines[-1], last) == ("xbarmc: interrupted", "")


def test_work_that_counts_nothing_is_named_and_other_text_stays_whole(quick, monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(sys, "stdout", terminal)
    with watching({"absent": "wrong", __name__: "waiting patiently", "threading": "wrong"}):
        wait_for(lambda: terminal.getvalue().count("\rwaiting patiently [00:") > 1)
        print("a", end="")
        time.sleep(0.05)
        print("b")
        with Progress(4, "designs"), Progress(9, "ranks") as inner:
            inner.advance(2)
            wait_for(lambda: re.search(r"0/4 designs \[.*, 2/9 ranks\]", terminal.getvalue()))
    assert screen(terminal.getvalue()) == ["ab", ""]
    assert "wrong" not in terminal.getvalue()
    assert "xbarmc-progress" not in [thread.name for thread in threading.enumerate()]


def test_off_a_terminal_nothing_is_written(quick, capsys):
    with watching(ACTIVITIES), Progress(2, "trials") as bar:
        time.sleep(0.05)
        bar.advance()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("total", "show", "notices"),
    [
        (600, None, ["600 trials will take about 10 min; use fewer"]),
        (15, None, []),
        (600, False, []),
    ],
)
def test_a_long_run_says_once_how_long_it_will_take(clock, caplog, total, show, notices):
    with Progress(total, "trials", show, advice="use fewer") as bar:
        clock.seconds += 10  # Compiling must not count towards the speed.
        for _ in range(15):
            clock.seconds += 1
            bar.advance()
    assert caplog.messages == notices


def test_a_long_first_step_is_noticed_before_it_ends(quick, clock, caplog):
    with watching({}), Progress(10, "chips") as bar:
        clock.seconds = 31
        wait_for(lambda: caplog.messages)
        clock.seconds = 60
        bar.advance()
    assert caplog.messages == [
        "31 s so far, and the end cannot be foreseen; fewer chips would take less",
        "10 chips will take about 10 min; fewer chips would take less",
    ]


@pytest.mark.parametrize("module", [name for name in ACTIVITIES if name.startswith("xbarmc")])
def test_each_activity_names_a_module_that_exists(module):
    path = importlib.util.find_spec("xbarmc").submodule_search_locations[0]
    path = os.path.join(path, *module.split(".")[1:])
    assert os.path.isdir(path) or os.path.isfile(f"{path}.py")
