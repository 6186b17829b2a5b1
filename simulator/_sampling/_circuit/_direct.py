"""Reduces a pair of arrays with wires to the conductances between their sources and their TIAs.

Those give the currents and the power of any number of rows. Nodes are removed by the star-mesh
transform: a node with conductances c to its neighbours becomes cᵢ·cⱼ / Σc between each two of them.
That subtracts nothing, so no digits are lost however much better the wires conduct than the
devices. Every Σc is positive exactly if the circuit is stable.

The order is that of nested dissection. An array is halved again and again; each block keeps only
the nodes on its edges, and joining two blocks removes the nodes that they share. A square of side
n takes about 15·n³ products, where one word line after another would take n⁴.

Each conductance carries its derivative with respect to a factor on all the devices. The circuit
takes the voltages of least power, so that derivative of the whole power is the devices' power.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from ..._base import Array
from .._vectors import (
    LANES,
    Emitter,
    Lanes,
    Pointer,
    Vector,
    at,
    fma,
    inline,
    kernel,
    load,
    primitive,
    sqrt,
    start,
    store,
)
from ._doubles import WIDTH, doubles, get, put

Indices = NDArray[np.int32]

MOST_TERMINALS = 2560
"""Word lines and columns together. Memory goes as their square, and is then some 300 MB."""

_SHORT = 1e-30
"""Stands in for a resistance of 0, in units of 1 / g_max. It is far below the rounding."""

_LEAF_DEVICES = 4
_DRAWS_AT_ONCE = 1 << 24
"""The work between two looks for Ctrl-C. The last joins of a large array take longer."""


# An entry holds one conductance of the + and of the − array, and then their two derivatives.
# A band is the entries of four rows in one column, and fills a vector of LANES.

_BAND = LANES // WIDTH


def _shuffled(call: Emitter, lanes: Iterable[int]) -> Lanes:
    """Emit the choice of `lanes` from the argument, which is followed by zeros."""
    chosen, vector = list(lanes), call.values[0]
    mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
    return call.builder.shuffle_vector(vector, vector.type(None), mask)


def _emit_sum(call: Emitter) -> Lanes:
    entries = (_shuffled(call, range(lane, lane + WIDTH)) for lane in range(0, LANES, WIDTH))
    return reduce(call.builder.fadd, entries)


@primitive(lambda call: _shuffled(call, (lane & ~2 for lane in range(call.result.count))))
def _values(a: Lanes) -> Lanes:
    """The values, in their own lanes and in those of the derivatives."""
    return a[np.arange(len(a)) & ~2]


@primitive(lambda call: _shuffled(call, (WIDTH, WIDTH, 0, 1)))
def _raised(entry: Lanes) -> Lanes:
    """An entry's values in the lanes of its derivatives, and 0 in their own."""
    return np.array([0, 0, entry[0], entry[1]])


@primitive(lambda call: _shuffled(call, [*range(WIDTH)] * _BAND), lambda a: Vector(a.dtype))
def _repeated(entry: Lanes) -> Lanes:
    """The band that has this entry in every row."""
    return np.tile(entry, _BAND)


@primitive(_emit_sum, lambda a: Vector(a.dtype, WIDTH))
def _sum(band: Lanes) -> Lanes:
    """The sum of a band's entries."""
    return band.reshape(_BAND, WIDTH).sum(axis=0)


@inline
def _times(entry: Lanes, band: Lanes) -> Lanes:
    """entry·band, by the product rule."""
    return fma(_repeated(entry), _values(band), _repeated(_raised(entry)) * band)


@inline
def _add_product(entry: Lanes, band: Lanes, total: Lanes) -> Lanes:
    """total + entry·band. It takes fewer instructions than with `_times`, but each must wait."""
    return fma(_repeated(entry), _values(band), fma(_repeated(_raised(entry)), band, total))


@inline
def _inverse_root(a: Lanes) -> Lanes:
    """1 / √a, whose derivative is −a′ / 2a times as much."""
    value = _values(a)
    return fma(a, -0.5, (value - _raised(a)) * 1.5) / value / sqrt(value)


class Dissection(NamedTuple):
    """The steps that reduce any array of one shape. Places in memory count in entries.

    A step builds a block's front: a panel with the conductances from each of its nodes to those
    that are to be removed, and then the mesh between the nodes that stay. Its two halves' fronts
    follow it in memory. For a smallest block, the three branches of each crossing do.
    """

    steps: Indices
    """For each block, after its halves: its kind, its front's place, and its first device."""
    kinds: Indices
    """For each kind: the nodes removed and kept, the front's size, the range of its `moves`, and
    the lines and columns of devices that it takes in itself."""
    moves: Indices
    """Pairs of places from the start of a front: a conductance, and the entry that it adds to."""
    size: int
    """The entries of working memory."""


_LATER_ROWS = np.repeat([0.0, 1.0], LANES)
"""A band read from this is 0 in its first rows, and 1 in the rest."""


@inline
def _factor(panel: Pointer, removed: int, bands: int, scratch: Pointer) -> bool:
    """Remove each node from the panel's later columns, and divide its own column by √Σc.

    Returns whether every Σc was positive.
    """
    for node in range(removed):
        first, row = node // _BAND, node % _BAND
        own = at(panel, first * removed * LANES + row * WIDTH)
        total = _repeated(doubles(0.0))
        counted = load(at(start(_LATER_ROWS), (_BAND - 1 - row) * WIDTH), 0)
        for band in range(first * removed, bands * removed, removed):
            column = load(panel, band + node)
            for earlier in range(node):
                column = column + _times(get(own, earlier * _BAND), load(panel, band + earlier))
            column, counted = column * counted, _repeated(doubles(1.0))
            store(panel, band + node, column)
            total = total + column
        put(scratch, 0, _sum(total))
        if not (scratch[0] > 0 and scratch[1] > 0):
            return False
        scale = _inverse_root(_sum(total))
        for band in range(first * removed, bands * removed, removed):
            store(panel, band + node, _times(scale, load(panel, band + node)))
    return True


@inline
def _add_mesh(panel: Pointer, mesh: Pointer, removed: int, bands: int) -> None:
    """Add the products of the kept nodes' rows of a factored panel to their mesh."""
    for band in range(bands):
        rows = at(panel, band * removed * LANES)
        for other in range(band + 1):
            columns = at(panel, other * removed * LANES)
            c0, c1, c2, c3 = load(mesh, 0), load(mesh, 1), load(mesh, 2), load(mesh, 3)
            for node in range(removed):
                a = load(rows, node)
                c0 = _add_product(get(columns, node * _BAND), a, c0)
                c1 = _add_product(get(columns, node * _BAND + 1), a, c1)
                c2 = _add_product(get(columns, node * _BAND + 2), a, c2)
                c3 = _add_product(get(columns, node * _BAND + 3), a, c3)
            store(mesh, 0, c0)
            store(mesh, 1, c1)
            store(mesh, 2, c2)
            store(mesh, 3, c3)
            mesh = at(mesh, _BAND * LANES)


def _place_in_mesh(row: Any, column: Any) -> Any:
    """A mesh is a lower triangle. Like a panel, it is stored band by band, from left to right."""
    band = row // _BAND
    return (band * (band + 1) // 2 * _BAND + column) * _BAND + row % _BAND


_mesh_entry = inline(_place_in_mesh)


class Reduced(NamedTuple):
    """Pairs of arrays as their sources and TIAs see them."""

    transfer: Array
    """Each TIA's current for a unit voltage on each word line: pairs × (+, −) × lines × columns."""
    forms: Array
    """Voltages x cause the power x·form·x: pairs × (memristor, wire) × lines × lines."""


@kernel
def _reduce(
    plan: Dissection, first: int, last: int, g: Array, wires: Array, memory: Array, out: Reduced
) -> bool:
    """Take the steps from `first` to `last` on each pair of `g`. Returns whether all are stable."""
    pairs, _, lines, columns = g.shape
    moves = start(plan.moves)
    for pair in range(pairs):
        for step in range(first, last):
            kind, front = plan.steps[step, 0], at(start(memory), plan.steps[step, 1] * WIDTH)
            removed, kept, size = plan.kinds[kind, 0], plan.kinds[kind, 1], plan.kinds[kind, 2]
            branches, height, width = (
                at(front, size * WIDTH), plan.kinds[kind, 5], plan.kinds[kind, 6]
            )  # fmt: skip
            top, left = divmod(plan.steps[step, 2], columns)
            for j in range(top, top + height):
                for k in range(left, left + width):
                    put(branches, 0, get(start(wires), 0 if k else 2))
                    put(branches, 1, get(start(wires), 1))
                    for lane in range(WIDTH):
                        branches[2 * WIDTH + lane] = g[pair, lane % 2, j, k]
                    branches = at(branches, 3 * WIDTH)
            for band in range(size // _BAND):
                store(front, band, 0.0)
            for move in range(plan.kinds[kind, 3], plan.kinds[kind, 4]):
                source, target = moves[2 * move], moves[2 * move + 1]
                put(front, target, get(front, target) + get(front, source))
            above, below = (removed + _BAND - 1) // _BAND, (kept + _BAND - 1) // _BAND
            if not _factor(front, removed, above + below, at(front, size * WIDTH)):
                return False
            mesh = at(front, (above + below) * removed * LANES)
            _add_mesh(at(front, above * removed * LANES), mesh, removed, below)
            if step == len(plan.steps) - 1:
                _read_off(mesh, lines, columns, pair, out)
    return True


@inline
def _read_off(mesh: Pointer, lines: int, columns: int, pair: int, out: Reduced) -> None:
    """Fill in `out` from the whole array's mesh. The forms, 0 at first, are lower triangles."""
    transfer, forms = out
    for node in range(lines + columns):
        own_devices = own_wires = 0.0
        for j in range(min(node, lines)):
            c = at(mesh, _mesh_entry(node, j) * WIDTH)
            devices = c[2] + c[3]
            wires = c[0] + c[1] - devices
            forms[pair, 0, j, j] += devices
            forms[pair, 1, j, j] += wires
            if node < lines:
                forms[pair, 0, node, j], forms[pair, 1, node, j] = -2 * devices, -2 * wires
                own_devices, own_wires = own_devices + devices, own_wires + wires
            else:
                transfer[pair, 0, j, node - lines], transfer[pair, 1, j, node - lines] = c[0], c[1]
        if node < lines:
            forms[pair, 0, node, node], forms[pair, 1, node, node] = own_devices, own_wires


class _Block(NamedTuple):
    """A rectangle of crossings. Lines end open at the top and on the right of the array."""

    lines: int
    columns: int
    open_top: bool
    open_right: bool

    def halves(self) -> list[tuple["_Block", int, int]]:
        """Each half with its first line and column. A smallest block has none."""
        lines, columns, top, right = self
        if lines * columns <= _LEAF_DEVICES:
            return []
        side = max(lines, columns)
        cut = side // 2 if side < 4 else (side + 2) // 4 * 2
        if lines >= columns:
            upper, lower = (cut, columns, top, right), (lines - cut, columns, False, right)
            return [(_Block(*upper), 0, 0), (_Block(*lower), cut, 0)]
        near, far = (lines, cut, top, False), (lines, columns - cut, top, right)
        return [(_Block(*near), 0, 0), (_Block(*far), 0, cut)]

    def edge(self, top: int = 0, left: int = 0) -> list[tuple[str, int, int]]:
        """The nodes that it keeps, if it starts at that crossing: sources first, and then TIAs.

        The word node (j, k) is before the segment that leads to crossing (j, k), and the bit node
        (j, k) is at that crossing.
        """
        lines, columns = range(top, top + self.lines), range(left, left + self.columns)
        nodes = [("word", j, left) for j in lines] + [("bit", lines.stop, k) for k in columns]
        nodes += [] if self.open_right else [("word", j, columns.stop) for j in lines]
        return nodes + ([] if self.open_top else [("bit", top, k) for k in columns])

    def branches(self) -> list[tuple[str, int, int]]:
        """The two ends of each crossing's word segment, bit segment and device, in turn."""
        nodes = []
        for j, k in np.ndindex(self.lines, self.columns):
            word, bit = ("word", j, k + 1), ("bit", j, k)
            nodes += [("word", j, k), word, bit, ("bit", j + 1, k), word, bit]
        return nodes


class _Kind(NamedTuple):
    """A block as its parent needs it. `steps` count from its own front and first device."""

    steps: Indices
    mesh: int
    size: int
    reach: int
    """The memory that it needs, with that of its halves."""


def _padded(rows: int) -> int:
    """So many rows in whole bands."""
    return -(-rows // _BAND) * _BAND


@lru_cache(maxsize=16)
def _dissect(lines: int, columns: int) -> Dissection:
    kinds: list[tuple[int, ...]] = []
    moves: list[Indices] = []
    known: dict[_Block, _Kind] = {}

    def plan(block: _Block) -> _Kind:
        if block in known:
            return known[block]
        halves, kept = block.halves(), block.edge()
        groups = [half.edge(top, left) for half, top, left in halves] or [block.branches()]
        removed = sorted({node for group in groups for node in group} - set(kept))
        gone, above, below = len(removed), _padded(len(removed)), _padded(len(kept))
        order = {node: row for row, node in [*enumerate(removed), *enumerate(kept, above)]}
        mesh = (above + below) * gone
        size = free = reach = mesh + _place_in_mesh(below, 0)
        steps, links = [], []
        for (half, top, left), group in zip(halves, groups, strict=False):
            kind, index = plan(half), np.array([order[node] for node in group], np.int32)
            steps.append(kind.steps + np.array([0, free, top * columns + left], np.int32))
            row, column = np.tril_indices(len(group), -1)
            sources = free + kind.mesh + _place_in_mesh(row, column)
            links.append(np.array([sources, index[row], index[column]], np.int32))
            free, reach = free + kind.size, max(reach, free + kind.reach)
        if not halves:
            ends = np.array([order[node] for node in groups[0]]).reshape(-1, 2)
            links, reach = [np.array([size + np.arange(len(ends)), *ends.T])], size + len(ends)
        sources, one, other = np.hstack(links)
        high, low = np.maximum(one, other), np.minimum(one, other)
        in_panel = (high // _BAND * gone + low) * _BAND + high % _BAND
        targets = np.where(low < gone, in_panel, mesh + _place_in_mesh(high - above, low - above))
        first, devices = sum(map(len, moves)), (0, 0) if halves else block[:2]
        in_order = np.argsort(targets, kind="stable")  # which is kinder to the cache
        moves.append(np.column_stack([sources, targets])[in_order].astype(np.int32))
        steps.append(np.array([[len(kinds), 0, 0]], np.int32))
        kinds.append((gone, len(kept), size, first, first + len(sources), *devices))
        known[block] = _Kind(np.vstack(steps), mesh, size, reach)
        return known[block]

    whole = plan(_Block(lines, columns, True, True))
    return Dissection(whole.steps, np.array(kinds, np.int32), np.vstack(moves), whole.reach)


def direct_cost(lines: int, columns: int) -> float:
    """The work of reducing one pair, in units of one random draw."""
    short, long = sorted((lines, columns))
    return 10_000 + lines * columns * (420 + 18 * short + 2 * long) + 17 * long**2


def reduce_pairs(
    g: Array, r_word: float, r_bit: float, r_driver: float, check: Callable[[], None]
) -> Reduced | None:
    """Reduce the conductances `g`, pairs × (+, −) × lines × columns. None if any is unstable.

    Conductances count in units of g_max, and resistances in its inverse. `check` is called often.
    """
    pairs, _, lines, columns = g.shape
    plan, wires = _dissect(lines, columns), np.zeros((3, WIDTH))
    wires[:, :2] = 1 / np.maximum([[r_word], [r_bit], [r_word + r_driver]], _SHORT)
    out = Reduced(np.empty(g.shape), np.zeros((pairs, 2, lines, lines)))
    memory = np.empty(plan.size * WIDTH + 8)
    memory = memory[-memory.ctypes.data % 64 // 8 :]  # No band then straddles a cache line.
    # Pairs share the memory, so only a single one can be stopped part way.
    turns = 1 + int(direct_cost(lines, columns)) // _DRAWS_AT_ONCE if pairs == 1 else 1
    for first, last in pairwise(np.linspace(0, len(plan.steps), turns + 1).astype(int).tolist()):
        check()
        if not _reduce(plan, first, last, g, wires, memory, out):
            return None
    return out
