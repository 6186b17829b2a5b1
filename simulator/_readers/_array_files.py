"""NumPy, safetensors and Matrix Market files. Sizes are checked before any data are loaded."""

import json
import math
import re
import zipfile
from collections.abc import Iterator
from io import BytesIO
from typing import IO, Any

import numpy as np

from .._base import check_shape, require
from ._cells import Line
from ._request import Request, check_unpacked, describe, quoted
from ._text_files import read_lines

_SPARSE_KEYS = {"format", "shape", "data"}


def read_npy(request: Request) -> Any:
    """The array of `numpy.save`."""
    request.refuse_key()
    with open(request.path, "rb") as file:
        array = _load(file, request.path.stat().st_size, request)
        if file.read(6) == np.lib.format.MAGIC_PREFIX:
            raise request.error("it holds several arrays in a row; save them with numpy.savez")
    return array


def read_npz(request: Request) -> Any:
    """One array of `numpy.savez`, or the matrix of `scipy.sparse.save_npz`."""
    with zipfile.ZipFile(request.path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        shapes = {}
        for key, info in members.items():
            with archive.open(info) as file:
                shapes[key] = _header(file)[0]
        if request.key is None and shapes.keys() > _SPARSE_KEYS:
            from scipy.sparse import load_npz

            check_unpacked(request.name, max(info.file_size for info in members.values()))
            return dense(load_npz(request.path), request)
        info = members[request.pick(shapes)]
        with archive.open(info) as file:
            return _load(file, info.file_size, request)


def read_safetensors(request: Request) -> Any:
    """One tensor. The rest of the file is not loaded."""
    safetensors = require("safetensors", extra="formats", purpose="reading .safetensors")
    with safetensors.safe_open(request.path, framework="numpy") as file:
        keys = file.keys()
        key = request.pick({key: tuple(file.get_slice(key).get_shape()) for key in keys})
        dtype = file.get_slice(key).get_dtype()
        layer = key[: key.rfind(".") + 1]
        if "." in key and f"{layer}bias" in keys:
            request.origin.outputs = math.prod(file.get_slice(f"{layer}bias").get_shape())
        scales = re.compile(rf"{re.escape(layer)}(weight[._])?(scales?|absmax|SCB)")
        if dtype[0] in "IU" and any(map(scales.fullmatch, keys)):
            raise request.error(f"{key} is quantised; dequantise the model, and export it again")
        if dtype == "BF16":
            return _bfloat16(request, key)
        if dtype.startswith(("F8", "F6_", "F4")):
            raise request.error(f"{key} is stored as {dtype}; export it as float16 or wider")
        return file.get_tensor(key)


def _bfloat16(request: Request, key: str) -> Any:
    """A bfloat16 tensor, which safetensors cannot give to NumPy. It has checked the file."""
    with open(request.path, "rb") as file:
        entry = json.loads(file.read(int.from_bytes(file.read(8), "little")))[key]
        shape, start = entry["shape"], entry["data_offsets"][0]
        return from_bfloat16(np.fromfile(file, "<u2", math.prod(shape), offset=start)).reshape(
            shape
        )


def from_bfloat16(halves: Any) -> Any:
    """Numbers from their bits. NumPy lacks this type, which is the upper half of a float32."""
    return (halves.astype(np.uint32) << 16).view(np.float32)


def dense(matrix: Any, request: Request) -> Any:
    """A sparse matrix from a file as an array. SciPy trusts its indices unless told to check."""
    check_shape(request.name, matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if np.any(np.diff(matrix.indptr) < 0):  # Its check skips this where there are no entries.
            raise ValueError("the sparse indices are out of order")
    return matrix.toarray()


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and the type that a .npy file announces."""
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _load(file: IO[bytes], size: int, request: Request) -> Any:
    """The array in an open .npy file of `size` bytes, once its header is found sound."""
    shape, dtype = _header(file)
    check_shape(request.name, shape)
    if dtype.hasobject:
        raise request.error(
            "it holds pickled Python objects, and loading those can run any code; "
            "save numpy.asarray(values, dtype=float) instead"
        )
    if dtype.kind not in "biufc":
        raise request.error(f"it holds values of type {dtype}; save an array of real numbers")
    if size - file.tell() < math.prod(shape) * dtype.itemsize:
        raise request.error(
            f"it is cut short: {size:,} bytes cannot hold the {describe(shape)} array that it "
            "announces; save or download it again"
        )
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


_BANNER = re.compile(
    r"%%matrixmarket matrix (array|coordinate) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_REAL = r"-?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_INDEX = r"\d{1,18}"


def read_market(request: Request) -> Any:
    """The matrix of a Matrix Market file.

    SciPy reads a value only as far as it understands it, so that `1,5` and `1D-6` would both be 1.
    Each line is therefore checked, and handed over in a plain spelling.
    """
    from scipy.io import mmread

    request.refuse_key()
    lines = read_lines(request)
    words = ((number, " ".join(line.lower().split())) for number, line in lines if line.strip())
    number, first = next(words)
    if not (banner := _BANNER.fullmatch(first)):
        fault = "expected a real matrix, as in '%%MatrixMarket matrix coordinate real general'"
        raise request.error(fault, number)
    storage, field, symmetry = banner.groups()
    indices = [_INDEX] * (2 if storage == "coordinate" else 0)
    content = (line for line in words if not line[1].startswith("%"))
    number, size = next(content, (number, ""))
    if not re.fullmatch(" ".join([_INDEX] * (3 if indices else 2)), size):
        raise request.error(f"expected the size of the matrix, not {quoted(size)}", number)
    rows, columns, *count = map(int, size.split())
    check_shape(request.name, (rows, columns))
    if not rows * columns or (symmetry != "general" and rows != columns):
        raise request.error(f"a {symmetry} matrix cannot be {rows} × {columns}", number)
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = count[0] if count else rows * columns if symmetry == "general" else triangle

    kind = "pattern" if field == "pattern" else "real"
    text = BytesIO()
    text.write(f"%%MatrixMarket matrix {storage} {kind} {symmetry}\n{size}\n".encode())
    entry = re.compile(" ".join(indices + [_REAL] * (kind == "real")), re.ASCII)
    found = _copy_entries(content, entry, text, request, bool(indices) and symmetry != "general")
    if found != expected:
        fault = f"it announces {expected:,} entries and holds {found:,}; save or download it again"
        raise request.error(fault)
    text.seek(0)
    matrix = mmread(text)
    return dense(matrix, request) if indices else matrix


def _copy_entries(
    lines: Iterator[Line], entry: re.Pattern[str], text: BytesIO, request: Request, mirrored: bool
) -> int:
    """Write the lines to `text` in SciPy's spelling, and count them. Each must match `entry`.

    `mirrored` says that the file may hold only one triangle of the matrix.
    """
    count, sides = 0, set()
    for number, line in lines:
        spelled = line.replace("d", "e").replace(" +", " ").removeprefix("+")
        if not entry.fullmatch(spelled):
            fault = (
                f"{quoted(line)} is not a finite entry of the kind that the first line announces"
            )
            raise request.error(fault, number)
        if mirrored:
            row, column = map(int, spelled.split()[:2])
            sides.add((row > column) - (row < column))
            if sides >= {-1, 1}:
                fault = "a symmetric file holds one triangle, and this has both; call it general"
                raise request.error(fault, number)
        text.write(spelled.encode() + b"\n")
        count += 1
    return count
