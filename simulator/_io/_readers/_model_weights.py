"""The weights in HDF5, Keras and ONNX files. No layer or operator is ever run."""

import zipfile
from typing import IO, Any

from ..._base import require
from ._request import Request
from ._source import MAX_UNPACKED_BYTES, check_size


def read_h5(request: Request) -> Any:
    """One dataset of an HDF5 file, such as Keras's `.h5` and `.weights.h5`."""
    with open(request.path, "rb") as file:
        return _dataset(file, request)


def read_keras(request: Request) -> Any:
    """One array of a `.keras` archive."""
    with zipfile.ZipFile(request.path) as archive:
        info = archive.getinfo("model.weights.h5")
        check_size(f"{request.name}, unpacked,", info.file_size, MAX_UNPACKED_BYTES)
        with archive.open(info) as file:
            return _dataset(file, request)


def read_onnx(request: Request) -> Any:
    """One initialiser or constant. The operator that takes it tells its layout."""
    onnx = require("onnx", extra="formats", purpose="reading .onnx")
    graph = onnx.load_model_from_string(request.path.read_bytes()).graph
    constants = [node for node in graph.node if node.op_type == "Constant"]
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    tensors |= {n.output[0]: it.t for n in constants for it in n.attribute if it.name == "value"}
    key = request.pick({name: tuple(tensor.dims) for name, tensor in tensors.items()})
    for node in (node for node in graph.node if key in node.input[1:2]):
        settings = {it.name: it.i for it in node.attribute}
        if node.op_type in ("Conv", "Gemm", "MatMul"):
            outputs_first = node.op_type == "Conv" or settings.get("transB")
            request.origin.layout = "pytorch" if outputs_first else "inputs-outputs"
            request.origin.groups = settings.get("group", 1)
    array = onnx.numpy_helper.to_array(tensors[key], str(request.path.parent))
    if array.dtype.kind in "iu":
        request.notes.append(f"{key} holds integers; a quantiser's scale and zero are not applied")
    return array.astype(float) if array.dtype.kind == "V" else array


def _dataset(source: IO[bytes], request: Request) -> Any:
    h5py = require("h5py", extra="formats", purpose="reading HDF5 and Keras files")
    with h5py.File(source, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in names):
            raise request.error("it is Octave's HDF5; save it with save -v7 or save -text")
        shapes = {name: file[name].shape for name in names if getattr(file[name], "shape", None)}
        # An optimiser's state has the shapes of the weights, so it is listed only on request.
        wanted = "optimizer" in (request.key or "")
        key = request.pick({k: s for k, s in shapes.items() if wanted or "optimizer" not in k})
        node = file[key]
        if node.external or node.is_virtual or node.dtype.kind not in "biuf":
            raise request.error(f"{key} is not real numbers in this file; export it as .npy")
        if "keras_version" in file.attrs or "/vars/" in key:
            request.origin.layout = "keras"
        return node[()]
