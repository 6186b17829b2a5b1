"""The scales at which a search tabulates a stage's error and power.

Without conductance levels, a large stage's error and power are smooth in its scales, so most of a
table can be interpolated. That only steers the search: each design that it picks is evaluated.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware

from ._branch_and_bound import LEAST_FRACTION

_WIDE, _NARROW = 33, 9  # entries of a table
_LEVELS_WORK = 1 << 14  # with levels, a small design gets more entries: this many over its weights
_LARGE = 1 << 12  # from this many weights in the matrix, tables are interpolated
_ROUGHLY = 16  # and from so many times fewer, where designs are only compared
_GAP = 0.8  # the most that ln(scale) steps between two nodes


class ShareGrid(NamedTuple):
    """The shares of the conductance range that are a table's `entries`.

    The stage is evaluated at the `nodes`, and the matrix `blend` interpolates from those to the
    entries. Without one, the nodes are the entries.
    """

    entries: Array
    nodes: Array
    blend: Array | None = None


def is_smooth(hardware: Hardware, weights: int, *, roughly: bool = False) -> bool:
    """Whether tables are interpolated for a matrix of so many weights."""
    return hardware.levels is None and weights * (_ROUGHLY if roughly else 1) >= _LARGE


def full_grid(hardware: Hardware, weights: int, fractions: Array, zoom: int) -> ShareGrid:
    """The whole range, or at `zoom` ≥ 1 shares near `fractions`, for a design of `weights`."""
    if zoom:
        factors = np.exp(np.linspace(-1, 1, _NARROW) * _reach(zoom))
        nodes = np.clip(np.delete(factors, _NARROW // 2)[:, None] * fractions, LEAST_FRACTION, 1.0)
    else:
        least, count = _least(fractions), _WIDE
        if hardware.levels is not None:
            # Under half a level a column rounds to nothing. Above, its error has narrow valleys.
            least = np.maximum(least, 0.998 * _first_threshold(hardware))
            count = min(max(_LEVELS_WORK // weights, 2 * _WIDE), 400)
        nodes = least ** np.linspace(1, 0, count)[:, None]
    return ShareGrid(nodes, nodes)


def sparse_grid(fractions: Array, zoom: int) -> ShareGrid:
    """As `full_grid`, but interpolated from few nodes, where `is_smooth` allows it."""
    if zoom:
        width, count = 2 * _reach(zoom), 5 if zoom < 3 else 3
        top = np.clip(fractions * np.exp(width / 2), LEAST_FRACTION * np.exp(width), 1.0)
    else:
        width, top = -float(np.log(_least(fractions).min())), np.ones_like(fractions)
        count = int(np.ceil(width / _GAP)) + 1
    nodes, entries, blend = interpolation(width, count, _WIDE if zoom else 4 * count - 3)
    return ShareGrid(np.outer(entries, top), np.outer(nodes, top), blend)


def sparse_error(zoom: int) -> float:
    """About the most by which a sparse grid's figures are off, as a share of their spread."""
    return min(_reach(zoom) ** 2 / 4 + 4e-6, 1e-4) if zoom else 0.0


@lru_cache(maxsize=64)
def interpolation(width: float, count: int, entries: int) -> tuple[Array, Array, Array]:
    """`count` nodes and `entries` points from exp(−width) to 1, and the weights between them.

    Each point takes its five nearest nodes, which is exact for the powers −2 to 2 of the scale.
    Those are all that the paper's error and power have.
    """
    nodes, points = (np.exp(np.linspace(-width, 0, size)) for size in (count, entries))
    blend, size = np.zeros((entries, count)), min(count, 5)
    firsts = np.rint(np.linspace(0, count - 1, entries)).astype(int) - size // 2
    rows, near = np.arange(entries), np.clip(firsts, 0, count - size) + np.arange(size)[:, None]
    for at, own in enumerate(near):
        others = nodes[np.delete(near, at, axis=0)]
        lagrange = np.prod((points - others) / (nodes[own] - others), axis=0)
        blend[rows, own] = lagrange * (nodes[own] / points) ** (size // 2)
    return nodes, points, blend


def _reach(zoom: int) -> float:
    """How far ln(scale) may move at this zoom."""
    return 0.25 / 3.0 ** (zoom - 1)


def _least(fractions: Array) -> Array:
    return np.asarray(np.clip(fractions / 8, LEAST_FRACTION, 2e-3))


def _first_threshold(hardware: Hardware) -> float:
    """The share of the range at which a device first rounds to its second level."""
    levels = hardware.levels
    if not isinstance(levels, tuple):
        return 0.5 / ((levels or 2) - 1)
    return ((levels[0] + levels[1]) / 2 - hardware.g_min) / (hardware.g_max - hardware.g_min)
