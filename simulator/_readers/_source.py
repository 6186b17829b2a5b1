"""From `FILE:KEY` to a plain file of a known format."""

import importlib
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from .._base import InputError
from ._request import Request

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
_SYNONYMS = {
    ".pth": ".pt",
    ".ckpt": ".pt",
    ".pkl": ".pt",
    ".pickle": ".pt",
    ".xlsm": ".xlsx",
    ".hdf5": ".h5",
}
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
    check_size(str(path), path.stat().st_size, MAX_FILE_BYTES)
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
        _copy(source, copy, f"{path}, unpacked,")
        yield copy, Path(path.stem if packer else path).suffix.lower()


def check_size(name: str, size: int, limit: int) -> None:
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


def _copy(source: BinaryIO, path: Path, name: str) -> None:
    with open(path, "wb") as copy:
        while chunk := source.read(1 << 20):
            copy.write(chunk)
            check_size(name, copy.tell(), MAX_UNPACKED_BYTES)
