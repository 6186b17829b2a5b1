import os
import shlex
from typing import NamedTuple

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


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
        status = main(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return run
