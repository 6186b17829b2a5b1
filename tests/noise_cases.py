"""Hardware that exercises every built-in noise model, alone and in combination."""

from dataclasses import replace

import numpy as np

from xbarmc.simulator import Hardware, noise

TABLE = noise.Table([0, 20e-6, 100e-6], sigma=[0.5e-6, 3e-6, 1e-6], bias=[1e-6, -2e-6, 3e-6])
PCM = noise.preset("pcm-nandakumar")
SHAPES = {
    "gaussian": noise.Gaussian,
    "uniform": noise.Uniform,
    "laplace": noise.Laplace,
    "student-t": lambda sigma: noise.StudentT(sigma, dof=12),
    "lognormal": noise.LogNormal,
}
SKEWED = np.expm1(0.4 * np.linspace(-3.5, 3.5, 15))
SHAPED = replace(TABLE, quantiles=[SKEWED, np.sinh(np.linspace(-2, 2, 15)), -SKEWED[::-1]])
AGED = replace(SHAPED, sigma=[1e-6, 5e-6, 4e-6], bias=[2e-6, -5e-6, -9e-6])
MEASURED = noise.Measured(noise.AgeingTable([1, 1e4], [SHAPED, AGED]))


def _two_point(g, z, u):
    return g * (1.1 if u < 0.25 else 1.0) + 0.5e-6 * z


CUSTOM = noise.Custom(
    _two_point, mean=lambda g: 1.025 * g, variance=lambda g: 0.01 * 0.1875 * g**2 + 0.25e-12
)

EFFECTS = {
    "clip": {"clip": "zero"},
    "levels": {"levels": 4},
    "stuck": {"stuck": noise.Stuck(low=0.05, high=0.02)},
    "drift": {"drift": noise.Drift(3600, nu=0.05, nu_sigma=0.04)},
    "read": {"read_noise": noise.ReadNoise(sigma=0.6e-6, relative=0.05)},
    "tia": {"tia_noise": 1e-3},
}

HARDWARE = {
    **{name: Hardware(noise=shape(0.5e-6)) for name, shape in SHAPES.items()},
    **{
        f"{name}, proportional, range": Hardware(noise=shape(noise.Proportional(0.3)), clip="range")
        for name, shape in SHAPES.items()
    },
    **{
        f"{name}, table, zero": Hardware(g_min=1e-6, noise=shape(TABLE), clip="zero")
        for name, shape in SHAPES.items()
    },
    **{name: Hardware(noise=noise.preset(name)) for name in noise.PRESETS},
    **{name: Hardware(**effect) for name, effect in EFFECTS.items()},
    "all effects": Hardware(**{k: v for effect in EFFECTS.values() for k, v in effect.items()}),
    "unclipped drift": Hardware(noise=noise.Gaussian(3e-6), drift=noise.Drift(1e4, nu=0.1)),
    "strong read noise": Hardware(read_noise=noise.ReadNoise(relative=0.8)),
    "pcm": Hardware(noise=PCM, drift=noise.Drift(86_400), read_noise=noise.PcmReadNoise()),
    "pcm, compensated, stuck": Hardware(
        noise=PCM,
        drift=noise.Drift(86_400, compensate=True),
        read_noise=noise.PcmReadNoise(),
        stuck=noise.Stuck(low=0.03, high=0.03),
    ),
    "hermes": Hardware(noise="pcm-hermes", drift=86_400, read_noise="pcm"),
    "hermes reads, unclipped, stuck": Hardware(
        noise="pcm-hermes", clip="none", read_noise="pcm", stuck=(0.03, 0.03)
    ),
    "pcm reads, laplace": Hardware(
        g_max=25e-6, noise=noise.Laplace(1e-6), read_noise=noise.PcmReadNoise()
    ),
    "measured": Hardware(noise=MEASURED),
    "measured, aged, range, stuck": Hardware(
        noise=MEASURED, drift=noise.Drift(100, compensate=True), clip="range", stuck=(0.03, 0.03)
    ),
    "measured, zero, pcm reads": Hardware(
        noise=MEASURED, g_max=25e-6, clip="zero", read_noise="pcm"
    ),
    "custom": Hardware(noise=CUSTOM, **EFFECTS["drift"], **EFFECTS["stuck"]),
}
