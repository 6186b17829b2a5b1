"""Crashes, rivals, full disks and foreign files."""

import json
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import A, B

from xbarmc.cli import load_study
from xbarmc.simulator import InputError
from xbarmc.simulator._sampling._plan import SAMPLER_VERSION
from xbarmc.validation import Study, sweep
from xbarmc.validation._sweep import _store
from xbarmc.validation._sweep._store import decode, encode

FROZEN = Path(__file__).parent / "data" / "version1.db"
LONG = "trials = 10_000_000_000"

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def small(trials=300):
    return Study(A, B, {"r_tia": [1e3, 5e3]}, trials=trials)


@posix
def test_a_killed_sweep_keeps_its_work_and_ends_with_the_same_bits(
    write_study, start, stored_trials, query
):
    write_study('r_tia = ["5k"]', LONG)
    kept = 0
    for stop in (signal.SIGKILL, signal.SIGINT):
        process = start("--threads", "1")
        kept = stored_trials(process, kept)
        process.send_signal(stop)
        assert process.wait() == (130 if stop == signal.SIGINT else -stop)
        ((kept,),) = query("SELECT trials FROM tallies")
    study = load_study(write_study('r_tia = ["5k"]', f"trials = {kept + 50_000}"))
    resumed = sweep(study, store="r.db")
    assert resumed.sampled_trials == 50_000
    assert resumed.rows == sweep(study, store="unbroken.db").rows


def test_two_runs_on_one_store_count_no_block_twice(write_study, start, query):
    study = load_study(write_study("seed = [0, 1, 2, 3]", "trials = 200_001"))
    processes = [start("--json", "--threads", "1") for _ in range(2)]
    alone = sweep(study, store="alone.db")
    for process in processes:
        assert json.loads(process.communicate()[0])["rows"] == alone.rows
    finished = "SELECT * FROM tallies WHERE finished ORDER BY problem"
    assert query(finished) == query(finished, "alone.db")


@posix
def test_a_full_disk_is_named_and_damages_nothing(write_study, start, query, folder):
    import resource

    sweep(load_study(write_study("seed = [0]", "trials = 300")), store="r.db")
    size = (folder / "r.db").stat().st_size
    study = load_study(write_study(f"seed = {list(range(20))}", "trials = 300"))
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)))
    errors = process.communicate()[1]
    assert process.returncode == 2
    assert errors.startswith("xbarmc: error: cannot use the store r.db: the disk is full")
    assert query("PRAGMA integrity_check") == [("ok",)]
    resumed = sweep(study, store="r.db")
    assert resumed.sampled_trials <= 19 * 300
    assert resumed.rows == sweep(study, store="fresh.db").rows


@pytest.mark.parametrize(
    "contents", [b"x", b"SS", b"rank,mse\n1,2\n" * 99, b"SQLite format 3\0" * 9, None]
)
def test_a_foreign_file_is_left_as_it_is(folder, query, contents):
    path = folder / "r.db"
    if contents is None:
        query("CREATE TABLE tallies (x)")
    else:
        path.write_bytes(contents)
    before = path.read_bytes()
    with pytest.raises(InputError, match="not an xbarmc store"):
        sweep(small(), store=path)
    assert path.read_bytes() == before
    assert list(folder.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "words"), [(".", "not a plain file"), ("no/r.db", "folder exists"), (None, "name of")]
)
def test_a_store_that_cannot_be_made(name, words):
    with pytest.raises(InputError, match=words):
        sweep(small(), store=name)


@pytest.mark.parametrize("contents", [b"", b"S"])
def test_a_file_as_sqlite_first_makes_it_becomes_a_store(folder, contents):
    (folder / "r.db").write_bytes(contents)
    assert [sweep(small(), store="r.db").sampled_trials for _ in range(2)] == [600, 0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("PRAGMA user_version = 3", "version is 3.*upgrade"),
        ("UPDATE tallies SET tally = substr(tally, 1, 99)", "damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused(query, change, words):
    sweep(small(), store="r.db")
    query("DELETE FROM outcomes")
    query(change)
    with pytest.raises(InputError, match=words):
        sweep(small(), store="r.db")


def test_a_truncated_store_is_refused(folder):
    (folder / "r.db").write_bytes(FROZEN.read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged"):
        sweep(small(), store="r.db")


def test_a_locked_store_is_named(monkeypatch):
    sweep(small(), store="r.db")
    monkeypatch.setattr(_store, "_LOCK_SECONDS", 0.01)
    with closing(sqlite3.connect("r.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(InputError, match="locked"):
            sweep(small(), store="r.db")


def test_a_version_1_store_opens_for_ever(query):
    """It holds `small(131_372)`: for each point one whole block, and 300 trials more."""
    shutil.copy(FROZEN, "r.db")
    blobs = [blob for (blob,) in query("SELECT tally FROM tallies ORDER BY trials")]
    tallies = [decode(blob) for blob in blobs]
    assert [tally.trials for tally in tallies] == [131_072] * 2 + [131_372] * 2
    for tally in tallies:
        assert tally.histogram.counts.sum() == tally.trials
        np.testing.assert_array_equal(decode(encode(tally)).moments, tally.moments)
    result = sweep(small(131_400), store="r.db")
    assert result.verdict == "agrees"
    if SAMPLER_VERSION == 1:
        assert result.sampled_trials == 2 * 328
