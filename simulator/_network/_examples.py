"""A network's inputs and labels, checked, and read a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._base import InputError, number


def shape_text(shape: Any) -> str:
    return " × ".join(map(str, shape)) or "one number"


def _numbers(name: str, value: Any) -> NDArray[Any]:
    """An array of the value's own type, and without a copy, so that a mapped file stays one."""
    try:
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be one array of numbers ({error})") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be one array of real numbers, not of {array.dtype}")
    return array


@dataclass(frozen=True, eq=False)
class Examples:
    """Inputs along the first axis, which are multiplied by `scale` as they are read."""

    values: NDArray[Any]
    scale: float = 1.0

    @classmethod
    def of(cls, value: Any, scale: float = 1.0, name: str = "the inputs") -> Self:
        if isinstance(value, cls):
            return value
        array = _numbers(name, value)
        if array.ndim < 2 or not array.size:
            raise InputError(
                f"{name} have the shape {shape_text(array.shape)}; give one or more inputs along "
                "the first axis"
            )
        return cls(array, number("input_scale", scale, above=0))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, some: slice | NDArray[np.intp]) -> Self:
        return replace(self, values=self.values[some])

    def batches(self, size: int) -> Iterator[Self]:
        return (self[first : first + size] for first in range(0, len(self), size))

    def read(self, dtype: Any) -> NDArray[Any]:
        """A copy, since a network may overwrite its input."""
        array: NDArray[Any] = np.array(self.values, dtype, order="C")
        if self.scale != 1:
            array *= self.scale
        if not np.isfinite(array).all():
            raise InputError("the inputs hold NaN or infinity; leave those inputs out")
        return array


def as_labels(value: Any, count: int, outputs: tuple[int, ...]) -> NDArray[Any]:
    """The classes of `count` inputs, for outputs of this shape whose first axis is the class."""
    labels, wanted = _numbers("the labels", value), (count, *outputs[1:])
    if not has_classes(outputs):
        raise InputError(
            "the network gives one number an input, so it has no classes; leave the labels out"
        )
    if np.squeeze(labels).shape != tuple(size for size in wanted if size != 1):
        one_hot = labels.shape == (count, outputs[0])
        raise InputError(
            f"the labels have the shape {shape_text(labels.shape)}, but {count:,} inputs need "
            f"{shape_text(wanted)}; give one class an input"
            + (", as labels.argmax(1) does" if one_hot else "")
        )
    if labels.dtype.kind == "f" and not np.all(labels == np.rint(labels)):
        raise InputError("the labels must be whole numbers, each the index of an output")
    if labels.min() < 0 or labels.max() >= outputs[0]:
        raise InputError(
            f"the labels run from {labels.min():g} to {labels.max():g}, but the network has "
            f"{outputs[0]} outputs; number the classes from 0 to {outputs[0] - 1}"
        )
    return labels.reshape(wanted)


def has_classes(outputs: tuple[int, ...]) -> bool:
    return bool(outputs) and outputs[0] > 1
