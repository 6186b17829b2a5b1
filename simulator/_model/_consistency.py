"""Whether the fields of a `Hardware` go together, and warnings of likely slips."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._base import MIN_RELATIVE_SIGMA, InputError, Spelling, option, warn
from ._effects import PcmReadNoise, ReadNoise
from ._fits import Fit, fit_named
from ._periphery import Costs
from .laws import Shape, Table

if TYPE_CHECKING:
    from ._hardware import Hardware


def check_consistency(hardware: "Hardware") -> None:
    _check_range(hardware)
    _check_periphery(hardware)
    _check_sigma(hardware)


def borrowed_fit_note(hardware: "Hardware") -> str | None:
    """The warning that drift or read noise follows the fit of another device, if it does."""
    sentences = [
        f"the {effect} follows the law of {fit.name}, a phase-change device, and not a fit to "
        f"{hardware.noise.name or 'your devices'}; for another law give {remedy}"
        for effect, remedy, fit in _fits(hardware)
        if fit.name != hardware.noise.name
    ]
    return "; ".join(sentences) or None


def _fits(hardware: "Hardware") -> list[tuple[str, str, Fit]]:
    """Each effect that follows a phase-change fit, what can stand in the fit's place, and it."""
    found, drift, read = [], hardware.drift, hardware.read_noise
    if drift is not None and drift.nu is None:
        own = "--drift TIME,NU" if Spelling.flags else "nu"
        found.append(("drift", f"your own exponent ({own})", fit_named(drift.fit)))
    if isinstance(read, PcmReadNoise):
        own = "--read-noise 2%" if Spelling.flags else "ReadNoise"
        found.append(("read noise", f"your own size ({own})", fit_named(read.fit)))
    return found


def _check_periphery(hardware: "Hardware") -> None:
    if hardware.adc_at not in ("output", "stage", "tile"):
        raise InputError(f'adc_at must be "output", "stage" or "tile", not {hardware.adc_at!r}')
    if not isinstance(hardware.costs, Costs | None):
        raise InputError(f"costs must be Costs(...), not {hardware.costs!r}")
    bits, slices = hardware.weight_bits, hardware.slices
    if bits == 0 or (bits is None and slices > 1):
        raise InputError(f"slicing needs {option('weight_bits')} of 2 or more, such as 8")
    if bits is not None and (slices - 1) * math.ceil((bits - 1) / slices) >= bits - 1:
        raise InputError(
            f"{slices} slices of a weight's {bits - 1} unsigned bits leave one empty; use fewer"
        )
    seconds = hardware.read_time
    if seconds is None and (hardware.tia_static or hardware.costs):
        warn(f"static power and costs count only in the energy; add {option('read_time')}")
    if seconds is None and hardware.adc is None and hardware.adc_at != "stage":
        warn(f"{option('adc_at')} has no effect without {option('adc')}")
    if seconds is not None and seconds >= 1:
        warn(f"read_time = {seconds:g} is in seconds; for {seconds:g} ns write {seconds:g}e-9")


def _check_range(hardware: "Hardware") -> None:
    g_min, g_max, law = hardware.g_min, hardware.g_max, hardware.noise
    if g_min >= g_max:
        raise InputError(f"g_min = {g_min:g} S must be below g_max = {g_max:g} S")
    levels = hardware.levels
    if isinstance(levels, tuple) and not g_min <= levels[0] < levels[-1] <= g_max:
        raise InputError(
            f"the levels run from {levels[0]:g} to {levels[-1]:g} S; they must lie between g_min = "
            f"{g_min:g} S and g_max = {g_max:g} S"
        )
    if law.g_range is not None:
        low, high = law.g_range
        if g_min < low * (1 - 1e-9) or g_max > high * (1 + 1e-9):
            raise InputError(
                f"{law.name or 'the noise law'} is fitted from {low:g} to {high:g} S, but g_min = "
                f"{g_min:g} S and g_max = {g_max:g} S; stay inside the fit, or leave both out"
            )
    for _, remedy, fit in _fits(hardware):
        if g_max > fit.g_ref * (1 + 1e-9):
            raise InputError(
                f"the phase-change fits of drift and read noise end at {fit.g_ref:g} S, but g_max "
                f"= {g_max:g} S; use a pcm preset, lower g_max, or give {remedy}"
            )
    if g_max >= 0.1:
        warn(f"g_max = {g_max:g} is in siemens; if you meant {g_max:g} µS, write {g_max:g}e-6")
    if hardware.r_tia <= 50 and g_max < 1e-3:
        ohms = hardware.r_tia
        warn(f"r_tia = {ohms:g} is in ohms; if you meant {ohms:g} kΩ, write {ohms:g}e3")
    if (volts := hardware.tia_noise) >= 0.5:
        warn(f"tia_noise = {volts:g} is in volts; if you meant {volts:g} mV, write {volts:g}e-3")


def _check_sigma(hardware: "Hardware") -> None:
    law, g_max = hardware.noise, hardware.g_max
    sigmas = {}
    if isinstance(hardware.read_noise, ReadNoise):
        sigmas["read noise sigma"] = hardware.read_noise.sigma
    if isinstance(law, Shape):
        g = np.linspace(hardware.g_min, g_max, 1025)
        if isinstance(law.sigma, Table):
            g = np.union1d(g, np.clip(law.sigma.targets, g[0], g[-1]))
        sigma = law.sigma_at(g)
        if sigma.min() < 0:
            raise InputError(
                f"sigma is {sigma.min():g} S at the target {g[sigma.argmin()]:g} S; "
                "it must not be negative anywhere from g_min to g_max"
            )
        if law._positive and np.any((g + law.bias_at(g) <= 0) & (sigma > 0)):
            raise InputError(
                "a log-normal conductance with a spread needs a mean above 0; "
                "raise g_min, or make sigma Proportional"
            )
        sigmas["sigma"] = float(sigma.max())
    for name, value in sigmas.items():
        if value and not MIN_RELATIVE_SIGMA <= value / g_max <= 1e12:
            raise InputError(
                f"{name} = {value:g} S must be 0, or between {MIN_RELATIVE_SIGMA:g} and 1e12 "
                f"times g_max = {g_max:g} S"
            )
        if value > g_max:
            warn(
                f"{name} = {value:g} S is above g_max = {g_max:g} S; it is a standard deviation "
                "in siemens, so 0.5 µS is 0.5e-6 and 5% of the target is Proportional(0.05)"
            )
