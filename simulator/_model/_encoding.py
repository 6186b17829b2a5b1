"""How a DAC's codes reach the word lines: by amplitude, a few bits at a time, or by pulse width.

A DAC of full scale V has M steps above zero, and gives each input a sign s and a code q ≤ M.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array, InputError, option
from ._periphery import Converter, Quantiser

AMPLITUDE, BIT_SERIAL, PULSE_WIDTH = "amplitude", "bit-serial", "pulse-width"


class Read(NamedTuple):
    """One drive of a stage's word lines.

    Attributes:
        volts: Rows × word lines.
        weight: The factor on this read's outputs in the sum over the reads.
        duration: How long it lasts, in read times.
    """

    volts: Array
    weight: float = 1.0
    duration: float = 1.0


def encoding_name(value: object) -> str:
    """The one spelling of a user's encoding, in which "bit-serial:1" is "bit-serial"."""
    text = value.strip().lower().replace("_", "-") if isinstance(value, str) else ""
    if text in (AMPLITUDE, BIT_SERIAL, PULSE_WIDTH):
        return text
    if (found := re.fullmatch(BIT_SERIAL + r": ?([0-9]{1,2})", text)) and 1 <= int(found[1]) <= 32:
        return BIT_SERIAL if int(found[1]) == 1 else f"{BIT_SERIAL}:{int(found[1])}"
    raise InputError(
        f"{option('encoding')} must be amplitude, pulse-width, bit-serial, or bit-serial:C for C "
        f"bits a read from 1 to 32, not {value!r}"
    )


def bits_per_read(encoding: str) -> int:
    """The bits that a bit-serial encoding asks for in each read, and 0 for any other."""
    name, _, bits = encoding.partition(":")
    return int(bits or 1) if name == BIT_SERIAL else 0


def digit_shifts(encoding: str, dac: Converter | Quantiser | None) -> range:
    """For each read of a product, from the least significant, the place of its lowest bit."""
    size = bits_per_read(encoding)
    return range(0, max(1, dac.bits - dac.signed), size) if dac and size else range(1)


def serial_reads(dac: Quantiser, driven: Array, shifts: range) -> list[Read]:
    """A read for each digit of the codes of the `driven` volts. The top digit gives V."""
    base, codes, reads = 2.0**shifts.step, np.abs(signed_codes(dac, driven)), []
    unit = np.sign(driven) * dac.full_scale / (base - 1)
    for shift in shifts:
        higher = np.floor(codes / base)
        volts = (unit * (codes - base * higher)).astype(driven.dtype, copy=False)
        reads.append(Read(volts, 2.0**shift * (base - 1) / dac.steps))
        codes = higher
    return reads


def signed_codes(dac: Quantiser, driven: Array) -> Array:
    """s·q for the volts that `dac` has given. A sign alone counts as one step."""
    top = np.where(np.asarray(dac.full_scale) > 0, dac.full_scale, np.inf)
    return np.asarray(np.rint(driven * (max(1, dac.steps) / top)))


def pulse_widths(dac: Quantiser, driven: Array) -> Array:
    """Each pulse's share of the read time, with its sign."""
    return signed_codes(dac, driven) / max(1, dac.steps)


def noisy_pulse_reads(widths: Array, height: Array) -> list[Read]:
    """Two reads with the charge of pulses of these `widths` and `height`, and with its noise.

    White noise integrates to a variance in proportion to the width τ. So the reads' weighted volts
    add up to τ, and their squares to |τ|, in units of the height. The squared weights add up to 1,
    for the TIAs' noise over one read time. They have no duration, since the power is not theirs.
    """
    spread, weight = np.sign(widths) * np.sqrt(2 * np.abs(widths) - widths**2), math.sqrt(0.5)
    return [Read(height * weight * (widths + side * spread), weight, 0.0) for side in (1, -1)]


def overlap_rows(widths: Array, tiles: Sequence[slice]) -> Array:
    """Rows R such that RᵀR has the signed time for which two lines of a tile are on together.

    That time is summed over the rows of `widths`. All of a linear chip's power is a quadratic form
    in the volts, so R times the pulses' height dissipates just what they do.
    """
    from scipy.linalg.lapack import dpstrf
    from scipy.spatial.distance import cdist

    factors = []
    for lines in tiles:
        own = np.ascontiguousarray(widths[:, lines].T)
        # With both signs, min(|a|, |b|) is (|a + b| − |a − b|) / 2.
        overlaps = (cdist(own, -own, "cityblock") - cdist(own, own, "cityblock")) / 2
        triangle, order, rank, _ = dpstrf(overlaps)
        factors.append(np.triu(triangle)[:rank, np.argsort(order)])
    height = max(1, *map(len, factors))
    return np.hstack([np.pad(own, ((0, height - len(own)), (0, 0))) for own in factors])


def pulse_slots(widths: Array, height: Array | float) -> Iterator[Read]:
    """The spans of time in which no pulse ends, each as a read of the lines that are still on."""
    sizes, start = np.abs(widths), 0.0
    for end in np.union1d(sizes[sizes > 0], [1.0]).tolist():
        yield Read(np.sign(widths) * height * (sizes >= end), end - start, end - start)
        start = end
