"""No test compares watts or siemens under a default absolute tolerance, which they can hide in."""

import ast
import re

import pytest
from support import ROOT

ABSOLUTE = {"approx": "abs", "isclose": "atol", "allclose": "atol"}
SMALL = re.compile(r"power|watt|siemens|conductance|kappa|sigma|lower_bound|\bg_(min|max|upper)")


def is_rescaled(node):
    """A ratio, or a value in micro-units, is of order 1."""
    return isinstance(node, ast.BinOp) and (
        isinstance(node.op, ast.Div) or ast.unparse(node).endswith("* 1000000.0")
    )


def has_default(node):
    name = ast.unparse(node.func).split(".")[-1] if isinstance(node, ast.Call) else None
    if name not in ABSOLUTE or ast.unparse(node.func).startswith("math."):
        return False
    return ABSOLUTE[name] not in [keyword.arg for keyword in node.keywords]


def lax_lines(source):
    """The lines with such a comparison, as far as the names in it tell."""
    lines = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare) and any(map(has_default, [node.left, *node.comparators])):
            compared = node.left
        elif has_default(node) and len(node.args) > 1:
            compared = node.args[0]
        else:
            continue
        if SMALL.search(ast.unparse(node)) and not is_rescaled(compared):
            lines.add(node.lineno)
    return sorted(lines)


@pytest.mark.parametrize(
    ("line", "lax"),
    [
        ("other.power == pytest.approx(one.power * factor**2, rel=1e-6)", True),
        ("np.allclose(stage.kappa, expected)", True),
        ("other.power == pytest.approx(one.power, rel=1e-6, abs=0)", False),
        ("other.power / one.power == approx(4)", False),
    ],
)
def test_a_lax_comparison_is_recognised(line, lax):
    assert bool(lax_lines(line)) == lax


def test_no_test_has_one():
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in sorted((ROOT / "tests").rglob("*.py"))
        for line in lax_lines(path.read_text(encoding="utf-8"))
    ]
    assert not found, f"use support.close in {', '.join(found)}"
