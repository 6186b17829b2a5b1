"""Outputs are checked first, and written whole or not at all."""

import os
from pathlib import Path

import pytest

from xbarmc.cli._output import check_destinations
from xbarmc.simulator import InputError
from xbarmc.simulator._base._storage import atomic_write

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and devices")

pytestmark = pytest.mark.usefixtures("write")


def test_good_destinations_leave_no_trace(write):
    check_destinations(["new.json", None, write("old"), os.devnull], ["A.npy", None])
    assert os.listdir() == ["table.csv"]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["./table.csv"], "also an input"),
        (["a.png", "./a.png"], "named twice"),
        (["missing/a.png"], "no folder"),
        (["table.csv/a.png"], "no folder"),
        (["."], "is a folder"),
        (["results/"], "is a folder"),
        (["x" * 300], "cannot write"),
    ],
)
def test_bad_destinations(write, paths, message):
    with pytest.raises(InputError, match=message):
        check_destinations(paths, [write("1")])


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_an_input_is_the_input(write, link):
    link(write("1"), "link")
    with pytest.raises(InputError, match="also an input"):
        check_destinations(["link"], ["table.csv"])


def test_an_interrupted_write_keeps_the_old_file(write):
    def interrupted():
        with atomic_write(write("old")) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (os.listdir(), Path("table.csv").read_text()) == (["table.csv"], "old")


@posix
def test_a_write_keeps_links_and_permissions(write):
    target = Path(write("old"))
    target.chmod(0o600)
    os.symlink(target, "link")
    with atomic_write("link") as file:
        file.write(b"new")
    assert Path("link").is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@posix
def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write("pipe") as file:
            file.write(b"new")
        assert reader.read() == b"new"


def test_a_failed_write_names_the_file():
    with pytest.raises(InputError, match="cannot write missing/a"), atomic_write("missing/a"):
        pass
