"""Imports run one way and through folders, and sampling and formulas know nothing of each other."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

LAYERS = ["simulator", "analytic", "validation", "cli"]
TREES = {
    ".".join(("xbarmc", *path.relative_to(ROOT).with_suffix("").parts)): ast.parse(
        path.read_bytes()
    )
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}
MODULES = [name for name in TREES if not name.endswith("__")]


def folder(module):
    return module.rpartition(".")[0]


def imports(module):
    """Each (source, name) of ours that a module imports, anywhere in its text."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), folder(module))
            yield from ((source, a.name) for a in node.names if source.startswith("xbarmc"))


def home(source, name):
    """The module that defines a name, behind any folder's `__init__`."""
    if f"{source}.{name}" in TREES:
        return f"{source}.{name}"
    if source in TREES:
        return source
    return next(home(*found) for found in imports(f"{source}.__init__") if found[1] == name)


def reached_from(prefix):
    seen, pending = set(), [name for name in MODULES if name.startswith(prefix)]
    assert pending
    while pending:
        if (name := pending.pop()) not in seen:
            seen.add(name)
            pending += [home(*found) for found in imports(name)]
    return seen


def reaches_in(module, source):
    """Whether `source` is a private module of a folder that does not enclose `module`."""
    private = source in TREES and source.rpartition(".")[2].startswith("_")
    own = module.endswith("__init__") and source.startswith(f"{folder(module)}.")
    return private and not own and not module.startswith(f"{folder(source)}.")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    layers = {name.split(".")[1] for name in reached_from(f"xbarmc.{layer}")}
    assert layers <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_folders_import_each_other_through_their_init():
    assert reaches_in("xbarmc.cli._main", "xbarmc.simulator._base._errors")
    assert [(m, source) for m in TREES for source, _ in imports(m) if reaches_in(m, source)] == []


@pytest.mark.parametrize("part", ["xbarmc.analytic", "xbarmc.simulator._model"])
def test_formulas_and_descriptions_reach_nothing_else_of_the_simulator(part):
    folders = {folder(name) for name in reached_from(part) if ".simulator." in name}
    assert {name.split(".")[2] for name in folders} <= {"_base", "_model", "_network"}


def test_the_reference_simulator_shares_neither_the_kernel_nor_the_layout():
    shared = reached_from("xbarmc.simulator._running._reference")
    assert not [name for name in shared if "_sampling" in name or "_layout" in name]


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: {home(*found) for found in imports(name)} - {name} for name in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_folders_are_at_most_two_deep_and_networks_have_one():
    assert max(name.count(".") for name in TREES) <= 4
    networks = {folder(name) for name in TREES if "_network" in folder(name)}
    assert networks == {f"xbarmc.{layer}._network" for layer in LAYERS[:3]}
