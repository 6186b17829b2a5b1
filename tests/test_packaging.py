"""Installed outside the checkout, from a wheel, a git URL or in place, the main job runs."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import version

import pytest
from support import ROOT, python

FOLDERS = ("simulator", "analytic", "validation", "cli")
HOME = ("__init__.py", "__main__.py", "py.typed")
OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation")


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *OFFLINE], check=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the source with a new sub-package, and without links, as on Windows."""
    folder = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "src/xbarmc").mkdir(parents=True)
    for name in ("pyproject.toml", "README.md", *(f"src/xbarmc/{name}" for name in HOME)):
        shutil.copy(ROOT / name, folder / name)
    (folder / "analytic/_new").mkdir()
    (folder / "analytic/_new/__init__.py").touch()
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", source, "--wheel-dir", folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


def installed_output(target, arguments):
    code = f"""
        import xbarmc.cli
        assert xbarmc.cli.__file__.startswith({str(target)!r})
        raise SystemExit(xbarmc.cli.main({arguments!r}))
    """
    return python(code, cwd=target.parent, PYTHONPATH=str(target))


def test_the_wheel_holds_every_module_under_one_name(source, wheel):
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    files = [path for name in FOLDERS for path in (source / name).rglob("*") if path.is_file()]
    expected = [*HOME, *(path.relative_to(source).as_posix() for path in files)]
    assert names == {f"xbarmc/{name}" for name in expected}


def test_the_wheel_runs_and_writes_nothing_into_the_package(wheel, tmp_path, monkeypatch):
    site = tmp_path / "site"
    pip("install", wheel, "--target", site)
    installed = set(site.rglob("*"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    out = installed_output(site, ["validate", "--false-alarm", "1e-6"])
    assert "overall verdict: agrees" in out
    assert set(site.rglob("*")) == installed


def test_pytest_leaves_another_projects_packages_of_our_names_alone(wheel, tmp_path):
    pip("install", wheel, "--target", tmp_path / "site")
    for name in FOLDERS:
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("assert __name__\n")
    (tmp_path / "test_it.py").write_text(
        f"import {', '.join(FOLDERS)}\n"
        "def test_not_rewritten():\n"
        f"    assert not [m for m in ({', '.join(FOLDERS)}) if '@pytest_ar' in vars(m)]\n"
    )
    code = "import pytest, xbarmc; raise SystemExit(pytest.main(['test_it.py']))"
    out = python(code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert "1 passed in" in out


def test_an_editable_install_needs_no_links_and_beats_an_old_cache(source, tmp_path):
    pip("install", "--editable", source, "--target", tmp_path)
    (tmp_path / "xbarmc/simulator/_sampling/__pycache__").mkdir(parents=True)
    code = f"""if True:
        import importlib.util, site
        site.addsitedir({str(tmp_path)!r})
        assert importlib.util.find_spec("simulator") is None
        print(importlib.util.find_spec("xbarmc.simulator").origin)
    """
    out = subprocess.check_output([sys.executable, "-ISB", "-c", code], text=True)
    assert out.strip() == str(source / "simulator" / "__init__.py")


def test_the_import_is_light_and_reaches_everything():
    code = """
        import sys, xbarmc
        assert not [name for name in sys.modules if name.startswith(("numpy", "xbarmc."))]
        assert "simulator" in dir(xbarmc) and not hasattr(xbarmc, "simulater")
        print(xbarmc.__version__, xbarmc.simulator.flas.__name__)
    """
    assert python(code).split() == [version("xbarmc"), "flas"]


@pytest.mark.parametrize("module", ["xbarmc", "xbarmc.cli"])
def test_the_command_runs_as_a_module(module):
    out = subprocess.check_output([sys.executable, "-m", module, "--version"], text=True)
    assert out.strip() == f"xbarmc {version('xbarmc')}"


@pytest.mark.skipif(os.name == "nt", reason="git may have made no links")
def test_type_checkers_find_the_installed_package(tmp_path):
    """mypy's own search, which runs no import hook. A whole check would take a minute."""
    pytest.importorskip("mypy")
    code = f"""
        from mypy.modulefinder import FindModuleCache, compute_search_paths
        from mypy.options import Options
        options = Options()
        finder = FindModuleCache(compute_search_paths([], options, "."), None, options)
        for name in {FOLDERS}:
            print(finder.find_module(f"xbarmc.{{name}}"))
    """
    found = python(code, cwd=tmp_path).splitlines()
    assert [path.split(os.sep)[-2:] for path in found] == [[f, "__init__.py"] for f in FOLDERS]


@pytest.mark.skipif(shutil.which("git") is None, reason="git is not installed")
def test_it_installs_from_a_git_url(source, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "all"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path / "site")
    out = installed_output(tmp_path / "site", ["validate", "--false-alarm", "1e-6"])
    assert "overall verdict: agrees" in out
