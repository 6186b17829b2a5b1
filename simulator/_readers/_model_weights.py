"""The weights in HDF5, Keras and ONNX files. No layer or operator is ever run."""

import re
import zipfile
from typing import IO, Any, NamedTuple

import numpy as np

from .._base import require
from ._array_files import from_bfloat16
from ._keras import keras_layers, keras_weight, pick_weight
from ._request import Request
from ._source import MAX_UNPACKED_BYTES, check_size

_PRODUCTS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_QUANTISED = re.compile("^Q|[Qq]uant|Integer|NBits|Bnb4")


def read_h5(request: Request) -> Any:
    """One dataset of an HDF5 file, such as Keras's `.h5` and `.weights.h5`."""
    with open(request.path, "rb") as file:
        return _dataset(file, request)


def read_keras(request: Request) -> Any:
    """One array of a `.keras` archive."""
    with zipfile.ZipFile(request.path) as archive:
        largest = max(info.file_size for info in archive.infolist())
        check_size(f"{request.name}, unpacked,", largest, MAX_UNPACKED_BYTES)
        config = archive.read("config.json") if "config.json" in archive.namelist() else None
        with archive.open("model.weights.h5") as file:
            return _dataset(file, request, config)


def _dataset(source: IO[bytes], request: Request, config: bytes | None = None) -> Any:
    h5py = require("h5py", extra="formats", purpose="reading HDF5 and Keras files")
    with h5py.File(source, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in names):
            raise request.error("it is Octave's HDF5; save it with save -v7 or save -text")
        # An optimiser's state has the shapes of the weights, so it is listed only on request.
        if "optimizer" not in (request.key or ""):
            names = [name for name in names if "optimizer" not in name]
        key, node = pick_weight(
            {name: file[name] for name in names if getattr(file[name], "shape", None)}, request
        )
        keras = "keras_version" in file.attrs or "/vars/" in node.name
        bfloat16 = keras and node.dtype == "V2"
        if node.external or node.is_virtual or not (bfloat16 or node.dtype.kind in "biuf"):
            raise request.error(f"{key} is not real numbers in this file; export it as .npy")
        array = from_bfloat16(node[()].view("<u2")) if bfloat16 else node[()]
        if not keras:
            return array
        layers = keras_layers(config or file.attrs.get("model_config", "{}"))
        return keras_weight(array, key, node, layers, request)


def read_onnx(request: Request) -> Any:
    """One initialiser or constant, as the operators that take it apply it."""
    onnx = require("onnx", extra="formats", purpose="reading .onnx")
    graph = onnx.load_model_from_string(request.path.read_bytes()).graph
    constants = [node for node in graph.node if node.op_type == "Constant"]
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    tensors |= {n.output[0]: it.t for n in constants for it in n.attribute if it.name == "value"}
    key = request.pick({name: tuple(tensor.dims) for name, tensor in tensors.items()})

    def load(name: str) -> Any:
        array = onnx.numpy_helper.to_array(tensors[name], str(request.path.parent))
        return array.astype(float) if array.dtype.kind == "V" else array

    array, names, uses = load(key), {key}, set()
    for node in graph.node:  # They are stored in the order in which they run.
        if names.isdisjoint(node.input):
            continue
        operator, first = node.op_type, node.input[0] in names
        settings = {it.name: onnx.helper.get_attribute_value(it) for it in node.attribute}
        if operator in ("Identity", "Cast"):
            names.add(node.output[0])
        elif operator in _PRODUCTS and names.intersection(node.input[:2]):
            uses.add(_use(operator, settings, first))
        elif operator == "DequantizeLinear" and _has_plain_scale(node, settings, key, tensors):
            array = _dequantised(settings.get("axis", 1), *map(load, filter(None, node.input)))
            names.add(node.output[0])
        elif _QUANTISED.search(operator) and (array.dtype.kind in "iu" or "Dequant" in operator):
            raise request.error(
                f"{key} is quantised for {operator}; export the model in floating point"
            )
    if array.dtype.kind in "iu":
        request.notes.append(f"{key} holds integers; a quantiser's scale and zero are not applied")
    return _as_used(array, key, uses, request)


def _has_plain_scale(node: Any, settings: dict[str, Any], key: str, tensors: Any) -> bool:
    """Whether `node` scales the tensor by stored numbers, one in all or one for each channel."""
    stored = all(name in tensors for name in node.input if name)
    return stored and node.input[0] == key and not settings.get("block_size")


def _dequantised(axis: int, levels: Any, scale: Any, zero: Any = 0) -> Any:
    along = [-1 if at == axis % levels.ndim else 1 for at in range(levels.ndim)]
    return (levels.astype(float) - np.reshape(zero, along)) * scale.reshape(along)


class _Use(NamedTuple):
    """How an operator applies a weight."""

    layout: str
    alpha: float
    groups: int
    transposed: bool


def _use(operator: str, settings: dict[str, Any], first: bool) -> _Use:
    """`first` says that the weight is the left factor, as in W @ x."""
    swapped = bool(settings.get("transA" if first else "transB"))
    layout = "pytorch" if operator.startswith("Conv") or swapped != first else "inputs-outputs"
    return _Use(
        layout, settings.get("alpha", 1.0), settings.get("group", 1), operator == "ConvTranspose"
    )


def _as_used(array: Any, key: str, uses: set[_Use], request: Request) -> Any:
    if len(uses) > 1:
        request.notes.append(f"{key} is read as stored, since operators apply it in different ways")
    if len(uses) != 1:
        return array
    (use,) = uses
    request.origin.layout, request.origin.groups = use.layout, use.groups
    if use.transposed:  # It is the convolution with the channels swapped and the window reversed.
        array = np.flip(array.swapaxes(0, 1), tuple(range(2, array.ndim)))
    return array if use.alpha == 1 else use.alpha * array.astype(float)
