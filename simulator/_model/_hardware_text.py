"""Hardware in a line or two of words, so that every report shows what it ran."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields
from typing import Any

from .._base import printable, quantity
from ._design import Design, unfixed
from ._effects import MEASURED, Drift, PcmReadNoise, ReadNoise, Stuck, Variation, ageing_of
from ._encoding import bits_per_read
from ._hardware import UNITS, Hardware, switched_on
from ._periphery import Converter, Costs, Wires
from .laws import Law, Proportional, Shape, Table

_NOT_A_TERM = ("g_min", "g_max", "r_tia", "noise")


def design_lines(design: Design) -> list[str]:
    """`hardware_lines` for a run of `design`, which say where the converters' ranges come from."""
    return hardware_lines(design.hardware, unfixed(design.hardware, design.ranges))


def hardware_lines(hardware: Hardware, fitted: Collection[str] | None = None) -> list[str]:
    """A line on the devices, and one on any further effects.

    `fitted` names the converters, "DAC" and "ADC", that the reported inputs calibrate.
    """
    terms = _terms(hardware)
    first = [terms.pop(name) for name in ("range", "noise", "r_tia")]
    for name in unfixed(hardware, None) if fitted is not None else ():
        terms[name.lower()] += " of these inputs" if name in (fitted or ()) else " in the design"
    further = [f"with: {'; '.join(terms.values())}"] if terms else []
    return [f"hardware: {'; '.join(first)}", *further]


def models_lines(models: Mapping[str, Hardware], without: Iterable[str] = ()) -> list[str]:
    """The same for several models: a line on what they share, and one on the rest of each.

    `without` names the fields that a report shows in its rows.
    """
    each = {
        name: [term for key, term in _terms(hardware).items() if key not in without]
        for name, hardware in models.items()
    }
    shared = [term for term in next(iter(each.values())) if all(term in t for t in each.values())]
    lines = [f"hardware: {'; '.join(shared)}"]
    for name, terms in each.items():
        own = [term for term in terms if term not in (*shared, f"noise {name}")]
        lines += [f"{printable(name)}: {'; '.join(own)}"] if own else []
    return lines


def _terms(hardware: Hardware) -> dict[str, str]:
    """Words for each field that is not at its default. A new field needs no entry of its own."""
    terms = {
        "range": f"{quantity(hardware.g_min, 'S')} to {quantity(hardware.g_max, 'S')}",
        "noise": f"noise {_law(hardware.noise)}",
        "r_tia": f"TIAs of {quantity(hardware.r_tia, 'Ω')}",
    }
    if (table := ageing_of(hardware.noise)) and getattr(hardware.drift, "fit", None) != MEASURED:
        terms["age"] = f"as read after {duration(table.time)}"
    for name in switched_on(hardware):
        value = getattr(hardware, name)
        if name in _WORDS:
            terms[name] = _WORDS[name](value)
        elif name not in _NOT_A_TERM:
            shown = quantity(value, UNITS.get(name, "")) if isinstance(value, float) else value
            terms[name] = f"{name.replace('_', ' ')} {shown}"
    return terms


def _share(value: float) -> str:
    return f"{100 * value:.4g}%"


def _law(law: Law) -> str:
    if law.name or not isinstance(law, Shape):
        return printable(law.name or "of your own")
    if isinstance(law.sigma, float):
        sigma = f"σ = {quantity(law.sigma, 'S')}"
    elif isinstance(law.sigma, Proportional):
        sigma = f"σ = {_share(law.sigma.fraction)} of the target"
    else:
        sigma = "σ from a table" if isinstance(law.sigma, Table) else "σ by target"
    own = [f"{name} {getattr(law, name):g}" for name in law._parameters()]
    return ", ".join([type(law).__name__, sigma, *own])


def _levels(levels: int | tuple[float, ...]) -> str:
    return f"{levels:,} levels" if isinstance(levels, int) else f"{len(levels):,} listed levels"


def _stuck(stuck: Stuck) -> str:
    return f"stuck {_share(stuck.low)} low, {_share(stuck.high)} high"


def _drift(drift: Drift) -> str:
    exponent = "as measured" if drift.fit == MEASURED else "the phase-change fit"
    if drift.nu is not None:
        exponent = f"ν = {drift.nu:g}" + (f" ± {drift.nu_sigma:g}" if drift.nu_sigma else "")
    compensated = ", compensated" if drift.compensate else ""
    return f"drift for {duration(drift.time)}, {exponent}{compensated}"


def duration(seconds: float) -> str:
    """A time in the largest unit that it fills: "1 d"."""
    spans = {"y": 365.25 * 86_400, "d": 86_400, "h": 3600, "min": 60}
    unit = next((unit for unit, span in spans.items() if seconds >= span), None)
    return f"{seconds / spans[unit]:.3g} {unit}" if unit else quantity(seconds, "s", 3)


def _read_noise(noise: ReadNoise | PcmReadNoise) -> str:
    if isinstance(noise, PcmReadNoise):
        return "read noise of the phase-change fit"
    parts = [quantity(noise.sigma, "S")] if noise.sigma else []
    parts += [_share(noise.relative)] if noise.relative else []
    return f"read noise {' and '.join(parts)}"


def _variation(variation: Variation) -> str:
    sizes = [f"{name} {_share(size)}" for name, size in vars(variation).items() if size]
    return f"shared variation ({', '.join(sizes)})"


def _wires(wires: Wires) -> str:
    word, bit = quantity(wires.r_word, "Ω"), quantity(wires.r_bit, "Ω")
    return f"wires of {word}" if word == bit else f"wires of {word} (word) and {bit} (bit)"


def _converter(name: str, converter: Converter) -> str:
    kind = f"{converter.bits}-bit {'' if converter.signed else 'unsigned '}{name}s"
    if converter.full_scale is not None:
        return f"{kind} up to {quantity(converter.full_scale, 'V')}"
    method = "peak" if converter.calibration == "peak" else "least-error range"
    return f"{kind}{', each' if converter.per_column else ''} at the {method}"


def _encoding(encoding: str) -> str:
    bits = bits_per_read(encoding)
    return f"bit-serial inputs of {bits} bits a read" if bits > 1 else f"{encoding} inputs"


def _costs(costs: Costs) -> str:
    stated = [f.name for f in fields(costs) if getattr(costs, f.name) != f.default]
    values = (quantity(getattr(costs, name), "" if name == "scale" else "J") for name in stated)
    return "costs: " + (", ".join(map("{} {}".format, stated, values)) or "default")


_WORDS: dict[str, Callable[[Any], str]] = {
    "clip": "clipped to {}".format,
    "levels": _levels,
    "stuck": _stuck,
    "drift": _drift,
    "read_noise": _read_noise,
    "tia_noise": lambda volts: f"TIA noise {quantity(volts, 'V')}",
    "wires": _wires,
    "tile": lambda tile: "tiles of {} × {}".format(*tile),
    "dac": lambda dac: _converter("DAC", dac),
    "adc": lambda adc: _converter("ADC", adc),
    "v_max": lambda volts: f"at most {quantity(volts, 'V')}",
    "r_driver": lambda ohms: f"drivers of {quantity(ohms, 'Ω')}",
    "adc_at": lambda place: f"ADCs at {'the' if place == 'output' else 'each'} {place}",
    "weight_bits": "{}-bit weights".format,
    "slices": "{} slices".format,
    "tia_static": lambda watts: f"static TIA power {quantity(watts, 'W')}",
    "costs": _costs,
    "encoding": _encoding,
    "adc_each_read": lambda _: "each read converted",
    "supply": lambda volts: f"a supply of {quantity(volts, 'V')}",
    "variation": _variation,
    "nonlinearity": lambda volts: f"sinh currents with V₀ = {quantity(volts, 'V')}",
}
