"""A design's target conductances, for whoever programs the chip."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._base import Array, InputError, atomic_write
from .._model import Design, as_design, lay_out, without

VERSION = 1


def target_conductances(design: Design) -> tuple[Array, ...]:
    """Each stage's targets in siemens: (+ and − array) × inputs × outputs.

    Every replica of a stage has the same targets. They are rounded to the hardware's levels. A
    column that is not built has no devices, and reads 0.
    """
    design = as_design(design)
    pairs = []
    # A fault changes what a device holds, not what is written.
    for bank in lay_out(design, without(design.hardware, ["stuck"])).banks:
        pairs.append(np.zeros((2, bank.lines, bank.width)))
        pairs[-1][:, :, bank.built] = bank.targets(bank.built)
    return tuple(pairs)


def save_conductances(design: Design, path: str | os.PathLike[str]) -> None:
    """Write the target conductances to a .npz or a .csv file.

    A .npz file holds `version`, and `stage1_positive`, `stage1_negative`, `stage1_kappa` and
    `stage1_replicas` and so on for each stage, and the design's `input_scale`. A .csv file has a
    row for each pair of devices.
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


def _write_npz(file: BinaryIO, design: Design) -> None:
    arrays = {"version": np.array(VERSION), "input_scale": np.array(design.input_scale)}
    for index, (positive, negative) in enumerate(target_conductances(design)):
        stage, name = design.stages[index], f"stage{index + 1}"
        arrays[f"{name}_positive"], arrays[f"{name}_negative"] = positive, negative
        arrays[f"{name}_kappa"], arrays[f"{name}_replicas"] = stage.kappa, np.array(stage.replicas)
    np.savez(file, **arrays)  # type: ignore[arg-type]


def _write_csv(file: BinaryIO, design: Design) -> None:
    file.write(b"stage,replicas,row,column,kappa,g_positive,g_negative\n")
    for index, pair in enumerate(target_conductances(design)):
        stage = design.stages[index]
        for column in stage.built:
            kappa = float(stage.kappa[column])
            lines = (
                f"{index + 1},{stage.replicas},{row},{column},{kappa!r},{plus!r},{minus!r}\n"
                for row, (plus, minus) in enumerate(pair[:, :, column].T.tolist())
            )
            file.write("".join(lines).encode())
