"""Imports run one way, and the sampling code and the formulas know nothing of each other."""

import ast
from importlib.util import resolve_name

import pytest
from support import ROOT

LAYERS = ["simulator", "analytic", "validation", "cli"]
SAMPLING = ("xbarmc.simulator._sampling", "xbarmc.simulator._twin")


def imports():
    """For each module, the modules of ours that it imports anywhere in its text."""
    paths = {
        ".".join(("xbarmc", *path.relative_to(ROOT).with_suffix("").parts)): path
        for layer in LAYERS
        for path in (ROOT / layer).rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}
    graph = {}
    for name, path in paths.items():
        found = graph[name.removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                named = (f"{base}.{alias.name}" for alias in node.names)
                found |= {module if module in modules else base for module in named}
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "xbarmc" not in ast.unparse(node), f"{name} must import relatively"
    return graph


GRAPH = imports()


def reached_from(prefix):
    seen, pending = set(), [name for name in GRAPH if name.startswith(prefix)]
    assert pending
    while pending:
        if (name := pending.pop()) not in seen:
            seen.add(name)
            pending += GRAPH[name]
    return seen


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    layers = {name.split(".")[1] for name in reached_from(f"xbarmc.{layer}")}
    assert layers <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_formulas_reach_no_sampling_code():
    assert not [name for name in reached_from("xbarmc.analytic") if name.startswith(SAMPLING)]


def test_the_twin_shares_neither_the_kernel_nor_its_mapping():
    shared = reached_from("xbarmc.simulator._twin")
    assert not [name for name in shared if "_sampling" in name or "_mapping" in name]
