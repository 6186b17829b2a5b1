"""The column scales of least power for an NMSE of a network's outputs.

Given the gradients, error and power are both sums over columns. That is the paper's P1 with a
weight on each device: at one Lagrange multiplier, each column finds its own best scale.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xbarmc.simulator._base import (
    Array,
    InputError,
    Progress,
    Result,
    option,
    peak,
    quantity,
    single_threaded_blas,
)
from xbarmc.simulator._model import Hardware, Stage, is_resistive, scaled_stage
from xbarmc.simulator._network import Crossbar, Network, NetworkDesign, map_network, torch_threads

from .._optimizer import (
    built_on,
    cancelling_signs,
    centring_offset,
    check_nmse,
    condense,
    may_centre_on,
    second_moments,
)
from .._theory import Voltages, power_is_free
from ._first_order import (
    LayerColumns,
    MeanChip,
    check_has_theory,
    checked_signal,
    energies,
    sample_notes,
)
from ._sensitivity import THEORY_WORK, Sample, Sources, input_volts, sensitivities

NETWORK_SCHEMES = ("baseline", "tuned")

_SHARES = np.geomspace(1e-3, 1, 41)
"""The shares of the conductance range that are tried. No one could program less."""
_KNOT_STEP = 4
"""Where the curves are smooth, they are worked out at every fourth share and interpolated."""
_DORMANT = 0.01
"""This share of its layer's mean sensitivity is added to each column's. A column whose ReLU is off
for all calibration inputs has no gradient, and yet enough noise would switch it on."""
_BUDGETS = (4, 2, 1, 0.7, 0.4, 0.2, 0.1, 0.03, 0)
"""The multiples of the NMSE limit that are tried in turn, until the theory keeps to the limit."""
_HALVINGS = 40


@dataclass(frozen=True, eq=False, repr=False)
class NetworkOptimum(Result):
    """The `design` of least power within `limit` on the calibration inputs, by first-order theory.

    If none is `feasible`, it is the most accurate that was found. `power` is the watts of
    memristors and TIAs, summed over the reads of an inference. `uniform_power` is the same where
    every column has one conductance range and nothing is centred, if that can meet the limit.
    """

    scheme: str
    limit: float
    feasible: bool
    nmse: float
    power: float
    uniform_power: float | None
    notes: tuple[str, ...]
    design: NetworkDesign = field(repr=False)

    @property
    def saving(self) -> float | None:
        """How many times less power it takes than one range for the whole network."""
        return self.uniform_power / self.power if self.uniform_power and self.feasible else None

    def to_dict(self) -> dict[str, Any]:
        """The optimum as plain data."""
        return super().to_dict() | {"saving": self.saving}

    def _summary(self) -> str:
        if not self.feasible:
            return (
                f"infeasible: the least NMSE found is {quantity(self.nmse)}, above {self.limit:g}"
            )
        return f"{self.scheme}: {quantity(self.power, 'W')} at NMSE {quantity(self.nmse)}"

    def _lines(self) -> list[str]:
        text = f"{self._summary()}, by theory on the calibration inputs"
        if self.saving is not None:
            text += f"; {self.saving:.3g}× less than with one conductance range"
        return [text, *(f"note: {note}" for note in self.notes)]


def optimize_network(
    network: Network,
    hardware: Hardware | None = None,
    *,
    nmse: float,
    scheme: str = "baseline",
    peak_voltage: float | None = None,
    per_layer: Mapping[str, Hardware] | None = None,
    threads: int | None = None,
) -> NetworkOptimum:
    """The least power for an `nmse` of the outputs, on the network's calibration inputs.

    `"baseline"` chooses each column's scale. `"tuned"` also centres each word line's inputs and
    picks its sign. The theory is approximate: `validation.evaluate_network` also simulates it.
    `hardware`, `peak_voltage` and `per_layer` are as in `simulator.map_network`.
    """
    limit = check_nmse(nmse)
    plain = map_network(network, hardware, peak_voltage=peak_voltage, per_layer=per_layer)
    with torch_threads(threads), single_threaded_blas():
        return NetworkOptimizer(plain, scheme).within(limit)


def with_scheme(design: NetworkDesign, scheme: str) -> NetworkDesign:
    """`design` with the digital steps of a scheme, and the signs that suit its present scales."""
    if scheme not in NETWORK_SCHEMES:
        raise InputError(f"a network's scheme is {' or '.join(NETWORK_SCHEMES)}, not {scheme!r}")
    if scheme == "baseline":
        return design
    blocks: dict[str, list[Crossbar]] = {name: [] for name in design.blocks}
    for name, designs in design.designs.items():
        may_centre = may_centre_on(designs[0].hardware)
        layer, scale = design.network.layers[name], np.float64(designs[0].input_scale)
        means = [centring_offset(rows * scale) if may_centre else None for rows in layer.typical]
        for group, (old, offset) in enumerate(zip(designs, means, strict=True)):
            volts, extremes = layer.typical[group] * scale, layer.peaks[group] * scale
            if any(mean is not None for mean in means):
                top = peak(layer.peaks) * scale
                low, high = extremes.max(axis=0) - top, extremes.min(axis=0) + top
                offset = np.clip(volts[0] * 0 if offset is None else offset, low, high)
                volts = volts - offset
            kappa = old.stages[0].kappa
            signs = cancelling_signs(old.matrix, second_moments(volts), old.hardware, kappa)
            stages = [Stage(signs[:, None] * old.matrix, kappa)]
            new = replace(old, stages=stages, scheme=scheme, input_offset=offset, input_signs=signs)
            new = built_on(replace(new, ranges=None), new.hardware)
            blocks[name].append(Crossbar.calibrated(new, layer, group))
    return replace(design, blocks=blocks, scheme=scheme)


class NetworkOptimizer:
    """Answers any number of limits from one set of gradients. `plain` is from `map_network`."""

    def __init__(self, plain: NetworkDesign, scheme: str) -> None:
        if any(map(power_is_free, plain.all_hardware)):
            raise InputError(
                "this noise vanishes at g_min = 0, so lower conductances cost no accuracy and "
                f"there is no least power; state {option('g_min')} or {option('tia_noise')}"
            )
        start = with_scheme(plain, scheme)
        check_has_theory(plain)
        for effect in ("variation", "nonlinearity"):
            if any(getattr(hardware, effect) for hardware in plain.all_hardware):
                raise InputError(
                    f"the optimiser of networks does not cover {option(effect)}; optimise without "
                    "it, and then simulate that design with it"
                )
        self._plain = _Columns(plain)
        self._own = self._plain if start is plain else _Columns(start, self._plain)

    def within(self, limit: float) -> NetworkOptimum:
        """The design of least power at an NMSE of at most `limit`."""
        own, plain = self._own, self._plain
        if own is not plain:  # The best signs depend on the scales, so they are chosen again.
            design = own.scaled(own.cheapest(limit))
            own = _Columns(with_scheme(design, design.scheme), own)
        best, uniform = own.search(own.cheapest, limit), plain.search(plain.uniform, limit)
        if best.design.scheme == "baseline":
            best = min(best, uniform, key=lambda found: found.rank(limit))
        notes = [f"to choose the scales, {note}" for note in sample_notes(best.design, own.sample)]
        if any(map(is_resistive, best.design.all_hardware)):
            notes.append("the scales are chosen, and this power is worked out, as for ideal wires")
        if best.design.scheme == "tuned":
            notes.append(
                "the chip needs word-line drivers of both signs, and for centring a digital "
                "addition on each word line and each column, whose power is not in this figure"
            )
        return NetworkOptimum(
            scheme=best.design.scheme,
            limit=limit,
            feasible=best.nmse <= limit,
            nmse=best.nmse,
            power=best.power,
            uniform_power=uniform.power if uniform.nmse <= limit else None,
            notes=tuple(notes),
            design=best.design,
        )


class _Found(NamedTuple):
    design: NetworkDesign
    nmse: float
    power: float

    def rank(self, limit: float) -> tuple[float, float]:
        return max(self.nmse, limit), self.power


class _Columns:
    """The NMSE and the power of every column of a network at each of `_SHARES`.

    It reuses what it can of an `earlier` table of the same network. Gradients stay within a scheme,
    whose designs have the same voltages but for their signs.
    """

    def __init__(self, design: NetworkDesign, earlier: "_Columns | None" = None) -> None:
        network = design.network
        self._design = design
        self.sample = Sample.within(THEORY_WORK, network, network.calibration)
        self._batches = list(self.sample.inputs.batches(network.batch_size))
        self._exact: list[Array] = (
            earlier._exact if earlier else list(map(network.reference, self._batches))
        )
        self._signal = checked_signal(np.concatenate(list(map(energies, self._exact))).mean())
        self._ragged = any(own.levels is not None for own in design.all_hardware)
        self._found: dict[str, Sources] = (
            earlier._found
            if earlier and earlier._design.scheme == design.scheme
            else sensitivities(design, self.sample, lambda _, call: call.plain())
        )
        self._drives = {
            (name, group): _drive(block, network.layers[name].sample[group])
            for name, blocks in design.blocks.items()
            for group, block in enumerate(blocks)
        }
        curves, weights = [], sum(layer.size for layer in network.layers.values())
        with Progress(weights, "weights", advice="a run without the optimiser takes less") as bar:
            for name, group in self._drives:
                curves.append(self._curves(name, group))
                bar.advance(design.blocks[name][group].design.matrix.size)
        self._errors, self._cautious, self._power = np.concatenate(curves, axis=2)

    def cheapest(self, budget: float) -> Array:
        """Each column's share of the range, for the least power at this NMSE by the tables."""
        power, errors = self._power, self._cautious
        columns, scale = np.arange(power.shape[1]), power[-1].sum() / (errors[-1].sum() or 1.0)

        def places(log_multiplier: float) -> Array:
            """Where in `_SHARES` each cost is least, by a parabola through its best three."""
            cost = power + scale * np.exp(log_multiplier) * errors
            best = cost.argmin(axis=0)
            middle = np.clip(best, 1, len(cost) - 2)
            below, at, above = (cost[middle + step, columns] for step in (-1, 0, 1))
            bend = below - 2 * at + above
            if self._ragged:  # Rounding makes the curves ragged.
                return np.asarray(best, float)
            vertex = middle + (below - above) / np.where(bend > 0, 2 * bend, np.inf)
            return np.asarray(np.clip(np.where(bend > 0, vertex, best), 0, len(cost) - 1))

        return self._just_within(budget, places, -40.0, 40.0)

    def uniform(self, budget: float) -> Array:
        """The least share that keeps to this NMSE if all columns have the same."""
        most = float(self._errors.sum(axis=1).argmin())
        return self._just_within(budget, lambda x: np.full(self._power.shape[1], x), 0.0, most)

    def scaled(self, shares: Array) -> NetworkDesign:
        """The design with each column at its share of the range."""
        blocks: dict[str, list[Crossbar]] = {name: [] for name in self._design.blocks}
        for name, group in self._drives:
            block = self._design.blocks[name][group]
            own, shares = np.split(shares, [block.stage.width])
            blocks[name].append(_at_share(block, own))
        return replace(self._design, blocks=blocks)

    def search(self, shares_for: Callable[[float], Array], limit: float) -> _Found:
        """The cheapest design of `shares_for(budget)` that the whole theory finds within `limit`.

        The tables only estimate the mean chip's error, so the budget need not equal the limit.
        """
        from scipy.optimize import brentq

        tried: dict[float, float] = {}
        best: list[_Found] = []  # Only one design is kept, since each is as large as the network.

        def excess(factor: float) -> float:
            """How far the NMSE is above its aim, which is just under the limit, or 0 if near it."""
            if factor not in tried:
                found = self._judged(self.scaled(shares_for(factor * limit)))
                best[:] = [min([*best, found], key=lambda each: each.rank(limit))]
                tried[factor] = found.nmse / limit - (1 - 1e-4)
            return tried[factor] if abs(tried[factor]) >= 1e-4 else 0.0

        for looser, factor in zip((None, *_BUDGETS), _BUDGETS, strict=False):
            if excess(factor) <= 0:
                if looser is not None:
                    brentq(excess, factor, looser, xtol=1e-4, maxiter=8, disp=False)
                break
        return best[0]

    def _judged(self, design: NetworkDesign) -> _Found:
        network, chip, error, power = design.network, MeanChip(design), 0.0, 0.0
        for (name, group), drive in self._drives.items():
            for model in LayerColumns.blocks(design.blocks[name][group].stage):
                error += model.noise(self._found[name].of_columns(group, model.columns)).sum()
                power += network.layers[name].reads * model.power(drive).sum()
        for batch, exact in () if chip.is_exact else zip(self._batches, self._exact, strict=True):
            outputs = network.forward(batch, chip).numpy()
            error += energies(outputs - exact).sum() / len(self.sample.inputs)
        return _Found(design, float(error / self._signal), float(power))

    def _curves(self, name: str, group: int) -> Array:
        """(NMSE, the same with a floor under the gradients, power) × shares × columns."""
        from scipy.interpolate import PchipInterpolator

        block, reads = self._design.blocks[name][group], self._design.network.layers[name].reads
        found, knots = self._found[name], _SHARES[:: 1 if self._ragged else _KNOT_STEP]
        floors = [_DORMANT * x.mean(axis=(0, -1), keepdims=True, dtype=float)[0] for x in found]
        points = np.zeros((3, len(knots), block.stage.width))
        for index, share in enumerate(knots):
            for model in LayerColumns.blocks(_at_share(block, share).stage):
                own = found.of_columns(group, model.columns)
                raised = Sources(*(part + floor for part, floor in zip(own, floors, strict=True)))
                errors = [(model.noise(x) + model.bias(x)) / self._signal for x in (own, raised)]
                power = reads * model.power(self._drives[name, group])
                points[:, index, model.columns] = [*errors, power]
        if self._ragged:
            return points
        logs = PchipInterpolator(np.log(knots), np.log(points + 1e-300), axis=1)(np.log(_SHARES))
        return np.asarray(np.exp(logs) * points.any(axis=1, keepdims=True))

    def _just_within(
        self, budget: float, places: Callable[[float], Array], low: float, high: float
    ) -> Array:
        """The shares at the least argument of `places` that keeps to the budget, or at `high`.

        `places` gives each column a fractional index into `_SHARES`.
        """
        logs, columns = np.log(self._errors + 1e-300), np.arange(self._errors.shape[1])
        step = (high - low) / 2**_HALVINGS

        def within(steps: int) -> bool:
            place = places(low + steps * step)
            below = np.minimum(place.astype(np.intp), len(logs) - 2)
            first, second = logs[below, columns], logs[below + 1, columns]
            return bool(np.exp(first + (place - below) * (second - first)).sum() <= budget)

        least = low + step * bisect_left(range(2**_HALVINGS), True, 1, key=within)
        return np.asarray(_SHARES[0] ** (1 - places(least) / (len(_SHARES) - 1)))


def _drive(block: Crossbar, rows: Array) -> Voltages:
    """Voltages with the power of one product's reads, as a mean over the layer's input `rows`."""
    reads = block.readout.reads(input_volts(block, rows.astype(np.float64)))
    condensed = [np.sqrt(read.duration) * condense(read.volts) for read in reads]
    return Voltages(np.vstack(condensed), np.zeros(rows.shape[1]))


def _at_share(block: Crossbar, share: Array | float) -> Crossbar:
    design = block.design
    return block.rescaled(scaled_stage(design.matrix, design.hardware).kappa * share)
