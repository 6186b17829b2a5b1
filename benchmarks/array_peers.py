"""The same Monte Carlo in batched float32 NumPy and PyTorch, written to be fast.

Like the kernel, both draw every memristor and keep only its deviation from the target. One matrix
product then gives the currents and the memristors' power of a whole batch of chips. They return
each chip's error and power, and gather none of the other statistics that `simulate` does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import Work, fastest

from xbarmc.analytic import predict
from xbarmc.simulator import Design, Hardware, noise
from xbarmc.simulator._model._layout import MappedStage

_RNG = np.random.Generator(np.random.SFC64(0))
_SINGLE = np.float32


class ArrayChips:
    """Chips of a design, in the array library `xp`, with conductances in `unit` siemens."""

    def __init__(self, xp: Any, design: Design, inputs: np.ndarray, unit: float) -> None:
        def single(array: np.ndarray) -> Any:
            return xp.asarray(np.ascontiguousarray(array, _SINGLE))

        self.xp, self.design, self.unit, hardware = xp, design, unit, design.hardware
        self.inputs, self.exact = single(inputs), single(inputs @ design.matrix)
        self.stages = []
        for stage in design.stages:
            pair = MappedStage(stage, hardware).targets(stage.built) / unit
            g = single(pair.transpose(1, 0, 2).reshape(len(stage.weights), -1))
            gain = single(unit * MappedStage(stage, hardware).gain / stage.kappa)
            self.stages.append((g, g.sum(1), gain, stage.replicas))

    def sample(self, chips: int, draws: list[Callable[[tuple[int, ...]], Any]]) -> tuple[Any, Any]:
        """Each chip's MSE and total power. `draws` give each stage's deviations in a shape."""
        xp, hardware, x = self.xp, self.design.hardware, self.inputs
        rows, power, sizes = len(x), 0, hardware.variation
        chip = sizes and 1 + sizes.chip * _normal((chips, 1, 1, 1))
        for (g, load, gain, replicas), draw in zip(self.stages, draws, strict=True):
            volts = x
            if v0 := hardware.nonlinearity:
                x = v0 * xp.sinh(x / v0)
            (lines, width), squares = g.shape, (x * volts).mean(-2)
            drive = xp.concatenate([x, squares[..., None, :]], axis=-2)
            deviations = draw((chips, replicas, lines, width))
            if rows > 1:
                # For a batch it is cheaper to add the targets to the devices than to the currents.
                deviations += g
            sums = drive[..., None, :, :] @ deviations
            if sizes:
                # Shared gains act on a column's sums, which is cheaper than on its devices.
                sums += (drive @ g)[..., None, :, :] if rows == 1 else 0
                sides = 1 + sizes.array * _normal((chips, replicas, 1, 2))
                columns = 1 + sizes.column * _normal((chips, replicas, 1, width))
                sums *= chip * np.repeat(sides, width // 2, axis=-1) * columns
            currents, in_devices = sums[:, :, :rows], sums[:, :, rows].sum((1, 2))
            if rows == 1 and not sizes:
                currents += (x @ g)[..., None, :, :]
                in_devices += replicas * (squares @ load)
            flat = currents.reshape(chips, -1)
            tia = xp.einsum("ck,ck->c", flat, flat) / rows
            power = power + self.unit * in_devices + hardware.r_tia * self.unit**2 * tia
            x = currents[..., : width // 2] - currents[..., width // 2 :]
            x = (x[:, 0] if replicas == 1 else x.mean(1)) * gain
            if hardware.tia_noise:
                spread = hardware.tia_noise / hardware.r_tia / self.unit * (2 / replicas) ** 0.5
                x += spread * gain * _normal(x.shape)
        x -= self.exact
        return xp.einsum("crk,crk->c", x, x) / rows, power

    def best(self, draws: list[Any], devices: float) -> Work:
        """About `devices` draws of work, at the fastest number of chips in a batch."""
        cost = self.design.devices * max(1, len(self.inputs) // 16)

        def in_batches_of(chips: int) -> Work:
            batches = max(1, int(devices / cost / chips))
            return lambda: sum(len(self.sample(chips, draws)[0]) for _ in range(batches))

        sizes = {max(1, (1 << bits) // cost) for bits in (16, 18, 20, 22)}
        return fastest([in_batches_of(chips) for chips in sizes])


def _normal(shape: tuple[int, ...]) -> np.ndarray:
    return _RNG.standard_normal(shape, _SINGLE)


def numpy_chips(design: Design, inputs: np.ndarray) -> tuple[ArrayChips, list[Any]]:
    """NumPy's chips under any built-in noise model, for one input unless reads are alike."""
    sigma = design.hardware.noise.sigma
    chips = ArrayChips(np, design, inputs, sigma if isinstance(sigma, float) else 1e-6)
    return chips, [_numpy_draw(design.hardware, g, chips.unit) for g, *_ in chips.stages]


def torch_chips(design: Design, inputs: np.ndarray) -> tuple[ArrayChips, list[Any]]:
    """PyTorch's chips under the paper's noise, drawn into buffers that are reused."""
    import torch

    def draw(buffers: dict) -> Any:
        def fill(shape: tuple[int, ...]) -> Any:
            if shape not in buffers:
                buffers[shape] = torch.empty(shape)
            return buffers[shape].normal_()

        return fill

    chips = ArrayChips(torch, design, inputs, design.hardware.noise.sigma)
    return chips, [draw({}) for _ in design.stages]


def _numpy_draw(hardware: Hardware, g: np.ndarray, unit: float) -> Any:
    program, age = _programming(hardware, g, unit), _ageing(hardware, g, unit)
    low, high = _SINGLE(hardware.g_min / unit) - g, _SINGLE(hardware.g_max / unit) - g
    floor = -g if hardware.clip == "zero" else low

    def draw(shape: tuple[int, ...]) -> np.ndarray:
        d = program(shape)
        if hardware.clip != "none":
            np.maximum(d, floor, out=d)
        if hardware.clip == "range":
            np.minimum(d, high, out=d)
        if hardware.stuck is not None:
            u = _RNG.random(shape, _SINGLE)
            np.copyto(d, low, where=u < hardware.stuck.low)
            np.copyto(d, high, where=u > 1 - hardware.stuck.high)
        decays = hardware.drift and hardware.drift.fit != "measured"
        return age(d) if decays or hardware.read_noise else d

    return draw


def _programming(hardware: Hardware, g: np.ndarray, unit: float) -> Any:
    law, siemens = hardware.noise, np.float64(g) * unit
    sigma, bias = _SINGLE(law.sigma_at(siemens) / unit), _SINGLE(law.bias_at(siemens) / unit)
    spread = np.sqrt(np.log1p((sigma / g) ** 2)) if isinstance(law, noise.LogNormal) else 0

    def student(shape: tuple[int, ...]) -> np.ndarray:
        gamma = _RNG.standard_gamma(law.dof / 2, shape, _SINGLE)
        return _normal(shape) * np.sqrt((law.dof / 2 - 1) / gamma)

    def laplace(shape: tuple[int, ...]) -> np.ndarray:
        u = _RNG.random(shape, _SINGLE) - 0.5
        return np.copysign(np.log(1.0000001 - 2 * np.abs(u)), u) * 0.5**0.5

    def measured(shape: tuple[int, ...]) -> np.ndarray:
        position = np.clip(2 * _normal(shape) + 7, 0, 13.9999)
        index = position.astype(np.int32)
        position -= index
        index += first
        return quantiles.take(index) + position * steps.take(index)

    if isinstance(law, noise.Measured):
        first, quantiles = np.int32(15 * law._row_at(siemens)), _SINGLE(law._rows).ravel()
        steps = np.diff(quantiles)
    standard = {
        noise.Measured: measured,
        noise.Uniform: lambda shape: (_RNG.random(shape, _SINGLE) - 0.5) * 12**0.5,
        noise.Laplace: laplace,
        noise.StudentT: student,
    }.get(type(law), _normal)

    def program(shape: tuple[int, ...]) -> np.ndarray:
        d = standard(shape)
        if isinstance(law, noise.LogNormal):
            return (np.exp(spread * (d - spread / 2)) - 1) * g
        if not isinstance(law.sigma, float):
            d *= sigma
        if law.biased:
            d += bias
        return d

    return program


def _ageing(hardware: Hardware, g: np.ndarray, unit: float) -> Any:
    drift, read = hardware.drift, hardware.read_noise
    if drift is not None:
        centre, spread = (
            _SINGLE(x * drift.log_time) for x in drift.exponent_at(np.float64(g) * unit)
        )

    def age(d: np.ndarray) -> np.ndarray:
        d += g
        relative = getattr(read, "relative", 0)
        if isinstance(read, noise.PcmReadNoise):
            q = 0.0088 * np.maximum(d * (unit / 25e-6), 1e-3) ** -0.65
            relative = np.minimum(q, 0.2) * read.time_factor(drift)
        if drift is not None:
            d *= np.exp(-np.abs(centre + spread * _normal(d.shape)))
        if read is not None:
            d *= np.maximum(1 + relative * _normal(d.shape), 0)
        d -= g
        return d

    return age


def check_same_work(chips: ArrayChips, draws: list[Any], inputs: np.ndarray) -> None:
    """A peer counts only if its error and power are those of the exact theory."""
    theory, count = predict(chips.design, inputs), 4 if len(chips.exact[0]) > 100 else 400
    batches = [chips.sample(count, draws) for _ in range(8)]
    for index, expected in enumerate((theory.mse, theory.power.total)):
        values = np.concatenate([np.asarray(batch[index], float) for batch in batches])
        if abs(values.mean() - expected) > 6 * values.std() / len(values) ** 0.5 + 1e-4 * expected:
            raise AssertionError(f"the peer gives {values.mean():g}, and theory {expected:g}")
