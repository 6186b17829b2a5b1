"""Design files: an uncompressed .npz archive, so `numpy.load` opens one too.

Version 1 holds `design.json` (format, version, scheme, hardware, each stage's replicas),
`matrix.npy`, and `weights1.npy`, `kappa1.npy` and so on for each stage, all little-endian float64.
Version 2 adds `input_scale` to the header, and may hold `input_offset.npy` and `input_signs.npy`. A
design that uses none of them is written as version 1.
"""

import json
import math
import os
import zipfile
from typing import IO, Any

import numpy as np

from .._base import Array, InputError, Spelling, atomic_write, check_shape
from .._model import Design, Hardware, Stage, as_design
from ._serial import from_data, to_data

FORMAT = "xbarmc design"
VERSION = 2
_HEADER = "design.json"
_STEPS = ("input_offset", "input_signs")
_FLOAT = np.dtype("<f8")


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write `design`, with its matrix and hardware, so that `load_design` returns it bit for bit.

    The file appears whole or not at all, under exactly the name given.

    Examples:
        >>> from xbarmc.simulator import baseline, load_design, save_design
        >>> save_design(baseline([[1, -2], [0.5, 3]]), "layer.design")
        >>> load_design("layer.design").devices
        8
    """
    design = as_design(design)
    header = {
        "format": FORMAT,
        "version": 1,
        "scheme": design.scheme,
        "hardware": to_data(design.hardware),
        "replicas": design.replicas,
    }
    steps = {name: array for name in _STEPS if (array := getattr(design, name)) is not None}
    if design.input_scale != 1 or steps:
        header |= {"version": 2, "input_scale": design.input_scale}
    arrays = {"matrix": design.matrix, **steps}
    for number, stage in enumerate(design.stages, 1):
        arrays |= {f"weights{number}": stage.weights, f"kappa{number}": stage.kappa}
    write_archive(path, _HEADER, json.dumps(header, indent=1, allow_nan=False), arrays)


def write_archive(
    path: str | os.PathLike[str], header_name: str, header: str, arrays: dict[str, Array]
) -> None:
    """Write an uncompressed .npz archive of float64 arrays, with a header of text."""
    # A bare ZipInfo has a fixed date, so equal designs give equal files.
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(header_name), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array.astype(_FLOAT, copy=False), (1, 0))


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a file written by `save_design` or `xbarmc optimize --save`. Nothing in it is run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not a {type(path).__name__}")
    try:
        with open(os.path.expanduser(path), "rb") as file, zipfile.ZipFile(file) as archive:
            _check_sizes(archive, os.fstat(file.fileno()).st_size)
            return _read_design(archive)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {os.fspath(path)}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # zipfile, json and NumPy each fail in several ways on bad bytes
        raise InputError(
            f"{os.fspath(path)} is damaged, or is not a design file ({error}); "
            f"write one with {'`xbarmc optimize --save`' if Spelling.flags else 'save_design'}"
        ) from error


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> None:
    """Members are never compressed, so a file cannot ask for more memory than its own size."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed")
    if sum(max(member.file_size, member.compress_size) for member in members) > file_size:
        raise ValueError("it claims more data than it holds")


def _read_design(archive: zipfile.ZipFile) -> Design:
    header: dict[str, Any] = json.loads(archive.read(_HEADER))
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    check_version(header["version"], VERSION)
    hardware, scheme = from_data(header["hardware"]), header["scheme"]
    if not (isinstance(hardware, Hardware) and isinstance(scheme, str)):
        raise ValueError("its hardware or its scheme is missing")
    stages = [
        Stage(_read_array(archive, f"weights{n}"), _read_array(archive, f"kappa{n}"), replicas)
        for n, replicas in enumerate(header["replicas"], 1)
    ]
    scale = header["input_scale"] if header["version"] > 1 else 1.0
    matrix = _read_array(archive, "matrix")
    steps = {n: _read_array(archive, n) for n in _STEPS if f"{n}.npy" in archive.namelist()}
    return Design(matrix, hardware, stages, scheme=scheme, input_scale=scale, **steps)


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        shape = _claimed_shape(member)
        check_shape(name, shape)
        if math.prod(shape) * _FLOAT.itemsize != info.file_size - member.tell():
            raise ValueError(f"{name} does not hold the {shape} entries that it claims")
        member.seek(0)
        return np.asarray(np.lib.format.read_array(member, allow_pickle=False))


def _claimed_shape(member: IO[bytes]) -> tuple[int, ...]:
    if np.lib.format.read_magic(member) != (1, 0):
        raise ValueError("an array has an unknown layout")
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype != _FLOAT:
        raise ValueError(f"an array holds {dtype}, not float64")
    return shape


def check_version(version: object, newest: int) -> None:
    """Refuse a design that a later release wrote."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"the design has format version {version!r}, and this xbarmc reads up to "
            f"version {newest}; upgrade xbarmc"
        )
