"""The calibrated ranges of a design's converters, which make the design one fixed chip."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from .._base import Array
from ._hardware import Hardware
from ._periphery import Converter

if TYPE_CHECKING:
    from ._design import Stage


@dataclass(frozen=True, eq=False)
class Ranges:
    """Full scales in volts. They are None for converters that are absent or have a stated range.

    Attributes:
        dac: One number, or one for each input.
        adcs: For each stage, a row for its outputs or for each of its rows of tiles. A row is one
            number, or one for each column. A stage without ADCs has no rows.
        settings: What the DACs and the ADCs were calibrated for, as `_settings` gives it.
    """

    dac: Array | None
    adcs: tuple[Array, ...] | None
    settings: tuple[object, object]

    @classmethod
    def of(
        cls, dac: Array | None, adcs: Sequence[Array] | None, hardware: Hardware,
        stages: Sequence["Stage"],
    ) -> Self | None:  # fmt: skip
        """The ranges that the converters of this chip can use, or None if there are none."""
        settings = _settings(hardware, stages)
        dac, adcs = dac if settings[0] else None, adcs if settings[1] else None
        if dac is None and adcs is None:
            return None
        return cls(dac, None if adcs is None else tuple(adcs), settings)

    def kept_for(self, hardware: Hardware, stages: Sequence["Stage"]) -> Self | None:
        """Those of the ranges that still have a meaning on other hardware or other stages."""
        same_dac, same_adcs = (
            old == new for old, new in zip(self.settings, _settings(hardware, stages), strict=True)
        )
        dac, adcs = self.dac if same_dac else None, self.adcs if same_adcs else None
        return self.of(dac, adcs, hardware, stages)


def unfixed(hardware: Hardware, ranges: Ranges | None) -> list[str]:
    """Which of "DAC" and "ADC" have no range yet, so that each batch of inputs calibrates them."""
    dac, adcs = (ranges.dac, ranges.adcs) if ranges else (None, None)
    converters = {"DAC": (hardware.dac, dac), "ADC": (hardware.adc, adcs)}
    return [name for name, (kind, found) in converters.items() if _method(kind) and found is None]


def _settings(hardware: Hardware, stages: Sequence["Stage"]) -> tuple[object, object]:
    """For the DACs and the ADCs, all that decides what a calibrated range stands for."""
    dac, adc = _method(hardware.dac), _method(hardware.adc)
    shapes: list[object] = [stage.weights.shape for stage in stages]
    if hardware.adc_at == "tile":
        height = hardware.tile and hardware.tile[0]
        shapes += [height, hardware.slices, hardware.weight_bits, [s.replicas for s in stages]]
    return dac and (dac, len(stages[0].weights)), adc and (adc, hardware.adc_at, shapes)


def _method(converter: Converter | None) -> tuple[object, ...] | None:
    """How a converter is calibrated, if it is. Only the range of least error needs the bits."""
    if converter is None or converter.full_scale is not None:
        return None
    bits = converter.calibration != "peak" and converter.bits
    return converter.signed, converter.per_column, bits
