"""Catching every product of activations with a constant matrix. It imports PyTorch.

A function mode sees each call that a model makes. It sits above autograd, so whatever replaces a
product has its own gradient, and PyTorch leaves its fused paths for attention while one is active.

The mode marks the memory of each result: as an activation if an input or a random number reaches
it, and otherwise with the model's tensors that it derives from. Views share their memory's mark.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._layer_call import Product, Source
from ._rewrites import REWRITES

_MARK, _ACTIVATION = "_xbarmc_origin", "activation"
_LAYERS = {"linear": torch.nn.functional.linear}
_LAYERS |= {name: getattr(torch, name) for name in ("conv1d", "conv2d", "conv3d")}
_DIRECT = [_LAYERS[name] for name in ("linear", "conv1d", "conv2d")]
_CONTAINERS = (list, tuple, dict)
_QUERIES = {"dim", "size", "numel", "item", "__len__", "__bool__", "__int__", "__index__"}
"""Frequent calls that give no tensor, and so need no tracking."""
_KEYWORDS = {"batch1": "mat1", "batch2": "mat2", "mat": "mat1", "vec": "mat2"}


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _origin(tensor: Tensor) -> Any:
    """`_ACTIVATION`, or the set of `Source`s of a constant, which may be empty."""
    return getattr(_memory(tensor), _MARK, frozenset())


def _mark(values: Any, origin: Any) -> None:
    for tensor in _tensors([values]):
        setattr(_memory(tensor), _MARK, origin)


def mark_sources(sources: Iterable[tuple[Source, Tensor]]) -> None:
    """Mark a model's own tensors. Of several that share memory, the first gives its name."""
    for source, tensor in sources:
        if not _origin(tensor):
            _mark(tensor, frozenset([source]))


def mark_inputs(values: Any) -> None:
    """Mark the arguments of a model as activations, unless they are the model's own tensors."""
    _mark([tensor for tensor in _tensors([values]) if not _origin(tensor)], _ACTIVATION)


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, _CONTAINERS):
            yield from _tensors(value.values() if isinstance(value, dict) else value)


class _Traits(NamedTuple):
    """What a function does with its arguments, as far as its name tells."""

    random: bool
    in_place: bool
    values_used: int | None
    """How many of the first tensors give their values, if the others give only a shape or type."""
    multiplies: bool


@cache
def _traits(name: str) -> _Traits:
    random = re.match(r"rand|bernoulli|multinomial|(normal|uniform|poisson|exponential)_?$", name)
    in_place = re.search(r"[^_]_$|^__(setitem|set|i(add|sub|mul|truediv|or|and))__$", name)
    shape_only = re.match(r"new_(zeros|ones|full|empty)|(zeros|ones|full|empty)_like", name)
    used = 0 if shape_only else 1 if name == "to" or name.endswith("_as") else None
    multiplies = re.search(r"mm_?$|mv_?$|matmul|^_?conv|linear|lstm|gru|rnn|cdist|einsum|dot", name)
    return _Traits(bool(random), bool(in_place), used, bool(multiplies))


class Interceptor(torch.overrides.TorchFunctionMode):
    """While it is active, `handler` computes each product with a constant matrix.

    `missed` is told of each such product that has no form as a `Product`: the function's name, the
    matrix's source, and an estimate of the multiply-adds. With `gradients`, the model cannot
    switch them off.
    """

    def __init__(
        self,
        handler: Callable[[Product], Tensor],
        missed: Callable[[str, Source, int], None] | None = None,
        *,
        gradients: bool = False,
    ) -> None:
        self._handler, self._missed, self._gradients = handler, missed, gradients
        self._depth = 0
        self._escaped = False
        """Whether activations went to NumPy or to lists, from where they come back unmarked."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").partition(".")[0]
        if name in _QUERIES:
            return func(*args, **kwargs)
        if self._gradients and not torch.is_grad_enabled() and "grad" not in name:
            with torch.inference_mode(False), torch.enable_grad():
                return self.__torch_function__(func, types, args, kwargs)
        result: Any = None
        if name in _LAYERS and "quantized" not in str(func):
            result = self._layer(Product.of(_LAYERS[name], args, kwargs), func)
        elif name == "einsum":
            result = self._einsum(args[0], list(_tensors(args[1:])))
        elif name in REWRITES or name.removesuffix("_") in REWRITES:
            result = self._rewritten(name, args, kwargs)
        return self._followed(name, func, args, kwargs) if result is None else result

    def _followed(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """The function's own result, marked with where it comes from."""
        result, traits = func(*args, **kwargs), _traits(name)
        if name in ("numpy", "tolist", "__array__") and args[0].is_floating_point():
            self._escaped |= _origin(args[0]) is _ACTIVATION
        if not (traits.in_place or isinstance(result, (Tensor, *_CONTAINERS))):
            return result
        given = list(_tensors((*args, *kwargs.values())))
        origins = [_origin(tensor) for tensor in given[: traits.values_used]]
        if traits.random or _ACTIVATION in origins:
            origin: Any = _ACTIVATION
            if self._missed is not None and not traits.random:
                self._note_missed(name, args, given, result)
        else:
            origin = frozenset().union(*origins)
        if traits.in_place or kwargs.get("out") is not None:
            _mark(args[0] if traits.in_place and args else kwargs.get("out"), origin)
        else:
            old = {id(_memory(tensor)) for tensor in given}
            _mark([new for new in _tensors([result]) if id(_memory(new)) not in old], origin)
        return result

    def _note_missed(self, name: str, args: Any, given: list[Tensor], result: Any) -> None:
        """Tell of a function that may have multiplied activations by one of the model's tensors."""
        assert self._missed is not None
        multiplies = _traits(name).multiplies
        if multiplies and any(isinstance(arg, torch.ScriptObject) for arg in args):
            self._missed(name, Source(0, False, f"packed weights of {name}"), 0)
        for matrix in given:
            if (origin := _origin(matrix)) is _ACTIVATION or not origin or matrix.ndim < 2:
                continue
            source, size = max(origin), next(_tensors([result]), matrix).numel()
            picked = name in ("__getitem__", "index", "index_select") and matrix.ndim > 2
            spread = name == "mul" and size > max(tensor.numel() for tensor in given)
            if multiplies:
                x = next(tensor for tensor in given if _origin(tensor) is _ACTIVATION)
                self._missed(name, source, math.prod(x.shape[:-1]) * matrix.numel())
            elif (picked or spread) and source.trained and matrix.squeeze().ndim > 1:
                self._missed(name, source, size)

    def _is_constant(self, tensor: Tensor) -> bool:
        """Zeros that belong to no model are the first state of a recurrence, so they are not."""
        if origin := _origin(tensor):
            return origin is not _ACTIVATION
        return not self._escaped and bool(tensor.to_dense().any())

    def _handled(self, product: Product, weight: Tensor, **fields: Any) -> Tensor:
        product = product.changed(sources=_origin(weight), **fields)
        result = self._handler(product) if product.input.numel() else product.plain()
        _mark(result, _ACTIVATION)
        return result

    def _layer(self, call: Product, func: Any) -> Tensor | None:
        """A linear layer or a convolution, if its weight is constant."""
        x, weight, bias = call.input, call.weight, call.bias
        if not self._is_constant(weight):
            if call.axes == 0 and self._is_constant(x):
                result = self._einsum("...j,kj->...k", [x, weight])
                return result if result is None or bias is None else result.add_(bias)
            return None
        usable = weight.is_floating_point() and weight.layout == torch.strided and call.axes >= 0
        if not usable or (self._is_constant(x) and not _origin(weight)):
            return None
        direct = not self._depth and func in _DIRECT
        if bias is not None and (bias.ndim != 1 or not self._is_constant(bias)):
            result = self._handled(call, weight, bias=None, direct=direct)
            return result.add_(bias.view(-1, *[1] * call.axes) if call.axes else bias)
        return self._handled(call, weight, direct=direct)

    def _rewritten(self, name: str, args: Any, kwargs: Any) -> Any:
        """The result by one of the `REWRITES`, where constants meet activations."""
        kwargs = {_KEYWORDS.get(key, key): value for key, value in kwargs.items()}
        out = kwargs.pop("out", None) if name in REWRITES else args[0]
        rewrite = REWRITES.get(name) or REWRITES[name[:-1]]
        given = list(_tensors([args, kwargs]))
        if name.startswith("conv_transpose"):
            # Its own rewrite adds the patches up with a kernel that belongs to no model.
            weight = args[1] if len(args) > 1 else kwargs["weight"]
            if not self._is_constant(weight) or (self._depth and not _origin(weight)):
                return None
        if len({self._is_constant(tensor) for tensor in given}) < 2 or not _takes(
            rewrite, len(args), tuple(kwargs)
        ):
            return None
        self._depth += 1
        try:
            with self:
                result = rewrite(*args, **kwargs)
                return result if out is None else out.resize_(result.shape).copy_(result)
        finally:
            self._depth -= 1

    def _einsum(self, equation: str, operands: list[Tensor]) -> Tensor | None:
        """Two operands are one product if one is constant. More are taken from left to right."""
        constant = [self._is_constant(operand) for operand in operands]
        if all(constant) or not any(constant):
            return None
        terms, result = _labels(equation, operands)
        if len(operands) > 2:
            needed = "".join(terms[2:]) + result
            kept = "".join(dict.fromkeys(x for x in terms[0] + terms[1] if x in needed))
            with self:
                first = torch.einsum(f"{terms[0]},{terms[1]}->{kept}", *operands[:2])
                rest = ",".join([kept, *terms[2:]])
                return torch.einsum(f"{rest}->{result}", first, *operands[2:])
        order = -1 if constant[0] else 1
        (x, weight), (x_axes, weight_axes) = operands[::order], terms[::order]
        repeats = any(len(set(term)) < len(term) for term in terms)
        if repeats or not weight.is_floating_point():
            return None
        return self._contracted(_Operand(x, x_axes), _Operand(weight, weight_axes), result)

    def _contracted(self, x: "_Operand", matrix: "_Operand", result: str) -> Tensor:
        """Axes that both have and the result keeps become groups, each with an array of its own."""
        given, equation = (x.tensor, matrix.tensor), f"{x.axes},{matrix.axes}->{result}"
        for axis in matrix.axes:
            if axis in x.axes and x.size(axis) == 1 < matrix.size(axis):
                x = x.first(axis)
            elif axis in x.axes and matrix.is_repeated(axis) and axis in result:
                matrix = matrix.first(axis)
        x, matrix = x.summed_to(matrix.axes + result), matrix.summed_to(x.axes + result)
        groups = [axis for axis in matrix.axes if axis in x.axes and axis in result]
        lines = [axis for axis in matrix.axes if axis not in result]
        columns = [axis for axis in matrix.axes if axis not in x.axes]
        rows = [axis for axis in x.axes if axis not in matrix.axes]
        if not columns or matrix.size(*lines) == 1 or not x.tensor.numel():
            plain = torch.einsum(equation, *given)  # A vector, or an outer product.
            _mark(plain, _ACTIVATION)
            return plain
        inputs, weight = x.matrix(rows, groups + lines), matrix.matrix(groups + columns, lines)
        product = Product(_LAYERS["linear"], inputs, weight)
        if (count := matrix.size(*groups)) > 1:
            product = Product(torch.conv1d, inputs[..., None], weight[..., None], groups=count)
        shape = [*map(x.size, rows), *map(matrix.size, groups + columns)]
        outputs = self._handled(product, given[1], kind="linear").reshape(shape)
        outputs = outputs.permute([(rows + groups + columns).index(axis) for axis in result])
        _mark(outputs, _ACTIVATION)
        return outputs


@cache
def _takes(function: Any, positional: int, keywords: tuple[str, ...]) -> bool:
    try:
        signature(function).bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _labels(equation: str, operands: list[Tensor]) -> tuple[list[str], str]:
    """The axes of each operand of an `einsum` and of its result, with a letter for every one."""
    left, arrow, result = equation.replace(" ", "").partition("->")
    spare = "".join(x for x in "ABCDEFGHIJKLMNOPQRSTUVWXYZzyxwvu" if x not in equation)
    terms, most = [], 0
    for term, operand in zip(left.split(","), operands, strict=True):
        count = operand.ndim - len(term) + 3 if "..." in term else 0
        terms.append(term.replace("...", spare[:count][::-1]))
        most = max(most, count)
    if not arrow:
        result = "..." + "".join(sorted(x for x in left if x.isalpha() and left.count(x) == 1))
    return terms, result.replace("...", spare[:most][::-1])


class _Operand(NamedTuple):
    """A tensor, with a letter for each of its `axes`."""

    tensor: Tensor
    axes: str

    def size(self, *axes: str) -> int:
        return math.prod(self.tensor.shape[self.axes.index(axis)] for axis in axes)

    def first(self, axis: str) -> "_Operand":
        return _Operand(self.tensor.select(self.axes.index(axis), 0), self.axes.replace(axis, ""))

    def is_repeated(self, axis: str) -> bool:
        """Whether it is the same all along an axis, as a weight is that was copied for a batch."""
        parts = self.tensor.unbind(self.axes.index(axis))
        return bool(parts) and all(part.equal(parts[0]) for part in parts[1:])

    def summed_to(self, kept: str) -> "_Operand":
        lost = [place for place, axis in enumerate(self.axes) if axis not in kept]
        axes = "".join(axis for axis in self.axes if axis in kept)
        return _Operand(self.tensor.sum(lost), axes) if lost else self

    def matrix(self, rows: list[str], columns: list[str]) -> Tensor:
        ordered = self.tensor.permute([self.axes.index(axis) for axis in rows + columns])
        return ordered.reshape(self.size(*rows), self.size(*columns))
