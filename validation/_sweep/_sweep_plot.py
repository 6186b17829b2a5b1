"""One quantity of a sweep against one of its axes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from xbarmc.simulator._base import COLOURS, InputError, label, new_axes, scheme_colour, warn
from xbarmc.simulator._model import UNITS, quantities

from ._axes import Label, cell, check_key, describe

_MARKERS = "osD^v"
_MOST_NAMED_CURVES = 20
_Z95 = 1.96
_ENERGY = "energy_total"

AxisLabels = Mapping[str, Sequence[Label]]


def plotted() -> dict[str, tuple[str, str]]:
    """The label and the unit of all that can be drawn."""
    judged = {name: (item[0], item[1]) for name, item in quantities().items()}
    return judged | {_ENERGY: ("energy of one product", "J")}


def choose_axis(grid: AxisLabels, x: str | None, y: str) -> str:
    """The axis to plot against, once `x` and `y` are known to make sense."""
    check_key(y, plotted(), "the quantities to plot")
    if not grid:
        raise InputError("the grid has no axis to plot against; add one")
    if x is None:
        return max(grid, key=lambda key: (len(grid[key]), _numeric(grid[key])))
    check_key(x, grid, "the axes to plot against")
    return x


def plot_sweep(
    grid: AxisLabels, rows: Iterable[Mapping[str, Any]], x: str | None, y: str, ax: Any
) -> Any:
    """Simulations as markers with 95% intervals, and predictions as lines or as dashes."""
    x = choose_axis(grid, x, y)
    numeric, curves = _numeric(grid[x]), _curves(grid, rows, x, y)
    ax = new_axes(width=7.5) if ax is None else ax
    seen = Counter[str | None]()
    for (name, scheme), points in curves.items():
        # A scheme keeps the colour that it has in every plot, and markers tell its curves apart.
        shape, shade = (seen[scheme], 0) if scheme else divmod(seen[scheme], len(COLOURS))
        style = {"color": scheme_colour(scheme) if scheme else COLOURS[shade]}
        marker, seen[scheme] = _MARKERS[shape % len(_MARKERS)], seen[scheme] + 1
        at, simulated, stderr, predicted = np.array(sorted(points), float).T
        text = label(name or "simulated")
        ax.errorbar(at, simulated, _Z95 * stderr, fmt=marker, markersize=4, label=text, **style)
        ax.plot(at, predicted, "-" if numeric else "_", linewidth=1, markersize=16, **style)
    if not numeric:
        names = [label(name) for name in grid[x]]
        ax.set_xticks(range(len(names)), names, rotation=20, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif _wide(grid[x]):
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in grid[x]):
        ax.locator_params(axis="x", integer=True)
    if _wide([point[1] for points in curves.values() for point in points]):
        ax.set_yscale("log")
    ax.set(xlabel=_with_unit(label(x), UNITS.get(x, "") if numeric else ""))
    ax.set(ylabel=_with_unit(*plotted()[y]))
    title = "markers: simulated, with 95% intervals; lines: theory"
    ax.set_title("at the simulated power" if y == _ENERGY else title, loc="left", size="small")
    if len(curves) > _MOST_NAMED_CURVES:
        warn(f"the plot has {len(curves):,} curves, too many for a legend")
    elif curves:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    else:
        warn(f"no point has a value of {y}, so the plot is empty")
    return ax


def _curves(
    grid: AxisLabels, rows: Iterable[Mapping[str, Any]], x: str, y: str
) -> dict[tuple[str, str | None], list[tuple[Any, ...]]]:
    """(x, simulated, stderr, predicted) by curve's name and scheme, if schemes are curves.

    A baseline is the same at every rank.
    """
    others = [key for key, labels in grid.items() if key != x and len(labels) > 1]
    numeric = _numeric(grid[x])
    places = {value: value if numeric else index for index, value in enumerate(grid[x])}
    curves = defaultdict(list)
    for row in rows:
        found = row["quantities"].get(y)
        if y == _ENERGY and row[y] is not None:
            found = {"simulated": row[y], "stderr": 0.0, "predicted": row[y]}
        if found is not None:
            name, own = describe({key: cell(row, key) for key in others}), cell(row, x)
            scheme = row["scheme"] if "scheme" in others else None
            predicted = math.nan if found["predicted"] is None else found["predicted"]
            for at in places.values() if own is None else [places[own]]:
                curves[name, scheme].append((at, found["simulated"], found["stderr"], predicted))
    return curves


def _with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def _numeric(labels: Iterable[Label]) -> bool:
    return all(isinstance(item, int | float) and not isinstance(item, bool) for item in labels)


def _wide(values: Sequence[Any]) -> bool:
    return bool(values) and 0 < 30 * min(values) < max(values)
