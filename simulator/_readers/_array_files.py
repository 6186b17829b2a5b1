"""NumPy and safetensors files. Each array's header is checked before its data are loaded."""

import json
import math
import re
import zipfile
from typing import IO, Any

import numpy as np

from .._base import check_shape, require
from ._request import Request, describe
from ._source import MAX_UNPACKED_BYTES, check_size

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
            largest = max(info.file_size for info in members.values())
            check_size(f"{request.name}, unpacked,", largest, MAX_UNPACKED_BYTES)
            return _sparse(request)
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
    """A tensor of a checked file, which the library cannot give to NumPy."""
    with open(request.path, "rb") as file:
        entry = json.loads(file.read(int.from_bytes(file.read(8), "little")))[key]
        halves = np.fromfile(
            file, "<u2", math.prod(entry["shape"]), offset=entry["data_offsets"][0]
        )
    return from_bfloat16(halves).reshape(entry["shape"])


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


def _sparse(request: Request) -> Any:
    from scipy.sparse import load_npz

    return dense(load_npz(request.path), request)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _load(file: IO[bytes], size: int, request: Request) -> Any:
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
