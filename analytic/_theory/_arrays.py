"""What the arrays of a stage do to a noisy signal: the mean chip, and the noise around it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array, single_threaded_blas
from xbarmc.simulator._model import Hardware, MappedStage, by_term, is_resistive

from ._ladder import Ladder
from ._moments import device_moments

LARGEST_SIDE = 512
"""An array is solved if it takes no more time and memory than a square one of this side."""

_VOLTAGES_AT_ONCE = 1 << 25


class Feed(NamedTuple):
    """Voltages on some word lines: each row's `mean` and `variance`, and the mean `covariance`."""

    mean: Array
    variance: Array
    covariance: Array | None


@dataclass
class Response:
    """What a tile_row of a stage does, with its replicas averaged.

    `variance` is what its own devices and TIAs add, for each row and output. `coupling` is the
    mean covariance of that between different outputs, if it was asked for.
    """

    weights: Array
    variance: Array
    coupling: Array | None
    power: Array


class _Currents(NamedTuple):
    """The same for one array, in amperes."""

    transfer: Array
    variance: Array
    covariance: Array | None
    memristor: float
    wire: float


def is_solvable(stage: MappedStage) -> bool:
    """Whether the stage's largest array is within the reach of the theory of wires."""
    lines, columns = stage.tile
    work = lines * columns**2 * max(columns, LARGEST_SIDE)
    return not is_resistive(stage.hardware) or work <= LARGEST_SIDE**4


def effective_weights(stage: MappedStage) -> Array:
    """The weights, inputs × outputs, of the chip whose devices all hold their mean conductance.

    They include the wires, drivers, levels, slices, the devices' bias and the gain, but no
    converter. Ask `is_solvable` first: a larger array takes minutes and gigabytes.
    """
    weights = np.zeros((stage.lines, stage.width))
    with single_threaded_blas():
        for part in stage.slices:
            for columns, pair, _ in _tiles(part):
                for lines in stage.tile_lines:
                    plus, minus = (_transfer(g[lines], stage.hardware) for g in pair)
                    weights[lines, columns] += (plus - minus) * stage.gain / part.kappa[columns]
    return weights


def respond(stage: MappedStage, feed: Feed, *, each_row: bool, coupled: bool) -> Response:
    """The response of one row of tiles. Without `each_row`, every row gets the mean variance."""
    hardware, rows = stage.hardware, len(feed.mean)
    wired = is_resistive(hardware)
    weights, variance = np.zeros((stage.lines, stage.width)), np.zeros((rows, stage.width))
    coupling = np.zeros((stage.width, stage.width)) if coupled and wired else None
    drives, power = _Drives(feed, each_row) if wired else None, by_term(tia=0.0)
    for columns, pair, spreads in _tiles(stage):
        scale = stage.gain / stage.kappa[columns]
        for sign, g, spread in zip((1, -1), pair, spreads, strict=True):
            found = (
                _ideal(g, spread, feed)
                if drives is None
                else _wired(g, spread, drives, hardware, coupled)
            )
            weights[:, columns] += sign * scale * found.transfer
            amplifier = (hardware.tia_noise / hardware.r_tia) ** 2
            variance[:, columns] += scale**2 * (found.variance + amplifier) / stage.replicas
            if coupling is not None and found.covariance is not None:
                block = np.outer(scale, scale) * found.covariance / stage.replicas
                coupling[np.ix_(columns, columns)] += block - np.diag(np.diag(block))
            squares = (np.square(feed.mean @ found.transfer) + found.variance).sum() / rows
            if feed.covariance is not None:
                squares += np.vdot(found.transfer, feed.covariance @ found.transfer)
            tia = hardware.r_tia * squares
            power += stage.replicas * by_term(memristor=found.memristor, tia=tia, wire=found.wire)
    return Response(weights, variance, coupling, power)


def _tiles(stage: MappedStage) -> Iterator[tuple[NDArray[np.intp], Array, Array]]:
    """The columns of each array, with the means and variances of their pairs of devices."""
    for columns in stage.panels(stage.tile[1] if is_resistive(stage.hardware) else None):
        targets = stage.targets(columns)
        bias, variance = device_moments(stage.hardware, targets)
        yield columns, targets + bias, variance


def _transfer(g: Array, hardware: Hardware) -> Array:
    if not is_resistive(hardware):
        return g
    shares = Ladder(g, hardware).shares()
    return np.array([row @ share for row, share in zip(g[::-1], shares, strict=True)])[::-1]


def _ideal(g: Array, spread: Array, feed: Feed) -> _Currents:
    squares = feed.mean**2 + feed.variance
    return _Currents(g, squares @ spread, None, float(squares.mean(axis=0) @ g.sum(axis=1)), 0.0)


class _Drives:
    """The vectors to solve for. Their outer products add up to the feed's mean E[xᵀx]."""

    def __init__(self, feed: Feed, each_row: bool) -> None:
        self._rows, self._each_row = len(feed.mean), each_row
        noise = feed.variance.sum(axis=1, keepdims=True)
        self._noise = noise / (noise.mean() or 1.0)
        self.volts = feed.mean / np.sqrt(self._rows)
        if feed.covariance is not None:
            values, vectors = np.linalg.eigh(feed.covariance)
            factor = (vectors * np.sqrt(np.maximum(values, 0))).T
            self.volts = np.vstack([self.volts, factor[values > 0]])
        if not each_row and len(self.volts) > self.volts.shape[1]:
            self.volts = np.linalg.qr(self.volts, mode="r")

    def by_row(self, squares: Array) -> Array:
        """Each row's value of something quadratic, from each vector's."""
        if not self._each_row:
            return np.asarray(squares.sum(axis=0, keepdims=True))
        own, rest = squares[: self._rows], squares[self._rows :].sum(axis=0)
        return np.asarray(self._rows * own + self._noise * rest)


def _wired(
    g: Array, spread: Array, drives: _Drives, hardware: Hardware, coupled: bool
) -> _Currents:
    """To first order, a device that is off by δ adds δ times its voltage to its own current."""
    ladder, width = Ladder(g, hardware), g.shape[1]
    ohms, heated = _seen_ohms(g, hardware)
    spread = _softened(g, spread, ohms, hardware)
    transfer, squares = np.empty_like(g), np.zeros_like(g)
    variance, wire = np.zeros((len(drives.volts), width)), 0.0
    covariance = np.zeros((width, width)) if coupled else None
    count = max(1, _VOLTAGES_AT_ONCE // g.size)
    for first in range(0, len(drives.volts), count):
        volts = drives.volts[first : first + count]
        rows = zip(reversed(range(len(g))), ladder.shares(), ladder.losses(volts), strict=True)
        for j, share, loss in rows:
            across = volts[:, j] - loss
            square = across**2
            total = square.sum(axis=1)
            transfer[j] = g[j] @ share
            squares[j] += total
            wire += float(g[j] @ np.einsum("kr,kr->k", across, loss))
            variance[first : first + count] += (square.T * spread[j]) @ share**2
            if covariance is not None:
                covariance += (share.T * (spread[j] * total)) @ share
    wire += float(np.vdot(spread * squares, heated))
    return _Currents(
        transfer, drives.by_row(variance), covariance, float(np.vdot(g, squares)), wire
    )


def _seen_ohms(g: Array, hardware: Hardware) -> tuple[Array, Array]:
    """About the resistance across each device, and its wires' watts for each A² of its noise.

    The other devices on its two lines shunt the wires that lead to it.
    """
    (lines, width), wires, size = g.shape, hardware.wires, np.abs(g)
    word = hardware.r_driver + (wires.r_word if wires else 0.0) * np.arange(1, width + 1)
    bit = (wires.r_bit if wires else 0.0) * np.arange(lines, 0, -1)[:, None]
    across, down = 1 + word * size.sum(axis=1, keepdims=True), 1 + bit * size.sum(axis=0)
    ohms = word / across + bit / down
    return ohms / (1 + size * ohms), word / across**2 + bit / down**2


def _softened(g: Array, spread: Array, ohms: Array, hardware: Hardware) -> Array:
    """The variances, less what the wires take of a stuck device's jump, which is not small."""
    if (stuck := hardware.stuck) is None:
        return spread
    chances = np.array([stuck.low, stuck.high])[:, None, None]
    jumps = np.array([hardware.g_min - g, hardware.g_max - g])
    whole = (chances * jumps**2).sum(axis=0)
    left = (chances * (jumps / (1 + jumps * ohms)) ** 2).sum(axis=0)
    return np.asarray(spread + (left - whole) * spread / np.maximum(spread, whole + 1e-300))
