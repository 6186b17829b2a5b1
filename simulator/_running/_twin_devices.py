"""The twin's devices: what they are asked to hold, and what each read finds."""

import numpy as np

from .._base import Array, snapshot
from .._model import Hardware, PcmReadNoise, Stage
from .._model import laws as laws


def sliced_targets(stage: Stage, hardware: Hardware) -> tuple[Array, Array]:
    """The siemens asked for, slices × (+, −) × lines × built columns, and each slice's worth."""
    weights, kappa = stage.weights[:, stage.built], stage.kappa[stage.built]
    held, worth = weights[None], np.ones(1)
    if hardware.weight_bits is not None:
        bits, peaks = hardware.weight_bits - 1, abs(weights).max(axis=0)
        size = int(np.ceil(bits / hardware.slices))
        most, most_digit, shifts = 2**bits - 1, 2**size - 1, size * np.arange(hardware.slices)
        whole = np.round(abs(weights) * (most / peaks)).astype(np.int64)
        digits = (whole >> shifts[:, None, None]) & most_digit
        held, worth = (
            np.sign(weights) * peaks * digits / most_digit,
            2.0**shifts * most_digit / most,
        )
    excess = np.maximum(np.stack([held * kappa, -held * kappa], axis=1), 0)
    g = hardware.g_min + excess
    if isinstance(hardware.levels, tuple):
        g = np.take(hardware.levels, abs(g[..., None] - hardware.levels).argmin(axis=-1))
    elif hardware.levels is not None:
        step = (hardware.g_max - hardware.g_min) / (hardware.levels - 1)
        g = hardware.g_min + step * np.round(excess / step)
    if hardware.stuck is not None and hardware.stuck.certain:
        g[:] = hardware.g_min if hardware.stuck.low else hardware.g_max
    return g, worth


def drift_gain(g: Array, worth: Array, hardware: Hardware) -> float:
    """The factor that compensates drift, for a stage's `sliced_targets`."""
    drift = hardware.drift
    if drift is None or not drift.compensate or np.array_equal(g[:, 0], g[:, 1]):
        return 1.0
    aged = g * (1 + drift.time / drift.t0) ** -drift.exponent_at(g)[0]
    before, after = (worth @ abs(each[:, 0] - each[:, 1]).sum(axis=(1, 2)) for each in (g, aged))
    return float(before / after)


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


def read_devices(rng: np.random.Generator, hardware: Hardware, g: Array, rows: int) -> Array:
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
