"""From the axes in which a framework stores weights to inputs × outputs."""

import math
from typing import Literal, get_args

from .._base import Array, option
from ._request import Request, describe

Axes = Literal["inputs-outputs", "pytorch", "keras"]
LAYOUTS: tuple[str, ...] = get_args(Axes)


def arrange(array: Array, layout: str | None, request: Request) -> Array:
    """`array` as a matrix, by `layout` or else by what its file says."""
    shape, stated, notes = array.shape, request.origin.layout, request.notes
    if not layout and (request.origin.groups or 1) > 1:
        raise request.error(
            f"it is a depthwise or grouped kernel, whose {request.origin.groups} groups each have "
            "inputs of their own; simulate the model with xbarmc network, or pass "
            f"{option('layout', stated)} to put all groups on the same inputs"
        )
    flat = {
        "pytorch": (math.prod(shape[1:]), *shape[:1]),
        "keras": (math.prod(shape[:-1]), *shape[-1:]),
    }
    choices = {name: f"{option('layout', name)} ({describe(flat[name])})" for name in flat}
    chosen, likely = layout or stated, stated or _kernel_layout(shape)
    if array.ndim < 2 or (array.ndim > 2 and chosen not in flat):
        fix = "reshape it, or check the order of the files"
        if array.ndim > 2:
            first, second = sorted(flat, key=lambda name: name != likely)
            fix = f"if it is a convolution kernel, pass {choices[first]} or {choices[second]}"
            fix += f"; its shape suggests {likely}" if likely else ""
        raise request.error(
            f"its shape is {describe(shape)}, but a matrix has two axes, inputs × outputs; {fix}"
        )
    matrix = (
        array.reshape(len(array), -1).T if chosen == "pytorch" else array.reshape(flat["keras"])
    )
    taken = f"taken as {len(matrix)} inputs × {matrix.shape[1]} outputs"
    if likely and (likely == "pytorch") != (chosen == "pytorch"):
        notes.append(f"{taken}, but it seems to be stored for {option('layout', likely)}")
    elif not chosen and (
        request.origin.kind in (".safetensors", ".onnx") or (request.key or "").endswith(".weight")
    ):
        notes.append(
            f"{taken}, but PyTorch stores outputs first; say which with "
            f"{option('layout', 'pytorch')} or {option('layout', 'inputs-outputs')}"
        )
    elif request.origin.outputs not in (None, matrix.shape[1]):
        notes.append(
            f"{taken}, but its bias has {request.origin.outputs} entries; a transposed "
            "convolution, or GPT-2's Conv1D, stores its inputs first"
        )
    if array.ndim > 2 and _may_be_grouped(shape, chosen, request):
        notes.append(
            f"{taken}, all on the same inputs. If this is a depthwise or grouped kernel, each "
            "group has inputs of its own: simulate the model with xbarmc network"
        )
    return matrix


def _kernel_layout(shape: tuple[int, ...]) -> str | None:
    """The layout in which a kernel's window is square and small, if that is so in only one."""
    if len(shape) != 4:
        return None
    windows = {"keras": shape[:2], "pytorch": shape[2:]}
    small = [name for name, (height, width) in windows.items() if height == width <= 11]
    return small[0] if len(small) == 1 else None


def _may_be_grouped(shape: tuple[int, ...], layout: str | None, request: Request) -> bool:
    if request.origin.groups:
        return request.origin.groups > 1
    channels, filters = shape[:2] if layout == "pytorch" else shape[-2:]
    return (filters == 1 and channels > 1) or "depthwise" in (request.key or "")
