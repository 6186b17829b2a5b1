import shlex
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def problem():
    """A 32 × 16 matrix and one input, also saved as A.npy and b.npy."""
    generator = np.random.default_rng(0)
    matrix, inputs = generator.normal(size=(32, 16)) / 16, 0.2 * generator.random(32)
    np.save("A.npy", matrix)
    np.save("b.npy", inputs)
    return matrix, inputs


@pytest.fixture
def write_study(folder, problem):
    def write(grid, top="trials = 100_000"):
        path = folder / "study.toml"
        path.write_text(f'matrix = "A.npy"\ninputs = "b.npy"\n{top}\n[grid]\n{grid}\n', "utf-8")
        return path

    return write


@pytest.fixture
def command(command):
    """The shared fixture, with the study and the store filled in."""
    return lambda *more: command(f"sweep study.toml --store r.db {shlex.join(more)}")


@pytest.fixture
def start():
    """Starts `xbarmc sweep` in a process of its own."""
    started = []

    def launch(*more, **options):
        arguments = [sys.executable, "-m", "xbarmc.cli", "sweep", "study.toml", "--store", "r.db"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([*arguments, *more], **pipes, **options))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def query():
    def ask(sql, path="r.db"):
        with closing(sqlite3.connect(path)) as connection, connection:
            return connection.execute(sql).fetchall()

    return ask


@pytest.fixture
def stored_trials(folder, query):
    """Waits until a running process has stored more than so many trials, and returns them."""

    def wait(process, beyond):
        while process.poll() is None:
            time.sleep(0.02)
            with suppress(sqlite3.OperationalError):
                sql = "SELECT total(t) FROM (SELECT max(trials) t FROM tallies GROUP BY problem)"
                if (folder / "r.db").exists() and (trials := query(sql)[0][0]) > beyond:
                    return trials
        pytest.fail(f"the sweep ended first: {process.communicate()}")

    return wait
