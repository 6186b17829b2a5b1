"""A design with its inputs, and all that follows from the two without any noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._base import (
    Array,
    InputError,
    OverdriveWarning,
    as_inputs,
    fraction,
    number,
    peak,
    single_threaded_blas,
    warn,
)
from ._design import Design, as_design
from ._hardware import Hardware, effects_of
from ._layout import Bank, Layout, lay_out
from ._periphery import Converter, Quantiser
from ._traits import Effects


class Adcs(NamedTuple):
    """A stage's ADCs: on its `output`, or one entry for each of its bank's `sections`."""

    output: Quantiser | None
    sections: tuple[Quantiser, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """Each part is worked out once, on first use. `inputs` is checked volts, rows × inputs."""

    design: Design
    inputs: Array

    @classmethod
    def of(cls, design: object, inputs: Any) -> Self:
        """The problem for a user's arguments."""
        design = as_design(design)
        return cls(design, as_inputs(inputs, design.matrix.shape))

    @property
    def hardware(self) -> Hardware:
        return self.design.hardware

    @cached_property
    def effects(self) -> Effects:
        return effects_of(self.hardware)

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.design)

    @cached_property
    def batch(self) -> Array:
        """The inputs after the digital step. The banks are to give `batch @ layout.matrix`."""
        return self.layout.before(self.inputs)

    @cached_property
    def exact(self) -> Array:
        """`batch @ layout.matrix`, which errors are counted from."""
        with single_threaded_blas():
            return self.batch @ self.layout.matrix

    def through(self, rows: Array, weights: Array) -> Array:
        """`rows @ weights`, which is not worked out again where it is `exact`."""
        known = rows is self.batch and np.array_equal(weights, self.layout.matrix)
        return self.exact if known else rows @ weights

    @cached_property
    def signal(self) -> float | None:
        """The denominator of NMSE, as in `signal_energy`."""
        plain = self.batch is self.inputs
        return signal_energy(self.design.matrix, self.inputs, self.exact if plain else None)

    @cached_property
    def dac(self) -> Quantiser | None:
        """The converter on the inputs, with the range that the batch calibrates."""
        return None if (dac := self.hardware.dac) is None else Quantiser.of(dac, self.batch)

    @cached_property
    def adcs(self) -> list[Adcs]:
        """The same on each stage's outputs. Ranges are calibrated without the converters."""
        adc, signal, adcs = self.hardware.adc, self.batch, []
        for index, bank in enumerate(self.layout.banks):
            place, calibrated = self.layout.adc_place(index), adc and adc.full_scale is None
            sections = _on_sections(adc, bank, signal) if adc and place == "tile" else ()
            if calibrated and not (sections and bank is self.layout.banks[-1]):
                signal = bank.outputs(signal)
            output = _on_columns(adc, bank, signal) if adc and place == "stage" else None
            adcs.append(Adcs(output, sections))
        return adcs

    @cached_property
    def peak_voltages(self) -> tuple[float, ...]:
        """The greatest noise-free voltage on each stage's word lines, after its converter."""
        driven = self.batch if self.dac is None else self.dac.convert(self.batch)
        peaks = [peak(driven)]
        for index, bank in enumerate(self.layout.banks[:-1]):
            adc, sections = self.adcs[index]
            with single_threaded_blas():
                parts = zip(sections, bank.sections if sections else (), strict=True)
                converted = [q.convert(driven[:, s.lines] @ s.bank.weights) for q, s in parts]
                driven = np.sum(converted, axis=0) if sections else driven @ bank.weights
            driven = (driven if adc is None else adc.convert(driven)) * (bank.kappa > 0)
            peaks.append(peak(driven))
        return tuple(peaks)

    @property
    def allowed_voltage(self) -> float:
        """A stated `v_max`, or else the peak that the plain inputs would put on the word lines."""
        plain = self.batch is self.inputs
        return self.hardware.v_max or (self.peak_voltages[0] if plain else peak(self.inputs))

    def overdrive_notes(self) -> list[str]:
        return overdrive_notes(self.hardware, self.peak_voltages, self.allowed_voltage)

    def warn_of_overdrive(self) -> None:
        warn_of_overdrive(self.hardware, self.peak_voltages, self.allowed_voltage)


def _on_columns(adc: Converter, bank: Bank, outputs: Array) -> Quantiser:
    """A column that is not built has no converter, and so no say in a shared range."""
    shared = adc.full_scale is None and not adc.per_column and 0 < len(bank.built) < bank.width
    return Quantiser.of(adc, outputs[:, bank.built] if shared else outputs)


def _on_sections(adc: Converter, bank: Bank, batch: Array) -> tuple[Quantiser, ...]:
    """A slice's tiles and replicas share one range, unless each converter has its own."""
    sections = bank.sections
    if adc.full_scale is not None:
        return tuple(Quantiser.of(adc, batch, section.bank.share) for section in sections)
    groups = [section.bank if adc.per_column else section.digit for section in sections]
    settled = {}
    for group in dict.fromkeys(groups):
        parts = {s.bank: s.lines for s, own in zip(sections, groups, strict=True) if own == group}
        outputs = (part.outputs(batch[:, lines]) for part, lines in parts.items())
        if adc.calibration == "peak":
            outputs = (np.array([rows.min(axis=0), rows.max(axis=0)]) for rows in outputs)
        settled[group] = _on_columns(adc, bank, np.vstack(list(outputs)))
    return tuple(settled[group] for group in groups)


def signal_energy(matrix: Array, batch: Array, exact: Array | None = None) -> float | None:
    """The mean of ‖b A‖² over the batch, or None where it is zero up to rounding.

    `exact` is `batch @ matrix`, if that is at hand.
    """
    with single_threaded_blas():
        exact = batch @ matrix if exact is None else exact
        energy = float(np.vdot(exact, exact)) / len(batch)
        terms = np.abs(batch) @ np.sqrt(np.einsum("jk,jk->j", matrix, matrix))
    return energy if energy > 1e-30 * float(np.mean(terms**2)) else None


def overdrive_notes(hardware: Hardware, peaks: Sequence[float], allowed: float) -> list[str]:
    """One sentence for each stage whose peak voltage passes the allowed one."""
    limit = allowed * (1 + 1e-9)

    def advice(index: int) -> str:
        name, converter = ("DAC", hardware.dac) if index == 1 else ("ADC", hardware.adc)
        if converter is not None and (converter.full_scale or 0) > limit:
            return f"lower the {name}'s full scale"
        if index == 1:
            return "scale the inputs down"
        if peaks[0] > limit:
            return advice(1)
        return "optimise for these inputs with the flas-tuned scheme, which heeds that limit"

    return [
        f"stage {index} is driven at up to {volts:.3g} V, above the allowed {allowed:.3g} V; "
        + advice(index)
        for index, volts in enumerate(peaks, 1)
        if volts > limit
    ]


def warn_of_overdrive(hardware: Hardware, peaks: Sequence[float], allowed: float) -> None:
    """Warn of each stage whose peak voltage passes the allowed one."""
    for note in overdrive_notes(hardware, peaks, allowed):
        warn(note, OverdriveWarning)


def check_yield_limit(nmse: object, matrix: Array, batch: Array) -> float:
    """The NMSE that a yield is counted at, for a problem that has an NMSE."""
    if signal_energy(matrix, batch) is None:
        raise InputError("NMSE is undefined, since inputs @ matrix is zero; use other inputs")
    return fraction("nmse", number("nmse", nmse, above=0))
