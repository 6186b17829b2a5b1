"""Published fits of programming noise. docs/noise-models.md credits each fit and its data."""

from ._errors import InputError
from ._laws import Gaussian
from ._spreads import Polynomial, Saturating, Spread


def _polynomial(g_ref: float, *microsiemens: float) -> Polynomial:
    return Polynomial([value * 1e-6 for value in microsiemens], g_ref)


_FITS: dict[str, tuple[tuple[float, float], Spread]] = {
    "pcm-nandakumar": ((0, 25e-6), _polynomial(25e-6, 0.26348, 1.9650, -1.1731)),
    "pcm-joshi": ((0.25e-6, 25e-6), _polynomial(1e-6, 0.28638599, 0.07585724, -0.00178767)),
    "pcm-hermes": (
        (0, 10.35e-6),
        _polynomial(10.35e-6, 0.15781817, 2.32443916, -2.16310839, 0.68841818),
    ),
    "rram-wan": ((0, 40e-6), _polynomial(40e-6, 0.348, 16.030, -43.853, 45.393, -16.815)),
    "rram-milo": ((50e-6, 225e-6), _polynomial(1e-6, 4.782321, -0.009107)),
    "sonos-agrawal": ((0, 16e-6), Saturating(0.1988665e-6, 1.763115e-6)),
}

PRESETS = tuple(_FITS)
"""The names that `preset` takes."""


def preset(name: str) -> Gaussian:
    """A published device fit. `Hardware(noise=preset(name))` takes its range and its clipping."""
    if name not in PRESETS:
        raise InputError(f"there is no preset {name!r}; choose from {', '.join(PRESETS)}")
    g_range, sigma = _FITS[name]
    return Gaussian(sigma, name=name, g_range=g_range, clip="zero")
