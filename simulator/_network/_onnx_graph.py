"""Changes to an ONNX graph that keep what it computes, and let the converter take it."""

from typing import Any

import numpy as np

_FLOAT, _DOUBLE, _HALVES = 1, 11, (10, 16)
"""ONNX's numbers for its types."""


def widen_halves(graph: Any) -> None:
    """Put float32 in the place of float16 and bfloat16, as is done for a module."""
    from onnx import numpy_helper

    attributes = [attribute for node in graph.node for attribute in node.attribute]
    for tensor in (*graph.initializer, *(x.t for x in attributes if x.HasField("t"))):
        if tensor.data_type in _HALVES:
            wide = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(wide, tensor.name))
    for attribute in attributes:
        if attribute.name in ("to", "dtype") and attribute.i in _HALVES:
            attribute.i = _FLOAT
        if attribute.HasField("g"):
            widen_halves(attribute.g)
    for value in (*graph.input, *graph.output, *graph.value_info):
        if value.type.tensor_type.elem_type in _HALVES:
            value.type.tensor_type.elem_type = _FLOAT


def keep_scores(graph: Any) -> None:
    """Keep one output, `logits` or else the first of real numbers, and the nodes that it needs.

    A classifier from scikit-learn gives its label first, and then its scores zipped into a map.
    """
    zipped = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "ZipMap"}
    for value in graph.output:
        if value.name in zipped:
            value.name = zipped[value.name]
            value.type.tensor_type.elem_type = _FLOAT
    real = [x for x in graph.output if x.type.tensor_type.elem_type in (_FLOAT, _DOUBLE)]
    if len(graph.output) < 2 or not real:
        return
    kept = next((value for value in real if value.name == "logits"), real[0])
    for value in [value for value in graph.output if value.name != kept.name]:
        graph.output.remove(value)
    needed = {kept.name}
    for index, node in reversed(list(enumerate(graph.node))):
        if needed.isdisjoint(node.output):
            del graph.node[index]
        else:
            needed |= _read_by(node)


def _read_by(node: Any) -> set[str]:
    inner = (x for attribute in node.attribute for x in attribute.g.node)
    return set(node.input).union(*map(_read_by, inner))


def expand_classical(graph: Any) -> None:
    """Write the scalers and linear models of scikit-learn's exports with standard operators."""
    from onnx import helper, numpy_helper

    nodes = []
    for node in graph.node:
        steps = _classical_steps(node) if node.domain == "ai.onnx.ml" else []
        value = node.input[0] if steps else ""
        for number, (operator, constant, attributes) in enumerate(steps, 1):
            inputs, key = [value], f"{node.output[-1]}_step{number}"
            if constant is not None:
                inputs.append(f"{key}_constant")
                array = np.array(constant, np.float32)
                graph.initializer.append(numpy_helper.from_array(array, inputs[1]))
            value = node.output[-1] if number == len(steps) else key
            name = node.name if number == 1 else key
            nodes.append(helper.make_node(operator, inputs, [value], name, **attributes))
        if not steps:
            nodes.append(node)
    _set_nodes(graph, nodes)


def _classical_steps(node: Any) -> list[tuple[str, Any, dict[str, Any]]]:
    """Operators with their second inputs and attributes, or none for a node that is not known."""
    from onnx import helper

    own = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if node.op_type == "Scaler":
        return [("Sub", own.get("offset", 0), {}), ("Mul", own.get("scale", 1), {})]
    if node.op_type == "Normalizer" and own.get("norm") in (b"L1", b"L2"):
        return [("LpNormalization", None, {"axis": 1, "p": int(own["norm"][1:])})]
    ending = {b"NONE": "Identity", b"SOFTMAX": "Softmax", b"LOGISTIC": "Sigmoid"}
    last = ending.get(own.get("post_transform", b"NONE"))
    if node.op_type in ("LinearClassifier", "LinearRegressor") and last and "intercepts" in own:
        matrix = np.reshape(own["coefficients"], (len(own["intercepts"]), -1)).T
        return [("MatMul", matrix, {}), ("Add", own["intercepts"], {}), (last, None, {})]
    return []


def pass_constants(graph: Any) -> None:
    """Hand over as ordinary values those constants that the converter cannot build into a layer.

    It takes any constant of a MatMul for a matrix on the right, and has no constant first state
    for a recurrent layer.
    """
    from onnx import helper

    ranks, nodes = {tensor.name: len(tensor.dims) for tensor in graph.initializer}, []
    for node in graph.node:
        places = {"MatMul": (0, 1), "LSTM": (5, 6), "GRU": (5,), "RNN": (5,)}.get(node.op_type, ())
        for place, key in enumerate(node.input):
            if place in places and key in ranks and (place, ranks[key]) != (1, 2):
                node.input[place] = f"{node.output[0]}_input{place}"
                nodes.append(helper.make_node("Identity", [key], [node.input[place]]))
        nodes.append(node)
    _set_nodes(graph, nodes)


def _set_nodes(graph: Any, nodes: list[Any]) -> None:
    copies = [type(node).FromString(node.SerializeToString()) for node in nodes]
    del graph.node[:]
    graph.node.extend(copies)
