"""The kernel's twin: the same experiment in plain float64 NumPy, short enough to check by eye.

It shares no code with the kernel or the formulas, not even the mapping to conductances.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base import MAX_ENTRIES, Array, InputError, as_inputs, check_seed, integer, snapshot
from .._model import Design, Hardware, PcmReadNoise, Stage, as_design, effects_of
from .._model import laws as laws


class Samples(NamedTuple):
    """Each trial's outputs (trials × rows × n), and each stage's watts (stages × trials)."""

    outputs: Array
    memristor_power: Array
    tia_power: Array


def simulate_literally(design: Design, inputs: Any, *, trials: int, seed: int = 0) -> Samples:
    """A slow second opinion on `simulate`, for small designs without wires or converters.

    It holds every device of every trial in memory, and draws from NumPy's own generator.
    """
    batch, hardware = as_inputs(inputs, as_design(design).matrix.shape), design.hardware
    if lacking := effects_of(hardware).keys() - effects_of(hardware).under("exact"):
        raise InputError(
            f"the literal simulator has no {' or '.join(sorted(lacking))}; use simulate"
        )
    most = MAX_ENTRIES // 8 // (len(batch) * max(design.devices, design.matrix.size))
    trials = integer("trials", trials, at_most=most)
    rng = np.random.default_rng(check_seed(seed))
    x = np.broadcast_to(batch, (trials, *batch.shape))
    memristor, tia = np.zeros((2, len(design.stages), trials))
    for index, stage in enumerate(design.stages):
        g, kappa = _targets(stage, hardware), stage.kappa[stage.built]
        height = hardware.tile[0] if hardware.tile else len(stage.weights)
        outputs = np.zeros((trials, len(batch), len(stage.kappa)))
        for _ in range(stage.replicas):
            # Axes: trial, row of the batch, array of the pair, word line, column.
            devices = _read(rng, hardware, np.broadcast_to(g, (trials, 1, *g.shape)), len(batch))
            flows = devices * x[:, :, None, :, None]
            memristor[index] += (flows * x[:, :, None, :, None]).sum(axis=(2, 3, 4)).mean(axis=1)
            for top in range(0, len(stage.weights), height):
                z = hardware.r_tia * flows[:, :, :, top : top + height].sum(axis=3)
                tia[index] += (z**2 / hardware.r_tia).sum(axis=(2, 3)).mean(axis=1)
                z += rng.normal(0, hardware.tia_noise, z.shape)
                outputs[..., stage.built] += (z[:, :, 0] - z[:, :, 1]) / (hardware.r_tia * kappa)
        x = outputs / stage.replicas * _compensation(g, hardware)
    return Samples(x, memristor, tia)


def _targets(stage: Stage, hardware: Hardware) -> Array:
    scaled = (stage.weights * stage.kappa)[:, stage.built]
    g = hardware.g_min + np.maximum([scaled, -scaled], 0)
    if isinstance(hardware.levels, tuple):
        g = np.take(hardware.levels, abs(g[..., None] - hardware.levels).argmin(axis=-1))
    elif hardware.levels is not None:
        step = (hardware.g_max - hardware.g_min) / (hardware.levels - 1)
        g = hardware.g_min + step * np.round(np.maximum([scaled, -scaled], 0) / step)
    if hardware.stuck is not None and hardware.stuck.certain:
        g[:] = hardware.g_min if hardware.stuck.low else hardware.g_max
    return np.asarray(g)


def _program(rng: np.random.Generator, law: laws.Law, g: Array) -> Array:
    if isinstance(law, laws.Custom):
        draw = np.vectorize(snapshot(law.draw).function, otypes=[float])
        return np.asarray(draw(g, rng.normal(size=g.shape), rng.random(g.shape)))
    assert isinstance(law, laws.Shape)
    mean, sigma = g + law.bias_at(g), law.sigma_at(g)
    if isinstance(law, laws.Uniform):
        return mean + sigma * rng.uniform(-np.sqrt(3), np.sqrt(3), g.shape)
    if isinstance(law, laws.Laplace):
        return rng.laplace(mean, sigma / np.sqrt(2))
    if isinstance(law, laws.StudentT):
        return np.asarray(
            mean + sigma * np.sqrt(1 - 2 / law.dof) * rng.standard_t(law.dof, g.shape)
        )
    if isinstance(law, laws.LogNormal):
        log_variance = np.log1p((sigma / np.where(sigma > 0, mean, 1)) ** 2)
        return np.asarray(mean * rng.lognormal(-log_variance / 2, np.sqrt(log_variance)))
    return rng.normal(mean, sigma)


def _read(rng: np.random.Generator, hardware: Hardware, g: Array, rows: int) -> Array:
    """Program the devices, let them age, and read them once for each row."""
    programmed = _program(rng, hardware.noise, g)
    if hardware.clip == "zero":
        programmed = np.maximum(programmed, 0)
    if hardware.clip == "range":
        programmed = np.clip(programmed, hardware.g_min, hardware.g_max)
    if hardware.stuck is not None:
        u = rng.random(g.shape)
        programmed[u < hardware.stuck.low] = hardware.g_min
        programmed[u >= 1 - hardware.stuck.high] = hardware.g_max
    aged, drift, read = programmed, hardware.drift, hardware.read_noise
    if drift is not None:
        aged = programmed * (1 + drift.time / drift.t0) ** -abs(rng.normal(*drift.exponent_at(g)))
    if read is None:
        return aged
    xi = rng.normal(size=(2, len(g), rows, *g.shape[2:]))
    if isinstance(read, PcmReadNoise):
        q = _pcm_q(read, programmed)
        return np.asarray(aged * np.maximum(0, 1 + q * read.time_factor(drift) * xi[0]))
    return np.asarray(aged * np.maximum(0, 1 + read.relative * xi[0]) + read.sigma * xi[1])


def _pcm_q(read: PcmReadNoise, programmed: Array) -> Array:
    if read.fit == "pcm-hermes":
        w = np.maximum(programmed / 10.35e-6, 1e-7)
        low = np.clip(-0.0078 * np.log(w) + 0.0038, 0.0179, 0.04)
        return np.where(w < 0.1591, low, 0.0664 * w**3 - 0.1352 * w**2 + 0.0768 * w + 0.0088)
    power = np.maximum(programmed / 25e-6, 0) ** 0.65
    return np.asarray(np.minimum(0.2, 0.0088 / np.maximum(power, 1e-3)))


def _compensation(g: Array, hardware: Hardware) -> float:
    drift = hardware.drift
    if drift is None or not drift.compensate or np.array_equal(g[0], g[1]):
        return 1.0
    aged = g * (1 + drift.time / drift.t0) ** -drift.exponent_at(g)[0]
    return float(abs(g[0] - g[1]).sum() / abs(aged[0] - aged[1]).sum())
