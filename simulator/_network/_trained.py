"""A trained PyTorch module, the layers of it that go on crossbars, and the inputs that drive them.

`Examples` are checked inputs, read a batch at a time. A `Network` catches each call of a linear or
a convolution layer, and lets a `Handler` compute it in PyTorch's place.
"""

import copy
import os
import random
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from .._base import (
    Array,
    InputError,
    SimulationError,
    number,
    option,
    printable,
    require,
    thread_count,
)
from ._layer_call import Product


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


if TYPE_CHECKING:
    from torch import Tensor

Handler = Callable[[str, Product], "Tensor"]
"""Gives the result of one call of the named layer."""

_BATCH_VALUES = 1 << 20
"""Of a layer's inputs or outputs in one batch. More would leave the cache."""
_BATCH_ENTRIES = 1 << 23
"""The same for its unfolded inputs."""
_SAMPLE_ENTRIES, _LEAST_SAMPLE = 1 << 21, 1024


def need_torch() -> None:
    """Import PyTorch or say how to install it. All work on a network starts here."""
    # ONNX Runtime reports to its maker unless this is set before its import, which the converter
    # or a user's model file may be the first to make.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    require("torch", extra="network", purpose="running a network")


@contextmanager
def torch_threads(threads: int | None) -> Iterator[None]:
    """PyTorch's thread count is global, so it is put back. None leaves it as it is."""
    need_torch()
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(
        min(before, thread_count(None)) if threads is None else thread_count(threads)
    )
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def keep_random_state() -> Iterator[None]:
    """Put the global generators back, since building or running a model may draw from them."""
    need_torch()
    import torch

    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class NetworkLayer:
    """A layer's `matrices`, groups × word lines × columns, and its calibration inputs.

    `sample` is a random part of those rows, or all, and `peaks` are the rows in which a word line
    or a column is at its least or its greatest. `reads` counts the rows of one inference.
    """

    def __init__(self, name: str, product: Product) -> None:
        self.name, self.matrices, self.reads = name, product.matrices(), 0
        self.kind = f"conv{product.axes}d" if product.axes else "linear"
        if not np.isfinite(self.matrices).all():
            raise InputError(f"the weights of {printable(name)} hold NaN or infinity")
        groups, lines, _ = self.matrices.shape
        self.sample: Array = np.empty((groups, 0, lines))
        self.peaks: Array = self.sample

    def observe(self, product: Product, inputs: int, rng: np.random.Generator) -> None:
        """Take in one call on a batch. All the calibration has this many `inputs`."""
        rows = product.rows().numpy()
        groups, count, lines = rows.shape
        share = max(_LEAST_SAMPLE, _SAMPLE_ENTRIES // (groups * lines)) / (inputs * self.reads)
        self.sample = np.hstack([self.sample, rows[:, rng.random(count) < share]])
        rows = np.hstack([self.peaks.astype(rows.dtype), rows])
        extreme = np.zeros(rows.shape[1], bool)
        for values in (rows, rows @ self.matrices.astype(rows.dtype)):
            extreme[values.argmin(axis=1)] = extreme[values.argmax(axis=1)] = True
        self.peaks = rows[:, extreme].astype(np.float64)


class Network:
    """A private copy of a `torch.nn.Module`, in evaluation mode, with inputs to calibrate it on.

    Every linear, 1-D and 2-D convolution with fixed weights becomes one of the `layers`, however
    often it is called. `digital` maps each other part that has weights to why it is left so.

    Args:
        module: It takes one batch and returns one, with the inputs along the first axis.
        calibration: Typical inputs. They set each layer's volts and converter ranges.
        digital: Names of layers or of their parents to keep digital, with `*` for any text.
        input_scale: A factor on these and all later inputs, such as 1 / 255.
    """

    @keep_random_state()
    def __init__(
        self,
        module: Any,
        calibration: Any,
        *,
        digital: str | Iterable[str] = (),
        input_scale: float = 1.0,
    ) -> None:
        self.module = _private_copy(module)
        self.calibration = Examples.of(calibration, input_scale, "the calibration inputs")
        self.layers: dict[str, NetworkLayer] = {}
        self._dtype = self._fitting_type()
        self._weights = _named_weights(self.module)
        self._names = {id(weight): name for name, weight in reversed(self._weights.items())}
        self._groups: dict[str, int] = {}
        self.batch_size = self._survey()
        """How many inputs are run at a time."""
        self.digital = self._keep_digital([digital] if isinstance(digital, str) else list(digital))
        self._calibrate()

    def __repr__(self) -> str:
        return f"<Network with {len(self.layers)} layers for crossbars>"

    def with_only(self, names: Collection[str], reason: str) -> Self:
        """The same network with all other layers digital."""
        result = copy.copy(self)
        result.layers = {name: layer for name, layer in self.layers.items() if name in names}
        result.digital = {**self.digital, **{n: reason for n in self.layers if n not in names}}
        return result

    def examples(self, inputs: Any) -> Examples:
        """Further inputs, which must be like the calibration's."""
        found = Examples.of(inputs, self.calibration.scale)
        given, wanted = found.values.shape[1:], self.calibration.values.shape[1:]
        if given != wanted:
            raise InputError(
                f"each input has the shape {shape_text(given)}, but each calibration input "
                f"{shape_text(wanted)}; give both in one shape"
            )
        return found

    def forward(self, batch: Examples, handler: Handler, *, gradients: bool = False) -> "Tensor":
        """The outputs, with `handler` in the place of every layer."""

        def chosen(name: str, product: Product) -> "Tensor":
            return handler(name, product) if name in self.layers else product.plain()

        return self._run(batch, chosen, gradients)

    def reference(
        self, batch: Examples, watch: Callable[[str, Product], None] | None = None
    ) -> Array:
        """The digital network's outputs. `watch` sees each call of a layer."""

        def watched(name: str, product: Product) -> "Tensor":
            if watch is not None:
                watch(name, product)
            return product.plain()

        outputs: Array = self.forward(batch, watched).double().numpy()
        if not np.isfinite(outputs).all():
            raise InputError("the digital network gives NaN or infinity; check the inputs' scale")
        return outputs

    def _run(self, batch: Examples, handler: Handler, gradients: bool = False) -> "Tensor":
        import torch

        def intercept(product: Product) -> "Tensor":
            name = self._name_of(product.weight)
            if name is None or self._groups.setdefault(name, product.groups) != product.groups:
                return product.plain()
            return handler(name, product)

        x = torch.from_numpy(batch.read(self._dtype))
        try:
            with torch.set_grad_enabled(gradients), _interceptor()(intercept):
                return _outputs(self.module(x), len(batch))
        except (InputError, SimulationError, MemoryError):
            raise
        except Exception as error:  # The user's own code may raise anything.
            raise _unfit(batch, error) from error

    def _name_of(self, weight: "Tensor") -> str | None:
        """A weight that is computed on each call, as under weight norm, is known by its values."""
        if (name := self._names.get(id(weight))) is not None or weight.ndim < 2:
            return name
        known = self._weights.items()
        return next((n for n, w in known if w.dtype == weight.dtype and w.equal(weight)), None)

    def _fitting_type(self) -> Any:
        """That of the weights, unless the network wants whole numbers, as an embedding does."""
        import torch

        batch = self.calibration[:2]
        double = any(weight.dtype == torch.float64 for weight in self.module.parameters())
        types: list[Any] = [np.float64 if double else np.float32]
        if batch.scale == 1 and np.array_equal(batch.values, batch.values // 1):
            types.append(np.int64)
        failures = []
        for dtype in types:
            x = torch.from_numpy(batch.read(dtype))
            try:
                with torch.no_grad():
                    self.module(x)
                return dtype
            except Exception as error:
                failures.append(error)
        raise _unfit(batch, failures[0]) from failures[0]

    def _survey(self) -> int:
        """Find the layers and their reads from one input, and return the size of a batch."""
        sizes = [4096, _BATCH_VALUES // self.calibration.values[0].size]

        def note(name: str, product: Product) -> "Tensor":
            if name not in self.layers:
                self.layers[name] = NetworkLayer(name, product)
            result, rows = product.plain(), product.rows()
            self.layers[name].reads += rows.shape[1]
            sizes.append(_BATCH_VALUES // max(product.input.numel(), result.numel(), 1))
            sizes.append(_BATCH_ENTRIES // max(rows.numel(), 1))
            return result

        self.output_shape = tuple(self._run(self.calibration[:1], note).shape[1:])
        return max(1, min(sizes))

    def _keep_digital(self, patterns: list[str]) -> Mapping[str, str]:
        reasons: dict[str, str] = {}
        for pattern in patterns:
            found = [
                name
                for name in (*self.layers, *self._weights)
                if name == pattern or fnmatchcase(name, pattern) or name.startswith(f"{pattern}.")
            ]
            if not found:
                raise InputError(
                    f"{option('digital', printable(pattern))} names no layer; the layers are "
                    + printable(", ".join(self.layers))
                )
            reasons |= dict.fromkeys(found, "as asked")
        self.layers = {name: layer for name, layer in self.layers.items() if name not in reasons}
        if not self.layers:
            raise InputError(
                "no layer is left for crossbars: only linear, 1-D and 2-D convolution layers go "
                "on them, and none that is quantised"
            )
        mapped = {id(self._weights[name]) for name in self.layers}
        return {
            name: reasons.get(name, "not called as a linear layer or a 1-D or 2-D convolution")
            for name, weight in self._weights.items()
            if id(weight) not in mapped
        }

    def _calibrate(self) -> None:
        rng, count = np.random.default_rng(0), len(self.calibration)
        for batch in self.calibration.batches(self.batch_size):
            self.reference(batch, lambda name, call: self.layers[name].observe(call, count, rng))


@cache
def _interceptor() -> Any:
    """Catching PyTorch's functions, and not its modules, also finds users' own kinds of layer."""
    import torch

    functions = (torch.nn.functional.linear, torch.conv1d, torch.conv2d)

    class Intercept(torch.overrides.TorchFunctionMode):
        def __init__(self, handler: Callable[[Product], "Tensor"]) -> None:
            self.handler = handler

        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if func in functions and (call := Product.of(func, args, kwargs or {})).axes >= 0:
                return self.handler(call)
            return func(*args, **kwargs or {})

    return Intercept


def _private_copy(module: Any) -> Any:
    need_torch()
    import torch

    if not isinstance(module, torch.nn.Module):
        raise InputError(f"the model must be a torch.nn.Module, not a {type(module).__name__}")
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise InputError("TorchScript hides a model's layers; give the module before scripting")
    # PyTorch refuses to copy a computed tensor, such as a pruned or a normalised weight.
    computed = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, torch.Tensor) and not value.is_leaf
    }
    try:
        own = copy.deepcopy(module, computed).cpu().eval().requires_grad_(False)
    except Exception as error:
        raise InputError(
            f"the model cannot be copied, as it must be to stay unchanged: {error}"
        ) from error
    halves = any(weight.dtype in (torch.float16, torch.bfloat16) for weight in own.parameters())
    return own.float() if halves else own


def _named_weights(module: Any) -> dict[str, "Tensor"]:
    """Each module's `weight` under the module's name, and other matrices under their own."""
    import torch

    found = {}
    for path, part in module.named_modules():
        own = dict(part.named_parameters(recurse=False))
        if isinstance(weight := getattr(part, "weight", None), torch.Tensor):
            own = {key: value for key, value in own.items() if not key.startswith("weight_")}
            own["weight"] = weight
        for key, value in own.items():
            if value.ndim > 1 and key != "bias" and "parametrizations" not in path:
                name = getattr(part, "onnx_name", path)
                found[name if key == "weight" and name else f"{name}.{key}".lstrip(".")] = value
    return found


def _outputs(result: Any, count: int) -> "Tensor":
    import torch

    result = getattr(result, "logits", result)
    if isinstance(result, tuple | list) and len(result) == 1:
        result = result[0]
    if not isinstance(result, torch.Tensor) or not result.is_floating_point():
        kind = result.dtype if isinstance(result, torch.Tensor) else type(result).__name__
        raise InputError(
            f"the network returns {kind}; make it return one tensor of scores, such as the logits"
        )
    if count == 1 and result.shape[:1] != (1,):  # It was squeezed.
        return result[None]
    if result.shape[:1] != (count,):
        raise InputError(
            f"the network gives outputs of {shape_text(result.shape)} for {count} inputs; it must "
            "keep the inputs along the first axis, so check their shape"
        )
    return result


def _unfit(batch: Examples, error: Exception) -> InputError:
    cause = printable(str(error).partition("\n")[0][:300])
    return InputError(
        f"the network fails on inputs of {shape_text(batch.values.shape[1:])} each "
        f"({type(error).__name__}: {cause}); give them in the shape that it was trained on"
    )
