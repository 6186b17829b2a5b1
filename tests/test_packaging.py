"""Installed outside the checkout, from a wheel or a git URL, the main job runs."""

import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, python

FOLDERS = ("simulator", "analytic", "validation", "cli")
OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation")


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *OFFLINE], check=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the source, so that building leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def installed_output(target, arguments):
    code = f"""
        import xbarmc.cli
        assert xbarmc.cli.__file__.startswith({str(target)!r})
        raise SystemExit(xbarmc.cli.main({arguments!r}))
    """
    return python(code, cwd=target.parent, PYTHONPATH=str(target))


def test_the_wheel_holds_every_module_under_one_name_and_runs(source, tmp_path):
    pip("wheel", source, "--wheel-dir", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    files = [path for name in FOLDERS for path in (source / name).rglob("*") if path.is_file()]
    assert names == {f"xbarmc/{path.relative_to(source).as_posix()}" for path in files}
    pip("install", wheel, "--target", tmp_path / "site")
    out = installed_output(tmp_path / "site", ["validate", "--false-alarm", "1e-6"])
    assert "overall verdict: agrees" in out


@pytest.mark.skipif(shutil.which("git") is None, reason="git is not installed")
def test_it_installs_from_a_git_url(source, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for arguments in (["init"], ["add", *FOLDERS, "*.toml", "README.md"], ["commit", "-m", "all"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path / "site")
    out = installed_output(tmp_path / "site", ["validate", "--false-alarm", "1e-6"])
    assert "overall verdict: agrees" in out
