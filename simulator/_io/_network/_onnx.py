"""An ONNX file as a PyTorch module, which must give the outputs that ONNX Runtime gives."""

import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._base import InputError, printable, require
from ..._model._network import Examples, need_torch, shape_text

_CHECKED_INPUTS, _TOLERANCE = 5, 1e-4
_WEIGHTED = ("Conv", "ConvTranspose", "Gemm", "MatMul")


def onnx_module(path: Path, inputs: Examples) -> Any:
    """The model's module. It takes batches of any size, even if the file fixes one."""
    need_torch()
    onnx, name = _needed("onnx"), printable(path)
    try:
        model = onnx.load(path, format="protobuf")
        onnx.checker.check_model(model)
    except Exception as error:  # Protobuf and ONNX each fail in several ways.
        raise InputError(
            f"{name} is not a valid ONNX file ({_cause(error)}); export it again"
        ) from error
    _check_operators(model, name)
    feed, sizes = _input_of(model, inputs, name)
    sample = inputs[:: max(1, len(inputs) // _CHECKED_INPUTS)][:_CHECKED_INPUTS]
    x = sample.read(onnx.helper.tensor_dtype_to_np_dtype(feed.type.tensor_type.elem_type))
    expected = _runtime_outputs(model, feed.name, x, sizes[0], name)
    _fold_constants(model)
    if sizes[0]:
        _free_batch(model, sizes[0])
    module = _converted(model, name)
    if fault := _difference(module, x, expected):
        raise InputError(
            f"{name} is refused, since in PyTorch it {fault}; export it with a free batch size "
            "and plain operators, or give the module itself as file.py:function"
        )
    return module


def _needed(package: str) -> Any:
    return require(package, extra="network", purpose="running an ONNX model")


def _cause(error: Exception) -> str:
    return printable(" ".join(str(error).split())[:300]) or type(error).__name__


def _check_operators(model: Any, name: str) -> None:
    for node in model.graph.node:
        if node.domain not in ("", "ai.onnx") or "Quantize" in node.op_type:
            raise InputError(
                f"{name} has the unsupported operator {printable(node.op_type)}; export it with "
                "the standard operators in floating point, or give it as file.py:function"
            )


def _input_of(model: Any, inputs: Examples, name: str) -> tuple[Any, list[int]]:
    """The graph's one input, and its sizes, with 0 for those that are free."""
    constants = {tensor.name for tensor in model.graph.initializer}
    feeds = [value for value in model.graph.input if value.name not in constants]
    if len(feeds) != 1 or len(model.graph.output) != 1:
        raise InputError(
            f"{name} has {len(feeds)} inputs and {len(model.graph.output)} outputs; export it "
            "with one of each"
        )
    sizes = [max(dim.dim_value, 0) for dim in feeds[0].type.tensor_type.shape.dim]
    given = inputs.values.shape[1:]
    fits = all(size in (0, own) for size, own in zip(sizes[1:], given, strict=False))
    if sizes and not (fits and len(given) == len(sizes) - 1):
        raise InputError(
            f"{name} takes inputs of {shape_text(size or 'any' for size in sizes[1:])} each, but "
            f"those given are {shape_text(given)}; reshape or transpose them"
        )
    return feeds[0], sizes or [0]


def _runtime_outputs(model: Any, feed: str, x: Any, batch: int, name: str) -> Any:
    runtime = _needed("onnxruntime")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    try:
        session = runtime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )
        if not batch:
            return session.run(None, {feed: x})[0]
        whole = np.resize(x, (-(-len(x) // batch), batch, *x.shape[1:]))
        return np.concatenate([session.run(None, {feed: part})[0] for part in whole])[: len(x)]
    except Exception as error:
        raise InputError(
            f"ONNX Runtime cannot run {name} on these inputs ({_cause(error)}); check their "
            "shape, or export the model with standard operators"
        ) from error


def _fold_constants(model: Any) -> None:
    """Work out each node that no input reaches, so that a reshaped weight is a weight."""
    from onnx import numpy_helper
    from onnx.reference import ReferenceEvaluator

    graph, versions = model.graph, {item.domain: item.version for item in model.opset_import}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for node in list(graph.node):
        nested = any(attribute.HasField("g") for attribute in node.attribute)
        if nested or "Random" in node.op_type or not all(key in constants for key in node.input):
            continue
        values = {key: numpy_helper.to_array(constants[key]) for key in node.input}
        results: Any = ReferenceEvaluator(node, opsets=versions).run(None, values)
        for key, value in zip(node.output, results, strict=True):
            constants[key] = numpy_helper.from_array(np.asarray(value), key)
            graph.initializer.append(constants[key])
        graph.node.remove(node)


def _free_batch(model: Any, batch: int) -> None:
    """Let each reshape that starts with the fixed batch size start with any."""
    from onnx import numpy_helper

    constants = {tensor.name: tensor for tensor in model.graph.initializer}
    for index, node in enumerate(model.graph.node):
        if node.op_type == "Reshape" and node.input[-1] in constants:
            shape = numpy_helper.to_array(constants[node.input[-1]]).copy()
            if shape[:1].tolist() == [batch]:
                shape[0] = 0 if -1 in shape else -1  # 0 keeps the size that comes in.
                node.input[-1] = f"{node.input[-1]}_free{index}"
                del node.attribute[:]
                model.graph.initializer.append(numpy_helper.from_array(shape, node.input[-1]))


def _converted(model: Any, name: str) -> Any:
    converter = _converter()
    # Its Gather and its Slice cause these, and users can do nothing about them.
    warnings.filterwarnings("ignore", "Using a non-tuple sequence|Truncating the start/stop/step")
    try:
        with warnings.catch_warnings(action="ignore"):  # Its guesses are checked afterwards.
            module = converter.ConvertModel(model).eval()
    except Exception as error:
        raise InputError(
            f"{name} has an unsupported operator ({_cause(error)}); replace it, or give the "
            "module itself as file.py:function"
        ) from error
    shared: dict[str, Any] = {}
    taken: set[str] = set()
    for node in model.graph.node:
        step = getattr(module, module.mapping[node.output[0]])
        for part in step.modules() if node.op_type in _WEIGHTED else ():
            part.onnx_name = node.output[0] if node.name in ("", *taken) else node.name
            if (weight := getattr(part, "weight", None)) is not None:
                first = shared.setdefault(node.input[1], weight)
                part.weight = first if first.equal(weight) else weight
        taken.add(node.name)
    return module


def _converter() -> Any:
    """onnx2pytorch imports torchvision, but uses it only in a few operators for detection.

    PyPI's torchvision does not load beside PyTorch's CPU build, and then only those must fail.
    """
    if "onnx2pytorch" in sys.modules:
        return _needed("onnx2pytorch")
    try:
        with warnings.catch_warnings(action="ignore"):
            __import__("torchvision")
    except (ImportError, OSError, RuntimeError, AttributeError):
        names = ("torchvision", "torchvision.io", "torchvision.ops")
        sys.modules.update({name: _Absent(name) for name in names})
        try:
            return _needed("onnx2pytorch")
        finally:
            for name in names:
                del sys.modules[name]
    return _needed("onnx2pytorch")


class _Absent(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("this operator needs a torchvision that fits your PyTorch")


def _difference(module: Any, x: Any, expected: Any) -> str | None:
    """How the module departs from ONNX Runtime, on a batch or on one input, if it does."""
    import torch

    for count in (len(x), 1):
        try:
            with torch.no_grad():
                found = np.asarray(module(torch.from_numpy(x[:count].copy())), np.float64)
        except Exception as error:
            return f"fails ({_cause(error)})"
        if found.shape != (wanted := np.asarray(expected[:count], np.float64)).shape:
            return f"gives outputs of {shape_text(found.shape)}, not {shape_text(wanted.shape)}"
        distance, size = np.linalg.norm(found - wanted), np.linalg.norm(expected)
        if not distance <= _TOLERANCE * size:
            return f"differs from ONNX Runtime by {distance / (size or 1):.2%} of the outputs"
    return None
