"""The column scales of least power for an NMSE of a network's outputs.

Given the gradients, error and power are both sums over columns. That is the paper's P1 with a
weight on each device: at one Lagrange multiplier, each column finds its own best scale.

Gradients tell nothing of a unit that is off or saturated until noise wakes it. So a guard bounds
each column's noise, and every result is probed with noise of full size. Where the probes and the
gradients differ, the probes judge, and the guard is tightened for as long as that saves power.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xbarmc.simulator._base import Array, InputError, Progress, Result, option, peak, quantity
from xbarmc.simulator._model import Stage, is_resistive, scaled_stage
from xbarmc.simulator._network import Crossbar, NetworkDesign

from .._optimizer import (
    built_on,
    cancelling_signs,
    centring_offset,
    condense,
    may_centre_on,
    second_moments,
)
from .._theory import Voltages, power_is_free
from ._first_order import checked_signal, sample_notes
from ._mean_chip import LayerColumns, MeanChip, check_has_theory, variances_of
from ._probes import DriveMeter, ProbeErrors, Probes, energies, paired_errors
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
_GUARDS = tuple(6.0**-step for step in range(6))
"""The bounds that are tried in turn on the variance of a column's outputs, over the mean square of
all its layer's outputs."""
_TRUSTED, _NEAR = 1.05, 1.2
"""If the probes are within the first factor of the gradients, those stand. If they are no more than
the second above them, the guard does."""
_PROBE_WORK, _PROBES = THEORY_WORK / 24, (4, 12)
_PROBED_AIM = 0.02
"""A search by probes ends this near its aim, which is as far under the limit."""
_HALVINGS = 40


@dataclass(frozen=True, eq=False, repr=False)
class NetworkOptimum(Result):
    """The `design` of least power within `limit` on the calibration inputs, by theory.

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

    def to_confirm(self) -> NetworkDesign:
        """The design, with those calibration inputs on which the limit is to be confirmed."""
        return self.design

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


def check_optimisable(plain: NetworkDesign) -> None:
    """Refuse hardware that has no optimum, or that the tables do not cover."""
    if any(map(power_is_free, plain.all_hardware)):
        raise InputError(
            "this noise vanishes at g_min = 0, so lower conductances cost no accuracy and "
            f"there is no least power; state {option('g_min')} or {option('tia_noise')}"
        )
    check_has_theory(plain)
    for effect in ("variation", "nonlinearity"):
        if any(getattr(hardware, effect) for hardware in plain.all_hardware):
            raise InputError(
                f"the optimiser of networks does not cover {option(effect)}; optimise without "
                "it, and then simulate that design with it"
            )


class NetworkOptimizer:
    """Answers any number of limits from one set of gradients. `plain` is from `map_network`."""

    def __init__(self, plain: NetworkDesign, scheme: str) -> None:
        check_optimisable(plain)
        start = with_scheme(plain, scheme)
        self._plain = _Columns(plain)
        self._own = self._plain if start is plain else _Columns(start, self._plain)

    def within(self, limit: float) -> NetworkOptimum:
        """The design of least power at an NMSE of at most `limit`."""
        own, plain = self._own, self._plain
        if own is not plain:  # The best signs depend on the scales, so they are chosen again.
            design = own.scaled(own.shares(own.cheapest(_GUARDS[0]), limit))
            own = _Columns(with_scheme(design, design.scheme), own)
        best, uniform = own.least_power(limit), plain.search(plain.uniform(), limit)
        if best.design.scheme == "baseline" or uniform.nmse <= limit:
            best = min(best, uniform, key=lambda found: found.rank(limit))
        notes = [f"to choose the scales, {note}" for note in sample_notes(best.design, own.sample)]
        if not 1 / _NEAR <= best.nonlinearity <= _NEAR:
            notes.append(
                "the gradients do not tell this design's error, so it was found with probes of "
                "Gaussian noise, which are less precise"
            )
        if best.design.scheme != own.scheme:
            notes.append(f"no {own.scheme} design that was found beats one conductance range")
        if any(map(is_resistive, best.design.all_hardware)):
            notes.append("the scales are chosen, and this power is worked out, as for ideal wires")
        if best.design.scheme == "tuned":
            notes.append(
                "the chip needs word-line drivers of both signs, and for centring a digital "
                "addition on each word line and each column, whose power is not in this figure"
            )
        # The probes' caution must not count against the common range alone.
        common = min(uniform.power, uniform.unprobed or math.inf)
        common = max(common, best.power) if best.unprobed is None else uniform.power
        return NetworkOptimum(
            scheme=best.design.scheme,
            limit=limit,
            feasible=best.nmse <= limit,
            nmse=best.nmse,
            power=best.power,
            uniform_power=common if uniform.nmse <= limit else None,
            notes=tuple(notes),
            design=best.design,
        )


class _Path(NamedTuple):
    """Designs from the cheapest at `low` to the most accurate at `high`.

    `places` gives each column a fractional index into `_SHARES`.
    """

    places: Callable[[float], Array]
    low: float
    high: float


class _Found(NamedTuple):
    """A design, with each layer's `watts`.

    If it was probed, `nonlinearity` is the NMSE by probes over that by gradients, and `growth` the
    same for the power. `nmse` then has the probes' standard error added, to be on the safe side.
    """

    design: NetworkDesign
    nmse: float
    watts: dict[str, float]
    nonlinearity: float = 1.0
    growth: float = 1.0
    unprobed: float | None = None
    """If probes chose it, the power by gradients alone, or infinity if they are far off."""

    @property
    def power(self) -> float:
        return sum(self.watts.values())

    def rank(self, limit: float) -> tuple[float, float]:
        return max(self.nmse, limit), self.power


class _Columns:
    """The NMSE and the power of every column of a network at each of `_SHARES`.

    It reuses what it can of an `earlier` table of the same network. Gradients stay within a scheme,
    whose designs have the same voltages but for their signs.
    """

    def __init__(self, design: NetworkDesign, earlier: "_Columns | None" = None) -> None:
        network = design.network
        self._design, self.scheme = design, design.scheme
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
        self._blind = not all(found.columns.any() for found in self._found.values())
        """Whether a layer has no gradient at all."""
        curves, weights = [], sum(layer.size for layer in network.layers.values())
        with Progress(weights, "weights", advice="a run without the optimiser takes less") as bar:
            for name, group in self._drives:
                curves.append(self._curves(name, group))
                bar.advance(design.blocks[name][group].design.matrix.size)
        self._errors, self._cautious, self._power, self._noise = np.concatenate(curves, axis=2)

    def of_layer(self, name: str) -> list[Array]:
        """A layer's part of the tables: NMSE, the same with its floor, power, and guarded noise."""
        blocks = self._design.blocks
        own = np.concatenate(
            [np.full(x.stage.width, key == name) for key in blocks for x in blocks[key]]
        )
        return [x[:, own] for x in (self._errors, self._cautious, self._power, self._noise)]

    def least_power(self, limit: float) -> _Found:
        """The cheapest design within `limit`, under the guard that suits the network."""
        best = self.search(self.cheapest(_GUARDS[0]), limit)
        if max(best.nonlinearity, best.growth) <= _NEAR and not self._blind:
            return best
        for guard in _GUARDS[1:]:
            found = self.search(self.cheapest(guard), limit)
            if found.power > 1.05 * best.power and best.nmse <= limit:
                break
            best = min(best, found, key=lambda each: each.rank(limit))
        return best

    def cheapest(self, guard: float) -> _Path:
        """The designs of least power for their NMSE by the tables, with noise within `guard`."""
        power, errors = self._power, self._cautious
        allowed = guarded(self._noise, guard)
        lowest = allowed.argmax(axis=0)
        columns, scale = np.arange(power.shape[1]), power[-1].sum() / (errors[-1].sum() or 1.0)

        def places(log_multiplier: float) -> Array:
            """Where in `_SHARES` each cost is least, by a parabola through its best three."""
            cost = power + scale * np.exp(log_multiplier) * errors
            best = np.where(allowed, cost, np.inf).argmin(axis=0)
            middle = np.clip(best, 1, len(cost) - 2)
            below, at, above = (cost[middle + step, columns] for step in (-1, 0, 1))
            bend = below - 2 * at + above
            if self._ragged:  # Rounding makes the curves ragged.
                return np.asarray(best, float)
            vertex = middle + (below - above) / np.where(bend > 0, 2 * bend, np.inf)
            return np.asarray(np.clip(np.where(bend > 0, vertex, best), lowest, len(cost) - 1))

        return _Path(places, -40.0, 40.0)

    def uniform(self) -> _Path:
        """The designs in which all columns have the same share."""
        errors = self._errors.sum(axis=1)
        most = float((errors if errors.any() else self._noise.sum(axis=1)).argmin())
        return _Path(lambda x: np.full(self._power.shape[1], x), 0.0, most)

    def shares(self, path: _Path, budget: float) -> Array:
        """Each column's share of the range, for the least power at this NMSE by the tables."""
        return _shares_at(path.places(self._just_within(path, budget)))

    def scaled(self, shares: Array) -> NetworkDesign:
        """The design with each column at its share of the range."""
        blocks: dict[str, list[Crossbar]] = {name: [] for name in self._design.blocks}
        for name, group in self._drives:
            block = self._design.blocks[name][group]
            own, shares = np.split(shares, [block.stage.width])
            blocks[name].append(_at_share(block, own))
        return replace(self._design, blocks=blocks)

    def search(self, path: _Path, limit: float) -> _Found:
        """The cheapest design on `path` within `limit`: by gradients, or else by probes."""
        first = self._by_gradients(path, limit)
        probed = self._probed(first)
        trusted = 1 / _TRUSTED <= probed.nonlinearity <= _TRUSTED and probed.growth <= _NEAR
        if trusted and not self._blind:
            return first
        near = probed.nonlinearity <= _NEAR and first.nmse <= limit
        best = self._by_probes(path, limit, probed)
        return best._replace(unprobed=first.power if near else math.inf)

    def _by_probes(self, path: _Path, limit: float, best: _Found) -> _Found:
        """The search with probes as the judge. `best` is the gradients' choice, probed."""
        from scipy.optimize import brentq

        guess = self._just_within(path, limit / max(best.nonlinearity, 1e-9))
        tried: dict[float, float] = {}

        def excess(place: float) -> float:
            nonlocal best
            if place not in tried:
                found = self._probed(self._judged(self.scaled(_shares_at(path.places(place)))))
                best = min(best, found, key=lambda each: each.rank(limit))
                tried[place] = math.log(min(max(found.nmse / limit, 1e-9), 1e9)) + _PROBED_AIM
            return tried[place] if abs(tried[place]) > _PROBED_AIM else 0.0

        step, end = (0.25, path.high) if excess(guess) > 0 else (-0.25, path.low)
        while excess(guess) and guess != end:
            further = min(max(guess + step, path.low), path.high)
            if excess(further) * excess(guess) <= 0:
                brentq(excess, guess, further, xtol=0.01, maxiter=8, disp=False)
                break
            guess, step = further, 4 * step
        # Where noise raises the power, a more accurate design may take less.
        place = min((x for x in tried if tried[x] <= _PROBED_AIM), default=path.high)
        while best.growth > _TRUSTED and place < path.high:
            before, place = best, min(place + 1, path.high)
            excess(place)
            if best is before:
                break
        return best

    def _probed(self, found: _Found) -> _Found:
        """A judged design, with the NMSE that probes show."""
        design, network = found.design, found.design.network
        chip, variances = MeanChip(design), {x: variances_of(design, x) for x in design.blocks}
        if not any(part.any() for own in variances.values() for part in own):
            return found
        errors = np.zeros((self.sample.passes(_PROBE_WORK, network, *_PROBES), 3))
        bias, signal = 0.0, self._signal * len(self.sample.inputs)
        quiet, noisy = DriveMeter(chip), DriveMeter(chip)
        for batch, exact in zip(self._batches, self._exact, strict=True):
            probes = Probes(chip, variances, batch)
            mean = probes.outputs(quiet)
            centre = mean if chip.is_exact else probes.outputs(chip.linear)
            bias += energies(mean - exact).sum() / signal
            for draw, own in enumerate(errors):
                response = probes.response(draw, centre)
                own[:2] += paired_errors(probes.finite(draw, noisy), response, mean, exact)
                own[2] += energies(response).sum()
        variance = 0.0 if self._blind else found.nmse - bias
        nmse, stderr = ProbeErrors(*errors.T / signal).estimate(found.nmse, variance)
        # Noise that wakes a layer's inputs raises its power too.
        watts = {
            name: own * noisy.squares[name] / (2 * len(errors) * volts) if volts else own
            for (name, own), volts in zip(found.watts.items(), quiet.squares.values(), strict=True)
        }
        ratios = nmse / max(found.nmse, 1e-30), sum(watts.values()) / (found.power or 1.0)
        return _Found(design, nmse + stderr, watts, *ratios)

    def _by_gradients(self, path: _Path, limit: float) -> _Found:
        """The search with first-order theory as the judge.

        The tables only estimate the mean chip's error, so the budget need not equal the limit.
        """
        from scipy.optimize import brentq

        tried: dict[float, float] = {}
        best: list[_Found] = []  # Only one design is kept, since each is as large as the network.

        def excess(factor: float) -> float:
            """How far the NMSE is above its aim, which is just under the limit, or 0 if near it."""
            if factor not in tried:
                found = self._judged(self.scaled(self.shares(path, factor * limit)))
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
        network, chip, error = design.network, MeanChip(design), 0.0
        watts = dict.fromkeys(design.blocks, 0.0)
        for (name, group), drive in self._drives.items():
            for model in LayerColumns.blocks(design.blocks[name][group].stage):
                error += model.noise(self._found[name].of_columns(group, model.columns)).sum()
                watts[name] += float(network.layers[name].reads * model.power(drive).sum())
        for batch, exact in () if chip.is_exact else zip(self._batches, self._exact, strict=True):
            outputs = network.forward(batch, chip).numpy()
            error += energies(outputs - exact).sum() / len(self.sample.inputs)
        return _Found(design, float(error / self._signal), watts)

    def _curves(self, name: str, group: int) -> Array:
        """(NMSE, the same with a floor under the gradients, power, noise) × shares × columns.

        The noise is what `_GUARDS` bound.
        """
        from scipy.interpolate import PchipInterpolator

        block, reads = self._design.blocks[name][group], self._design.network.layers[name].reads
        found, knots = self._found[name], _SHARES[:: 1 if self._ragged else _KNOT_STEP]
        floors = [_DORMANT * x.mean(axis=(0, -1), keepdims=True, dtype=float)[0] for x in found]
        rows = self._design.network.layers[name].sample[group].astype(np.float64)
        squares = np.square(input_volts(block, rows)).mean(axis=0)[:, None]
        volts = Sources(squares, squares[: found.fresh.shape[1]], np.ones(1))
        outputs = rows @ block.design.matrix * block.design.input_scale
        signal = np.square(outputs).mean() or math.inf
        points = np.zeros((4, len(knots), block.stage.width))
        for index, share in enumerate(knots):
            for model in LayerColumns.blocks(_at_share(block, share).stage):
                own = found.of_columns(group, model.columns)
                raised = Sources(*(part + floor for part, floor in zip(own, floors, strict=True)))
                errors = [(model.noise(x) + model.bias(x)) / self._signal for x in (own, raised)]
                power = reads * model.power(self._drives[name, group])
                points[:, index, model.columns] = [*errors, power, model.noise(volts) / signal]
        if self._ragged:
            return points
        logs = PchipInterpolator(np.log(knots), np.log(points + 1e-300), axis=1)(np.log(_SHARES))
        return np.asarray(np.exp(logs) * points.any(axis=1, keepdims=True))

    def _just_within(self, path: _Path, budget: float) -> float:
        """The first point of `path` that keeps to the budget by the tables, or its last."""
        places, low, high = path
        logs, columns = np.log(self._errors + 1e-300), np.arange(self._errors.shape[1])
        step = (high - low) / 2**_HALVINGS

        def within(steps: int) -> bool:
            place = places(low + steps * step)
            below = np.minimum(place.astype(np.intp), len(logs) - 2)
            first, second = logs[below, columns], logs[below + 1, columns]
            return bool(np.exp(first + (place - below) * (second - first)).sum() <= budget)

        return float(low + step * bisect_left(range(2**_HALVINGS), True, 1, key=within))


def _shares_at(places: Array) -> Array:
    return np.asarray(_SHARES[0] ** (1 - places / (len(_SHARES) - 1)))


def guarded(noise: Array, guard: float = _GUARDS[0]) -> Array:
    """For shares × columns, whether the noise is within `guard`, or else the column's least."""
    return np.asarray(noise <= np.maximum(guard, noise.min(axis=0)))


def _drive(block: Crossbar, rows: Array) -> Voltages:
    """Voltages with the power of one product's reads, as a mean over the layer's input `rows`."""
    reads = block.readout.loads(input_volts(block, rows.astype(np.float64)))
    condensed = [np.sqrt(time * len(own) / len(rows)) * condense(own) for own, _, time in reads]
    return Voltages(np.vstack(condensed), np.zeros(rows.shape[1]))


def _at_share(block: Crossbar, share: Array | float) -> Crossbar:
    design = block.design
    return block.rescaled(scaled_stage(design.matrix, design.hardware).kappa * share)
