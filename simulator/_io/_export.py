"""A design's target conductances, for whoever programs the chip."""

import os
from itertools import product
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._base import Array, InputError, atomic_write
from .._model import Bank, Design, Layout, as_design, lay_out, without

_STEPS = ("input_offset", "input_signs", "output_offset")


def target_conductances(design: Design) -> tuple[Array, ...]:
    """Each stage's targets in siemens: (+ and − array) × inputs × outputs.

    Every replica of a stage has the same targets. They are rounded to the hardware's levels. A
    column that is not built has no devices, and reads 0. With several slices, each array has a
    first axis for them, from the least significant.
    """
    return tuple(_squeezed(_targets(bank), 1) for bank in _written(as_design(design)).banks)


def save_conductances(design: Design, path: str | os.PathLike[str]) -> None:
    """Write the target conductances to a .npz or a .csv file.

    A .npz file holds `version`, and `stage1_positive`, `stage1_negative`, `stage1_kappa` and
    `stage1_replicas` and so on for each stage, and the design's `input_scale`. A .csv file has a
    row for each pair of devices. A design with slices or digital steps gives version 2, whose
    arrays, and the table's last columns, have other names so that no reader of version 1 takes it.
    """
    write = _write_csv if conductance_suffix(path) == ".csv" else _write_npz
    with atomic_write(path) as file:
        write(file, as_design(design))


def conductance_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix of `path`, if conductances can be written in that format."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".csv"):
        raise InputError(f"conductances are written to a .npz or .csv file, not {os.fspath(path)}")
    return suffix


def _written(design: Design) -> Layout:
    """A fault changes what a device holds, not what is written."""
    return lay_out(design, without(design.hardware, ["stuck"]))


def _targets(bank: Bank) -> Array:
    """(+, −) × slices × inputs × outputs."""
    pairs = np.zeros((2, len(bank.slices), bank.lines, bank.width))
    for index, part in enumerate(bank.slices):
        pairs[:, index][:, :, bank.built] = part.targets(bank.built)
    return pairs


def _squeezed(array: Array, axis: int) -> Array:
    return array.squeeze(axis) if array.shape[axis] == 1 else array


def _steps(layout: Layout) -> dict[str, Array] | None:
    """The digital steps, or None if version 1 holds all of the design."""
    if all(getattr(layout, name) is None for name in _STEPS) and len(layout.banks[0].slices) == 1:
        return None
    return digital_steps(layout)


def digital_steps(layout: Layout) -> dict[str, Array]:
    """Each digital step, with values that change nothing where the design has none."""
    found = {name: getattr(layout, name) for name in _STEPS}
    lines, width = layout.matrix.shape
    idle = np.zeros(lines), np.ones(lines), np.zeros(width)
    return {n: i if found[n] is None else found[n] for n, i in zip(_STEPS, idle, strict=True)}


def _write_npz(file: BinaryIO, design: Design) -> None:
    steps = _steps(layout := _written(design))
    arrays = {"version": np.array(2 if steps else 1), "input_scale": np.array(design.input_scale)}
    for index, bank in enumerate(layout.banks, 1):
        name = f"bank{index}" if steps else f"stage{index}"
        arrays[f"{name}_positive"], arrays[f"{name}_negative"] = _squeezed(_targets(bank), 1)
        arrays[f"{name}_kappa"] = _squeezed(np.array([part.kappa for part in bank.slices]), 0)
        arrays[f"{name}_replicas"] = np.array(bank.replicas)
    np.savez(file, **arrays, **steps or {})  # type: ignore[arg-type]


def _write_csv(file: BinaryIO, design: Design) -> None:
    """In version 2 a row also has its slice, and the digital steps on its word line and column."""
    steps = _steps(layout := _written(design))
    last = "slice,input_offset,input_sign,output_offset,target_positive,target_negative"
    file.write(
        f"stage,replicas,row,column,kappa,{last if steps else 'g_positive,g_negative'}\n".encode()
    )
    for index, bank in enumerate(layout.banks, 1):
        before, after = [""] * bank.lines, [""] * bank.width
        if steps:
            pairs = zip(steps["input_offset"].tolist(), steps["input_signs"].tolist(), strict=True)
            before = [f"{a!r},{b:g}," for a, b in pairs] if index == 1 else ["0.0,1,"] * bank.lines
            added = steps["output_offset"] if bank is layout.banks[-1] else np.zeros(bank.width)
            after = [f"{value!r}," for value in added.tolist()]
        for (digit, part), column in product(enumerate(bank.slices), bank.built):
            start = f"{column},{float(part.kappa[column])!r},{f'{digit},' if steps else ''}"
            lines = (
                f"{index},{bank.replicas},{row},{start}{before[row]}{after[column]}{a!r},{b!r}\n"
                for row, (a, b) in enumerate(part.targets(np.array([column]))[..., 0].T.tolist())
            )
            file.write("".join(lines).encode())
