"""What a Keras file tells of a weight: its layer's name and kind, and so the order of its axes.

Keras 3 stores a layer's weights as `layers/dense_1/vars/0`, `…/1` and so on. That `dense_1` only
counts the layers of one class; the layer's name is an attribute of `vars`. The older `.h5` format
stores `…/NAME/kernel`.
"""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ._request import Request

_ATTENTION = {"query": 1, "key": 1, "value": 1, "attention_output": 2, "output": 2}
"""Of the three axes of each kernel of an attention layer, how many are inputs."""
_ATTENTION_OUTPUTS = {"attention_output", "output_dense", "_output_dense"}
"""An attention layer is known by one of these parts."""


def pick_weight(nodes: Mapping[str, Any], request: Request) -> tuple[str, Any]:
    """The key and the dataset asked for, of the `nodes` of an HDF5 file by their paths.

    Keras 3's are listed by the names of `model.summary()`, and a layer's name alone picks its
    kernel. A path is taken too.
    """
    keys = {path: _key(node) for path, node in nodes.items()}
    if len(set(keys.values())) < len(keys):
        keys = {path: path for path in nodes}
    paths, asked = {key: path for path, key in keys.items()}, request.key
    if asked in keys and asked not in paths:
        request.notes.append(f"{asked} holds {keys[asked]}, by the names of model.summary()")
        asked = keys[asked]
    elif asked and asked not in paths:
        asked = _kernel_of(asked, {key: nodes[path] for key, path in paths.items()}) or asked
    key = replace(request, key=asked).pick({key: nodes[path].shape for key, path in paths.items()})
    if key == paths[key] and len(nodes) > 1 and re.match(r"layers/.*/vars/", key):
        request.notes.append(
            f"{key} counts the layers of one class from 0; model.summary() may name it otherwise"
        )
    return key, nodes[paths[key]]


def _kernel_of(layer: str, nodes: Mapping[str, Any]) -> str | None:
    """The key of a Keras layer's one array with the most axes, if the name is of just one layer."""
    own = {
        key: node
        for key, node in nodes.items()
        if f"/{layer}/" in f"/{key}"
        and ("name" in node.parent.attrs or "keras_version" in node.file.attrs)
    }
    most = max((node.ndim for node in own.values()), default=0)
    kernels = [key for key, node in own.items() if node.ndim == most]
    alone = len({node.parent.name for node in own.values()}) == 1
    return kernels[0] if alone and len(kernels) == 1 else None


def _key(node: Any) -> str:
    """The names of the layers that hold a dataset and then its number, or else its path."""
    *folders, last = node.name.split("/")
    if folders[-1] != "vars" or "name" not in node.parent.attrs:
        return str(node.name[1:])
    owners = (node.file.get("/".join([*folders[:end], "vars"])) for end in range(2, len(folders)))
    names = [str(it.attrs["name"]) for it in owners if it is not None and "name" in it.attrs]
    return "/".join([*names, last])


def keras_layers(config: str | bytes) -> dict[str, dict[str, Any]]:
    """Each layer's class, groups and equation by its name. Namesakes that differ are left out."""
    layers: dict[str, dict[str, Any]] = {}

    def collect(item: dict[str, Any]) -> dict[str, Any]:
        if "class_name" in item and isinstance(own := item.get("config"), dict) and "name" in own:
            layer = {key: own.get(key) for key in ("groups", "equation")}
            layer["class"] = item["class_name"]
            if layers.setdefault(str(own["name"]), layer) != layer:
                layers[str(own["name"])] = {}
        return item

    json.loads(config, object_hook=collect)
    return layers


def keras_weight(
    array: Any, key: str, node: Any, layers: Mapping[str, dict[str, Any]], request: Request
) -> Any:
    """The values of the dataset `node`, with a kernel's axes as (…, inputs, outputs)."""
    request.origin.layout = "keras"
    group = node.parent.parent if node.parent.name.endswith("/vars") else node.parent
    folder, variable = (it.name.removesuffix(":0").rpartition("/")[2] for it in (group, node))
    layer = layers.get(str(node.parent.attrs.get("name", folder)), {})
    # Without the model's description, the folder is the only clue to the class.
    kind = str(layer.get("class", folder)).lower()
    if array.ndim > 1 and array.dtype.kind in "iu":
        raise request.error(f"{key} is quantised to int8 or int4; save the model before quantize()")
    if variable == "kernel" and "lora_kernel_a" in node.parent:
        raise request.error(f"{key} lacks its LoRA update; save as .keras, which merges the two")
    if "einsum" in kind and variable in ("0", "kernel"):
        return _einsum_matrix(array, key, layer.get("equation") or "", request)
    if array.ndim < 3:
        return array
    role = folder.strip("_").removesuffix("_dense")
    if array.ndim == 3 and role in _ATTENTION and _ATTENTION_OUTPUTS & set(group.parent):
        return array.reshape(math.prod(array.shape[: _ATTENTION[role]]), -1)
    if "transpose" in kind:  # It is the convolution with the channels swapped, window reversed.
        array = np.flip(array.swapaxes(-1, -2), tuple(range(array.ndim - 2)))
        request.origin.groups = 1
    elif "depthwise" in kind + variable or ("separable" in kind and variable == "0"):
        request.origin.groups = array.shape[-2]
    elif "separable" in kind or "pointwise" in variable:
        request.origin.groups = 1
    elif layer.get("groups"):
        request.origin.groups = layer["groups"]
    else:
        request.notes.append(
            f"{key} is taken as a plain convolution's kernel, but the file does not say whether "
            "it is grouped or of another kind; a whole model saved as .keras usually does"
        )
    return array


def _einsum_matrix(array: Any, key: str, equation: str, request: Request) -> Any:
    """The kernel of an `EinsumDense`, whose inputs are the axes that it shares with the data."""
    data, axes, result = [*re.split(",|->", equation), "", ""][:3]
    inputs = [at for at, axis in enumerate(axes) if axis in data]
    if len(axes) != array.ndim or any(axes[at] in result for at in inputs):
        raise request.error(
            f"{key} belongs to an EinsumDense whose equation is missing or is not one matrix "
            "product; save the whole model as .keras, or the matrix as .npy"
        )
    ordered = np.moveaxis(array, inputs, range(len(inputs)))
    return ordered.reshape(math.prod(ordered.shape[: len(inputs)]), -1)
