"""The archive that holds a design: an uncompressed .npz file, so `numpy.load` opens one too.

It has one JSON header, with the format's name and version, and arrays of little-endian float64.
"""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base import Array, InputError, Spelling, atomic_write, check_shape, printable
from .._model import Hardware
from ._serial import from_data

_FLOAT = np.dtype("<f8")


class Format(NamedTuple):
    """A kind of archive: its `name`, its newest `version`, and the member that is its `header`.

    Messages call such a file `noun`, and say that `function` or `command` writes one.
    """

    name: str
    version: int
    header: str
    noun: str
    function: str
    command: str


def write_archive(
    path: str | os.PathLike[str], kind: Format, header: dict[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write the file whole or not at all. `header` has the version that its contents need."""
    text = json.dumps({"format": kind.name, **header}, indent=1, allow_nan=False)
    # A bare ZipInfo has a fixed date, so equal designs give equal files.
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(kind.header), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, _FLOAT), (1, 0))


class Archive:
    """An open archive, with its `header`, and the `hardware` and `scheme` that every one states."""

    def __init__(self, members: zipfile.ZipFile, kind: Format) -> None:
        self._members = members
        self.header: dict[str, Any] = json.loads(members.read(kind.header))
        if self.header["format"] != kind.name:
            raise ValueError(f"its format is {self.header['format']!r}")
        if (version := self.header["version"]) not in range(1, kind.version + 1):
            raise InputError(
                f"the design has format version {version!r}, and this xbarmc reads up to "
                f"version {kind.version}; upgrade xbarmc"
            )
        hardware, scheme = from_data(self.header["hardware"]), self.header["scheme"]
        if not (isinstance(hardware, Hardware) and isinstance(scheme, str)):
            raise ValueError("its hardware or its scheme is missing")
        self.hardware, self.scheme = hardware, printable(scheme)

    def get(self, name: str) -> Array | None:
        """An array that a file need not have."""
        return self[name] if f"{name}.npy" in self._members.namelist() else None

    def __getitem__(self, name: str) -> Array:
        """An array, whose claimed shape is checked before any memory is taken for it."""
        info = self._members.getinfo(f"{name}.npy")
        with self._members.open(info) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError("an array has an unknown layout")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype != _FLOAT:
                raise ValueError(f"an array holds {dtype}, not float64")
            check_shape(name, shape)
            if math.prod(shape) * _FLOAT.itemsize != info.file_size - member.tell():
                raise ValueError(f"{name} does not hold the {shape} entries that it claims")
            member.seek(0)
            return np.asarray(np.lib.format.read_array(member, allow_pickle=False))


@contextmanager
def read_archive(path: str | os.PathLike[str], kind: Format) -> Iterator[Archive]:
    """Open an archive. Whatever fails inside the block becomes an error that names the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not a {type(path).__name__}")
    name = printable(os.fspath(path))
    try:
        with open(os.path.expanduser(path), "rb") as file, zipfile.ZipFile(file) as members:
            _check_sizes(members, os.fstat(file.fileno()).st_size)
            yield Archive(members, kind)
    except InputError as error:
        raise InputError(f"{name}: {printable(error)}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # zipfile, json and NumPy each fail in several ways on bad bytes
        raise InputError(
            f"{name} is damaged, or is not {kind.noun} ({printable(error)}); "
            f"write one with {kind.command if Spelling.flags else kind.function}"
        ) from error


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> None:
    """Members are never compressed, so a file cannot ask for more memory than its own size."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed")
    if sum(max(member.file_size, member.compress_size) for member in members) > file_size:
        raise ValueError("it claims more data than it holds")
