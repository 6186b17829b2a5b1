"""The options that describe the hardware. A study file's keys are the same names."""

import argparse
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..simulator import noise
from ..simulator._errors import InputError
from ..simulator._hardware import Hardware
from ..simulator._periphery import Converter, Wires
from ._noise_option import NOISE_HELP, noise_file, parse_noise
from ._quantities import parse_quantity
from ._values import flag, parse_count, parts

_DEVICE_OPTIONS = {
    "g_min": ("G", "the lowest conductance (default: 1uS, or the noise model's)"),
    "g_max": ("G", "the highest conductance (default: 100uS, or the noise model's)"),
    "noise": ("MODEL", f"{NOISE_HELP} (default: gaussian:0.707uS)"),
    "clip": ("none|zero|range", "what programming is held to (default: none; presets: zero)"),
    "levels": ("N", "round targets to this many conductances"),
    "stuck": ("LOW[,HIGH]", "the chances of a device stuck at g_min and at g_max, as 1%%,0.1%%"),
    "drift": (
        "TIME[,NU[,SPREAD]]",
        "time since programming, and the exponent's centre and spread (default: a fit to "
        "phase-change devices)",
    ),
    "compensate_drift": ("", "rescale the outputs to undo the typical drift"),
    "read_noise": ("SIGMA", "noise on each read: in siemens, in percent, both (0.1uS,2%%), or pcm"),
}
_CIRCUIT_OPTIONS = {
    "r_tia": ("R", "the TIAs' feedback resistance (default: 5k)"),
    "tia_noise": ("V", "the σ at each TIA's output"),
    "v_max": ("V", "the greatest voltage allowed on a word line (default: the inputs' peak)"),
    "wire": ("R[,R]", "the resistance of a wire segment, or of word and bit segments apart"),
    "wire_tolerance": ("X", "the relative accuracy of each chip's solve (default: 1e-9)"),
    "tile": ("ROWS[,COLUMNS]", "the largest array; a larger matrix is split into tiles"),
    "dac": ("BITS[,V]", "a converter on the inputs, and its range (default: calibrated)"),
    "adc": ("BITS[,V]", "a converter on each stage's outputs, and its range (default: calibrated)"),
}
HARDWARE_SETTINGS = (*_DEVICE_OPTIONS, *_CIRCUIT_OPTIONS)
"""The keys that `parse_hardware` takes."""

_Named = tuple[type[Any], dict[str, Any]]
"""A kind of effect, and those of its fields that an option names."""


def add_hardware_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add every hardware option, but for the keys in `without`."""
    for title, options in (("devices", _DEVICE_OPTIONS), ("circuit", _CIRCUIT_OPTIONS)):
        group = parser.add_argument_group(title)
        for key, (metavar, text) in options.items():
            kind: dict[str, Any] = (
                {"metavar": metavar} if metavar else {"action": "store_const", "const": True}
            )
            if key not in without:
                group.add_argument(flag(key), help=text, **kind)


def hardware_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The hardware options that were given."""
    return {key: v for key in HARDWARE_SETTINGS if (v := getattr(args, key, None)) is not None}


def hardware_from(args: argparse.Namespace, base: Hardware | None = None) -> Hardware:
    """The hardware that the options describe, or `base` changed by them."""
    return parse_hardware(hardware_settings(args), base=base)


def hardware_paths(args: argparse.Namespace) -> list[Path]:
    """The files that the options read, which no output may overwrite."""
    return [path] if (path := noise_file(getattr(args, "noise", None))) else []


def parse_hardware(
    settings: Mapping[str, Any],
    *,
    base: Hardware | None = None,
    folder: str | os.PathLike[str] = "",
) -> Hardware:
    """The hardware for `settings`: text as on the command line, numbers, or lists of them.

    An effect whose value is "none" is switched off. Of an effect that `base` has, only the parts
    that are given change. A noise file is looked for from `folder`.
    """
    values = {} if base is None else {f.name: getattr(base, f.name) for f in fields(base)}
    if "noise" in settings:
        values["noise"] = parse_noise(settings["noise"], folder)
    for key, value in settings.items():
        field = "wires" if key == "wire" else key
        if value == "none" and key in _OPTIONAL:
            values[field] = None
        elif key in _EFFECTS:
            kind, named = _EFFECTS[key](value)
            old = values.get(field)
            values[field] = replace(old, **named) if isinstance(old, kind) else kind(**named)
        elif key in _PARSERS:
            values[field] = _PARSERS[key](value)
    _refine(values, settings)
    return Hardware(**values)


def _refine(values: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Apply the options that only adjust another one."""
    for key, field, owner in (
        ("compensate_drift", "drift", "drift"),
        ("wire_tolerance", "wires", "wire"),
    ):
        if key in settings and owner not in settings and values.get(field) is None:
            raise InputError(f"{flag(key)} has no effect without {flag(owner)}; add it")
    if "compensate_drift" in settings and values.get("drift") is not None:
        if not isinstance(compensate := settings["compensate_drift"], bool):
            raise InputError(f"compensate_drift must be true or false, not {compensate!r}")
        values["drift"] = replace(values["drift"], compensate=compensate)
    if "wire_tolerance" in settings and values.get("wires") is not None:
        tolerance = parse_quantity(settings["wire_tolerance"], "", "--wire-tolerance")
        values["wires"] = replace(values["wires"], tolerance=tolerance)


def _stuck(value: object) -> _Named:
    items = parts(value, "--stuck", "LOW or LOW,HIGH, such as 1%,0.1%", most=2)
    chances = [parse_quantity(item, "", "--stuck") for item in items]
    return noise.Stuck, dict(zip(("low", "high"), chances, strict=False))


def _drift(value: object) -> _Named:
    time, *rest = parts(
        value, "--drift", "TIME, TIME,NU or TIME,NU,SPREAD, such as 1d,0.05", most=3
    )
    named = {"time": parse_quantity(time, "s", "--drift")}
    if rest == ["fit"]:
        return noise.Drift, {**named, "nu": None, "nu_sigma": 0.0}
    nu = [parse_quantity(item, "", "the exponent of --drift") for item in rest]
    return noise.Drift, named | dict(zip(("nu", "nu_sigma"), nu, strict=False))


def _read_noise(value: object) -> _Named:
    if value == "pcm":
        return noise.PcmReadNoise, {}
    form = "a conductance, a percentage, one of each, or pcm"
    amounts = {}
    for item in parts(value, "--read-noise", form, most=2):
        key, unit = ("relative", "") if str(item).endswith("%") else ("sigma", "S")
        if key in amounts:
            raise InputError(f"--read-noise must be {form}, not {value!r}")
        amounts[key] = parse_quantity(item, unit, "--read-noise")
    return noise.ReadNoise, amounts


def _wires(value: object) -> _Named:
    items = parts(value, "--wire", "one resistance, or WORD,BIT", most=2)
    word, bit = (parse_quantity(item, "Ω", "--wire") for item in (items[0], items[-1]))
    return Wires, {"r_word": word, "r_bit": bit}


def _tile(value: object) -> tuple[int, int]:
    value = value.replace("x", ",").replace("×", ",") if isinstance(value, str) else value
    items = parts(value, "--tile", "one size, or ROWS,COLUMNS", most=2)
    return parse_count(items[0], "--tile"), parse_count(items[-1], "--tile")


def _converter(name: str, value: object) -> _Named:
    bits, *volts = parts(value, name, "BITS or BITS,RANGE, such as 8,0.5V", most=2)
    named: dict[str, Any] = {"bits": parse_count(bits, f"the bits of {name}")}
    if volts:
        named["full_scale"] = None if volts == ["auto"] else parse_quantity(volts[0], "V", name)
    return Converter, named


_EFFECTS: dict[str, Callable[[Any], _Named]] = {
    "stuck": _stuck,
    "drift": _drift,
    "read_noise": _read_noise,
    "wire": _wires,
    "dac": lambda value: _converter("--dac", value),
    "adc": lambda value: _converter("--adc", value),
}
_OPTIONAL = (*_EFFECTS, "levels", "v_max", "tile")
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "g_min": lambda value: parse_quantity(value, "S", "--g-min"),
    "g_max": lambda value: parse_quantity(value, "S", "--g-max"),
    "r_tia": lambda value: parse_quantity(value, "Ω", "--r-tia"),
    "tia_noise": lambda value: parse_quantity(value, "V", "--tia-noise"),
    "clip": lambda value: value,
    "levels": lambda value: parse_count(value, "--levels"),
    "v_max": lambda value: parse_quantity(value, "V", "--v-max"),
    "tile": _tile,
}
