"""The kernel's twin: the same experiment in plain float64 NumPy, short enough to check by eye.

It shares no code with the kernel or the formulas, not even the mapping to conductances.
"""

from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np

from .._base import MAX_ENTRIES, Array, InputError, as_inputs, check_seed, integer
from .._model import Design, Hardware, Ranges, Stage, as_design, effects_of
from ._twin_circuit import converting, solve_arrays
from ._twin_devices import drift_gain, read_devices, sliced_targets

_CIRCUIT = {"wires", "r_driver", "dac", "adc"}


class _Unpacked(NamedTuple):
    outputs: Array
    memristor_power: Array
    tia_power: Array


class Samples(_Unpacked):
    """Each trial's outputs (trials × rows × n), and each stage's watts (stages × trials).

    It unpacks into `outputs`, `memristor_power` and `tia_power`. `wire_power` is read by name.
    """

    wire_power: Array


def simulate_literally(design: Design, inputs: Any, *, trials: int, seed: int = 0) -> Samples:
    """A slow second opinion on `simulate`, for small designs.

    It holds every device of every trial in memory, and draws from NumPy's own generator. With wires
    or drivers, an array has at most 1,024 devices.
    """
    clean, hardware = as_inputs(inputs, as_design(design).matrix.shape), design.hardware
    effects = effects_of(hardware)
    if lacking := effects.keys() - effects.under("exact") - _CIRCUIT:
        raise InputError(
            f"the literal simulator has no {' or '.join(sorted(lacking))}; use simulate"
        )
    most = MAX_ENTRIES // 8 // (len(clean) * max(design.devices, design.matrix.size))
    trials = integer("trials", trials, at_most=most)
    rng = np.random.default_rng(check_seed(seed))
    offset = np.zeros(clean.shape[1]) if design.input_offset is None else design.input_offset
    clean = (clean - offset) * (1 if design.input_signs is None else design.input_signs)
    ranges = design.ranges
    dac = converting(hardware.dac, clean, fixed=ranges.dac if ranges else None)
    x = np.broadcast_to(dac(clean), (trials, *clean.shape))
    watts = np.zeros((3, len(design.stages), trials))
    for index, stage in enumerate(design.stages):
        fixed = _fixed_ranges(ranges, index, stage)
        x, clean, watts[:, index] = _run_stage(rng, stage, hardware, x, clean, fixed)
        last = index == len(design.stages) - 1
        if hardware.adc_at == "stage" or (hardware.adc_at == "output" and last):
            adc = converting(hardware.adc, clean[:, stage.built], fixed=next(fixed))
            x[..., stage.built] = adc(x[..., stage.built])
    samples = Samples(x + offset @ design.matrix, watts[0], watts[1])
    samples.wire_power = watts[2]
    return samples


def _fixed_ranges(ranges: Ranges | None, index: int, stage: Stage) -> Iterator[Array | None]:
    """The ranges that a design keeps for one stage's built columns, one row of ADCs at a time."""
    if ranges is None or ranges.adcs is None:
        return repeat(None)
    return (tops[stage.built] if tops.ndim else tops for tops in ranges.adcs[index])


def _run_stage(
    rng: np.random.Generator, stage: Stage, hardware: Hardware, x: Array, clean: Array,
    fixed: Iterator[Array | None],
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The chips' outputs for `x`, a flawless chip's for `clean`, and the three kinds of watts."""
    (trials, rows, lines), built, kappa = x.shape, stage.built, stage.kappa[stage.built]
    height = hardware.tile[0] if hardware.tile else lines
    bands = [slice(top, top + height) for top in range(0, lines, height)]
    targets, worths = sliced_targets(stage, hardware)
    gain, adc = drift_gain(targets, worths, hardware), hardware.adc
    outputs, flawless = (
        np.zeros((trials, rows, len(stage.kappa))),
        np.zeros((rows, len(stage.kappa))),
    )
    watts = np.zeros((3, trials))
    for g, worth in zip(targets, worths, strict=True):
        parts = [clean[:, band] @ (g[0] - g[1])[band] * worth / kappa for band in bands]
        flawless[:, built] += sum(parts)
        seen = parts if adc and adc.per_column else [np.vstack(parts)] * len(parts)
        own = adc if hardware.adc_at == "tile" else None
        adcs = []
        for volts in seen:
            # A design keeps each replica's share of the range of their mean.
            shares = list(islice(fixed, stage.replicas if own else 0))
            top = None if not shares or shares[0] is None else shares[0] * stage.replicas
            adcs.append(converting(own, volts, worth / worths[-1], top))
        for _ in range(stage.replicas):
            # Axes: trial, row of the batch, array of the pair, word line, column.
            devices = read_devices(rng, hardware, np.broadcast_to(g, (trials, 1, *g.shape)), rows)
            for band, convert in zip(bands, adcs, strict=True):
                z, heat = _row_of_tiles(devices[..., band, :], x[..., band], hardware)
                watts += heat
                z += rng.normal(0, hardware.tia_noise, z.shape)
                volts = (z[:, :, 0] - z[:, :, 1]) * gain * worth / (hardware.r_tia * kappa)
                outputs[..., built] += convert(volts) / stage.replicas
    return outputs, flawless, watts


def _row_of_tiles(devices: Array, x: Array, hardware: Hardware) -> tuple[Array, Array]:
    """The TIAs' volts, and each trial's watts in the memristors, the TIAs and the wires."""
    columns = devices.shape[-1]
    width = hardware.tile[1] if hardware.tile else max(1, columns)
    z, watts = np.zeros((*x.shape[:2], 2, columns)), np.zeros((3, *x.shape[:2]))
    for tile in (slice(left, left + width) for left in range(0, columns, width)):
        across, wire = solve_arrays(devices[..., tile], x, hardware)
        flows = devices[..., tile] * across
        z[..., tile] = hardware.r_tia * flows.sum(axis=3)
        watts[0] += (flows * across).sum(axis=(2, 3, 4))
        watts[2] += wire.sum(axis=2)
    watts[1] = (z**2 / hardware.r_tia).sum(axis=(2, 3))
    return z, watts.mean(axis=2)
