"""The twin's circuit: arrays by dense nodal analysis, and converters."""

from collections.abc import Callable

import numpy as np

from .._base import Array, InputError, SimulationError, option
from .._model import Converter, Hardware, Wires

_MOST_DEVICES = 1024
_ENTRIES_AT_ONCE = 1 << 21
_NO_RESISTANCE = 1e-100


def solve_arrays(g: Array, x: Array, hardware: Hardware) -> tuple[Array, Array]:
    """The voltage across each device, and the watts in each array's wires and drivers.

    `g` is trials × (rows or 1) × (+, −) × lines × columns, and `x` is trials × rows × lines. The
    unknowns are the nodes' offsets from an ideal circuit, a word line's from its driver's output,
    so that a small resistance costs no digits.
    """
    (lines, columns), wires = g.shape[-2:], hardware.wires or Wires(0, 0)
    if max(hardware.r_driver, wires.r_word, wires.r_bit) <= _NO_RESISTANCE:
        return x[:, :, None, :, None], np.zeros((*x.shape[:2], 2))
    if lines * columns > _MOST_DEVICES:
        raise InputError(
            f"the literal simulator solves arrays of at most {_MOST_DEVICES:,} devices, not "
            f"{lines:,} × {columns:,}; use simulate, or {option('tile', 32)}"
        )
    down, along, each = np.eye(lines), np.eye(columns), np.eye(lines * columns)
    # For each kind of resistor: its ohms, the nodes at each device, and those at each resistor.
    kinds = [
        (hardware.r_driver, np.kron(down, np.ones((columns, 1))), down),
        (wires.r_word, each, np.kron(down, along - np.eye(columns, k=-1))),
        (wires.r_bit, each, np.kron(down - np.eye(lines, k=1), along)),
    ]
    kinds = [kind for kind in kinds if kind[0] > _NO_RESISTANCE]
    touched = np.hstack([nodes for _, nodes, _ in kinds])
    metal, first = np.zeros((touched.shape[1],) * 2), 0
    for ohms, _, ends in kinds:
        own = slice(first, first := first + len(ends))
        metal[own, own] = ends.T @ ends / ohms
    shape, ideal = (*x.shape[:2], 2), np.repeat(x, columns, axis=-1)[:, :, None, :, None]
    across, heat = np.empty((*shape, lines * columns, 1)), np.empty((*shape, 1, 1))
    step = max(1, _ENTRIES_AT_ONCE // (x.shape[1] * metal.size))
    for some in (slice(trial, trial + step) for trial in range(0, len(x), step)):
        loads = touched.T * g[some].reshape(*g[some].shape[:3], 1, -1)
        offsets = _stable_inverse(metal + loads @ touched) @ (loads @ ideal[some])
        across[some] = ideal[some] - touched @ offsets
        heat[some] = offsets.swapaxes(-1, -2) @ metal @ offsets
    return across.reshape(*shape, lines, columns), heat.reshape(shape)


def _stable_inverse(conductances: Array) -> Array:
    try:
        np.linalg.cholesky(conductances)
    except np.linalg.LinAlgError:
        raise SimulationError(
            f"an array is unstable; clip negative conductances ({option('clip', 'zero')}), or "
            "lower the resistance"
        ) from None
    return np.asarray(np.linalg.inv(conductances))


def converting(
    converter: Converter | None, clean: Array, share: float = 1.0, fixed: Array | None = None
) -> Callable[[Array], Array]:
    """What a row of converters does.

    Its range is `share` of a stated one, or the design's `fixed` one, or calibrated on `clean`.
    """
    if converter is None or not clean.size:
        return lambda volts: volts
    if converter.full_scale is not None:
        top = np.array(share * converter.full_scale)
    elif fixed is not None:
        top = fixed
    else:
        groups = clean.T if converter.per_column else [clean]
        top = np.array([_calibrated(converter, volts) for volts in groups])
    return lambda volts: _nearest_level(converter, top, volts)


def _calibrated(converter: Converter, volts: Array) -> float:
    peak = max(0.0, volts.max(), -volts.min() if converter.signed else 0.0)
    if converter.calibration == "peak":
        return float(peak)
    tops = peak * 2 ** (-np.arange(73) / 12)
    errors = [np.sum((_nearest_level(converter, top, volts) - volts) ** 2) for top in tops]
    return float(tops[np.argmin(errors)])


def _nearest_level(converter: Converter, top: Array, volts: Array) -> Array:
    if converter.signed and converter.bits == 1:
        return np.where(np.isnan(volts), volts, np.where(volts > 0, top, -top))
    highest = 2 ** (converter.bits - 1) - 1 if converter.signed else 2**converter.bits - 1
    code = np.round(volts / np.where(top > 0, top, np.inf) * highest)
    return np.asarray(np.clip(code, -highest if converter.signed else 0, highest) / highest * top)
