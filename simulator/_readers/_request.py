"""What every reader starts from: a `Request` for one array of one file.

`FILE:KEY` is split, a pipe or a compressed file is copied to a plain one, and the format is told
from the contents. The request carries the user's options, words the reader's errors, and collects
its notes on what was skipped or assumed.
"""

import importlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from .._base import InputError, check_shape, option, printable

Mark = Literal["point", "comma"]
ANSWERS: dict[str, dict[str, Any]] = {
    "header": {"yes": True, "no": False},
    "labels": {"yes": True, "no": False},
    "decimal": {"comma": "comma", "point": "point"},
}
"""The options that settle a table, each with its values as typed and as passed in Python."""

_EDITS = {
    "header": "give the table a header of words",
    "labels": "remove any column that labels the rows",
    "decimal": "write decimals with a point, and part the cells with semicolons",
}
"""How to settle the same in the file itself."""

_LISTED = 40


class Doubt(InputError):
    """A table that can be read in two ways. `option` is the one that settles it."""

    option: str


class KeyNeededError(InputError):
    """A file of several arrays, with their `shapes`, and no key that picks one."""

    shapes: Mapping[str, tuple[int, ...] | str]


@dataclass
class Origin:
    """What the file says of the array that was read.

    `kind` is the file's format, by its usual suffix. The rest is for a layer's weights: the order
    of their axes, the groups of a convolution, and the number of outputs that its bias implies.
    """

    kind: str = ""
    axis_order: str | None = None
    groups: int | None = None
    outputs: int | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """One reading of one file.

    Attributes:
        name: The file as the user gave it. `path` is a plain file with its contents.
        key: The array or sheet that was asked for, as in FILE:KEY.
        flag_prefix: What the flags for `header`, `labels` and `decimal` start with, as "matrix_"
            for --matrix-header. None where the user has no such options.
        unit: The SI units that cells may have, a letter each: "V" for inputs, "SΩAV" for
            measurements, and "" for weights.
        notes: What to tell the user, in one warning at the end.
    """

    name: str
    path: Path
    suffix: str = ""
    key: str | None = None
    flag_prefix: str | None = ""
    unit: str = ""
    header: bool | None = None
    labels: bool | None = None
    decimal: Mark | None = None
    notes: list[str] = field(default_factory=list)
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        for name in ("header", "labels"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise InputError(f"{name} must be True, False or None, not {value!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f'decimal must be "point", "comma" or None, not {self.decimal!r}')

    def error(self, fault: str, line: int | None = None, column: int | None = None) -> InputError:
        """An error that names the file and the place in it, counted from 1."""
        place = (f", line {line}" if line else "") + (f", column {column}" if column else "")
        return InputError(printable(f"{self.name}{place}: {fault}"))

    def option(self, name: str, value: object = None) -> str:
        """The option `name`, one of `ANSWERS`, as the user writes it for this file."""
        return option(name, value, flag=f"{self.flag_prefix}{name}")

    def advice(self, name: str, value: object = None) -> str:
        """Words on how to set the option `name` to `value`, or to either of its values.

        A user who has no such option is told how to edit the file.
        """
        if self.flag_prefix is None:
            plain = "save the values alone as .npy"
            return f"{_EDITS[name]}, or {plain}" if value is None else plain
        if value is not None:
            return f"pass {self.option(name, value)}"
        first, second = (self.option(name, value) for value in ANSWERS[name].values())
        return f"say which with {first} or {second.rpartition(' ')[2]}"

    def doubt(self, option: str, fault: str, *place: int) -> Doubt:
        """The error for a table that can be read in two ways, of which `option` chooses one."""
        doubt = Doubt(*self.error(f"{fault}; {self.advice(option)}", *place).args)
        doubt.option = option
        return doubt

    def pick(self, shapes: Mapping[str, tuple[int, ...] | str], noun: str = "array") -> str:
        """The key asked for, or the only one. In `shapes`, text describes what has no shape."""
        if not shapes:
            raise self.error(f"it holds no {noun}s")
        key = next(iter(shapes)) if self.key is None and len(shapes) == 1 else self.key
        if key is not None and key in shapes:
            if not isinstance(shape := shapes[key], str):
                check_shape(printable(f"{self.name}:{key}"), shape)
            return key
        # A model holds hundreds of arrays: a part of a name narrows the list.
        keys = [name for name in shapes if (key or "").lower() in name.lower()] or list(shapes)
        keys.sort(key=lambda name: isinstance(it := shapes[name], str) or len(it) - it.count(1) < 2)
        listed = [printable(f"  {name}  ({describe(shapes[name])})") for name in keys[:_LISTED]]
        if len(keys) > _LISTED:
            listed.append(f"  and {len(keys) - _LISTED} more; a part of a key narrows this list")
        fault = f"it holds {len(shapes)} {noun}s" if key is None else f"it has no {noun} {key!r}"
        first = self.error(f"{fault}; pick one as {self.name}:KEY")
        error = KeyNeededError("\n".join([str(first), *listed]))
        error.shapes = shapes
        raise error

    def refuse_key(self) -> None:
        """Refuse FILE:KEY, for a format that holds just one array."""
        if self.key is not None:
            raise self.error(f"it holds one unnamed array; leave out ':{self.key}'")


def describe(shape: tuple[int, ...] | str) -> str:
    """A shape as people write it."""
    return shape if isinstance(shape, str) else " × ".join(map(str, shape)) or "one number"


def some_of(items: Sequence[object], most: int = 1) -> str:
    """The first `most` of `items` for a message, as in "3, 5 and 12 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def quoted(text: str) -> str:
    """The user's text, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:39] + "…")


Spec = str | os.PathLike[str]

MAX_FILE_BYTES = 16 << 30
MAX_UNPACKED_BYTES = 2 << 30
"""What a pipe, a compressed text file or a workbook may expand to."""

_PACKERS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_SIGNATURES = {
    ".npy": rb"\x93NUMPY",
    ".zip": rb"PK(\x03\x04|\x05\x06)",
    ".mat": rb"MATLAB [57]\.(. MAT-file|.{0,10}$)",
    ".safetensors": rb'....\0\0\0\0\s*\{\s*["}]',
    ".pt": rb"\x80[\x02-\x05]",
    ".xls": rb"\xd0\xcf\x11\xe0",
    ".h5": rb"\x89HDF",
    ".octave": rb"Octave-1-[LB]",
    ".parquet": rb"PAR1\x15",
}
_BINARY = (".npy", ".npz", ".safetensors", ".xlsx", ".h5", ".keras")
_SYNONYMS = dict.fromkeys((".pth", ".ckpt", ".pkl", ".pickle"), ".pt")
_SYNONYMS |= {".xlsm": ".xlsx", ".hdf5": ".h5"}
_REFUSED = {
    ".pt": "it is a pickle, such as PyTorch writes, and loading one can run any code. Export it in "
    'Python with safetensors.torch.save_file(model.state_dict(), "model.safetensors") or '
    'numpy.save("weights.npy", tensor.detach().numpy()), and read that with the layout pytorch',
    ".xls": "it is an old or password-protected Excel workbook; save it as plain .xlsx or as CSV",
    ".octave": "it is in Octave's binary format; save it with save -v7 or save -text",
    ".parquet": "it is a Parquet file; export it with numpy.save or as CSV",
    ".zip": "it is a zip archive but not .npz, .keras or .xlsx; unpack it, or save it as CSV",
}


def split_spec(spec: Spec) -> tuple[Path, str | None]:
    """The file and key of `FILE:KEY`. Either may hold colons: the longest existing file wins."""
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"give the name of a file, not a value of type {type(spec).__name__}")
    text = os.path.expanduser(spec)
    drive = re.search(r"^(\\\\\?\\)?[A-Za-z]:" + ("" if os.name == "nt" else r"[\\/]"), text)
    colons = [at for at in range(drive.end() if drive else 1, len(text)) if text[at] == ":"]
    ends = [end for end in (*colons, len(text)) if os.path.exists(text[:end])]
    end = ends[-1] if ends else (*colons, len(text))[0]
    return Path(text[:end]), text[end + 1 :] or None


@contextmanager
def plain_file(path: Path) -> Iterator[tuple[Path, str]]:
    """`path` and its suffix, or a temporary copy's if it is a pipe or is compressed."""
    if not path.exists():
        raise InputError(f"there is no file {path}; check the name and the folder")
    if not (path.is_file() or path.is_fifo()):
        raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device'}; name a file")
    _check_size(str(path), path.stat().st_size, MAX_FILE_BYTES)
    with ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        start = file.peek(8)
        packer = next((name for magic, name in _PACKERS.items() if start.startswith(magic)), None)
        if packer is None and path.is_file():
            yield path, path.suffix.lower()
            return
        source = stack.enter_context(importlib.import_module(packer).open(file)) if packer else file
        if os.path.isdir("/proc/self/fd"):  # A file with no name cannot outlive a killed process.
            copy = Path(f"/proc/self/fd/{stack.enter_context(tempfile.TemporaryFile()).fileno()}")
        else:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy")
        with open(copy, "wb") as target:
            while chunk := source.read(1 << 20):
                target.write(chunk)
                check_unpacked(str(path), target.tell())
        yield copy, Path(path.stem if packer else path).suffix.lower()


def check_unpacked(name: str, size: int) -> None:
    """Refuse a compressed file that expands to `size` bytes, if that is too many."""
    _check_size(f"{name}, unpacked,", size, MAX_UNPACKED_BYTES)


def _check_size(name: str, size: int, limit: int) -> None:
    """Refuse more than `limit` bytes."""
    if size > limit:
        raise InputError(
            f"{name} is larger than the limit of {limit / 2**30:g} GiB; "
            "save the array that you need as .npy"
        )


def detect_format(request: Request) -> str:
    """The usual suffix of the file's format, judged by its contents, or "" for text."""
    suffix = _SYNONYMS.get(request.suffix, request.suffix)
    with open(request.path, "rb") as file:
        start = file.read(64)
    if not start:
        raise request.error("the file is empty")
    # A safetensors file starts with a length, which can look like a pickle: the order matters.
    found = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), "")
    if found == ".zip":
        found = _archive_format(request.path)
    if not found and (suffix in (".pt", ".onnx") or (suffix == ".mat" and b"\0" in start[:4])):
        found = suffix  # ONNX and MATLAB's version 4 have no signature.
    if start.startswith(b"version https://git-lfs"):
        raise request.error("it is a Git LFS pointer; fetch the real file with git lfs pull")
    if found in _REFUSED:
        raise request.error(_REFUSED[found])
    if not found and suffix in _BINARY:
        raise request.error(
            f"it is named {suffix} but does not start like such a file. If it holds text, rename "
            "it to .csv; if not, it is damaged, so save or download it again"
        )
    if found and suffix not in (found, ""):
        request.notes.append(f"read as {found}, which it is despite its name")
    return found


def _archive_format(path: Path) -> str:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return ".pt"
    if "xl/workbook.xml" in names:
        return ".xlsx"
    if "model.weights.h5" in names:
        return ".keras"
    return ".npz" if all(name.endswith(".npy") for name in names) else ".zip"
