"""PyTorch's many ways to multiply by a matrix, written in terms of a few. It imports PyTorch.

Each of the `REWRITES` takes the arguments of the function that it is named after, and gives the
same result through `linear`, a convolution or an `einsum` of two operands. One that returns None
leaves the call to PyTorch.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from string import ascii_letters
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import dropout, linear


def _matmul(input: Tensor, other: Tensor) -> Tensor:
    left, right = "i" if input.ndim > 1 else "", "k" if other.ndim > 1 else ""
    return torch.einsum(f"...{left}j,...j{right}->...{left}{right}", input, other).contiguous()


def _mm(input: Tensor, mat2: Tensor) -> Tensor:
    return _matmul(input.to_dense(), mat2.to_dense())


def _addmm(input: Tensor, mat1: Tensor, mat2: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    product = _mm(mat1, mat2)
    return torch.add(product if alpha == 1 else alpha * product, input if beta else 0, alpha=beta)


def _grouped_mm(
    input: Tensor,
    mat2: Tensor,
    offs: Tensor | None = None,
    bias: None = None,
    out_dtype: Any = None,
) -> Tensor | None:
    """Each expert's rows, which end at its entry of `offs`, times its own matrix."""
    if offs is None or bias is not None or (input.ndim, mat2.ndim) != (2, 3):
        return None
    *parts, unused = input.tensor_split(offs.tolist())
    results = [_matmul(rows, matrix) for rows, matrix in zip(parts, mat2, strict=True)]
    return torch.cat([*results, input.new_zeros(len(unused), mat2.shape[2])]).to(out_dtype)


def _tensordot(a: Tensor, b: Tensor, dims: Any = 2, other_dims: Any = None) -> Tensor:
    if other_dims is None:
        dims = dims.tolist() if isinstance(dims, Tensor) else dims
        dims, other_dims = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    left, right = ascii_letters[: a.ndim], list(ascii_letters[a.ndim : a.ndim + b.ndim])
    for own, other in zip(dims, other_dims, strict=True):
        right[other] = left[own]
    return torch.einsum(f"{left},{''.join(right)}", a, b).contiguous()


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    result = (torch.einsum("...i,oij->...oj", input1, weight) * input2[..., None, :]).sum(-1)
    return result if bias is None else result + bias


def _conv_transpose(
    input: Tensor, weight: Tensor, bias: Tensor | None = None, stride: Any = 1, padding: Any = 0,
    output_padding: Any = 0, groups: int = 1, dilation: Any = 1,
) -> Tensor:  # fmt: skip
    """Each input position is one product, which gives a whole patch. The patches are then added."""
    kernel, channels = weight.shape[2:], weight.shape[1] * groups
    axes, taps = len(kernel), math.prod(kernel)
    x = torch.unflatten(input.movedim(-axes - 1, -1), -1, (groups, -1))
    matrices = weight.reshape(groups, x.shape[-1], -1)
    patches = torch.einsum("...gi,gio->...go", x, matrices).flatten(-2).movedim(-1, -axes - 1)
    places = torch.eye(taps, dtype=input.dtype).repeat(channels, 1).view(-1, 1, *kernel)
    options = stride, padding, output_padding, channels, dilation
    function = getattr(torch, f"conv_transpose{axes}d")
    return function(patches, places, bias, *options)  # type: ignore[no-any-return]


def _convolution(
    input: Tensor, weight: Tensor, bias: Tensor | None, stride: Any, padding: Any, dilation: Any,
    transposed: bool, output_padding: Any, groups: int, *_: Any,
) -> Any:  # fmt: skip
    axes = weight.ndim - 2
    if transposed:
        function = getattr(torch, f"conv_transpose{axes}d")
        return function(input, weight, bias, stride, padding, output_padding, groups, dilation)
    return getattr(torch, f"conv{axes}d")(input, weight, bias, stride, padding, dilation, groups)


def _lstm_cell(
    x: Tensor, state: Sequence[Tensor], w_ih: Tensor, w_hh: Tensor,
    b_ih: Tensor | None = None, b_hh: Tensor | None = None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    enter, forget, new, leave = (linear(x, w_ih, b_ih) + linear(state[0], w_hh, b_hh)).chunk(4, -1)
    cell = forget.sigmoid() * state[1] + enter.sigmoid() * new.tanh()
    return leave.sigmoid() * cell.tanh(), cell


def _gru_cell(
    x: Tensor, state: Tensor, w_ih: Tensor, w_hh: Tensor,
    b_ih: Tensor | None = None, b_hh: Tensor | None = None,
) -> Tensor:  # fmt: skip
    given, held = linear(x, w_ih, b_ih).chunk(3, -1), linear(state, w_hh, b_hh).chunk(3, -1)
    reset, update = (given[0] + held[0]).sigmoid(), (given[1] + held[1]).sigmoid()
    new = (given[2] + reset * held[2]).tanh()
    return new + update * (state - new)


def _rnn_cell(
    activation: Callable[[Tensor], Tensor], x: Tensor, state: Tensor, w_ih: Tensor, w_hh: Tensor,
    b_ih: Tensor | None = None, b_hh: Tensor | None = None,
) -> Tensor:  # fmt: skip
    return activation(linear(x, w_ih, b_ih) + linear(state, w_hh, b_hh))


def _recurrent(cell: Callable[..., Any], *args: Any) -> tuple[Tensor, ...]:
    """All the layers and directions of an RNN, a GRU or an LSTM, on a padded or a packed batch."""
    packed = not isinstance(args[3], bool)
    if packed:
        x, sizes, first, weights, biased, layers, drop, train, both_ways = args
        steps = x.split(sizes.tolist())
    else:
        x, first, weights, biased, layers, drop, train, both_ways, batch_first = args
        steps = x.unbind(int(batch_first))
    first = [first] if isinstance(first, Tensor) else first
    directions, last = 1 + both_ways, list[list[Tensor]]()
    each = len(weights) // (layers * directions)
    for layer in range(layers):
        if layer and drop and train:
            steps = [dropout(step, drop) for step in steps]
        found = []
        for order in (1, -1)[:directions]:
            own = weights[len(last) * each : (len(last) + 1) * each]
            state = [part[len(last)] for part in first]
            outputs, state = _unrolled(cell, steps[::order], state, own, 4 if biased else 2)
            found.append(outputs[::order])
            last.append(state)
        steps = [torch.cat(pair, -1) for pair in zip(*found, strict=True)]
    output = torch.cat(steps) if packed else torch.stack(steps, int(batch_first))
    return output, *(torch.stack(parts) for parts in zip(*last, strict=True))


def _unrolled(
    cell: Callable[..., Any], steps: Sequence[Tensor], state: list[Tensor],
    weights: Sequence[Tensor], in_cell: int,
) -> tuple[list[Tensor], list[Tensor]]:  # fmt: skip
    """One direction of one layer. Any weight after the first `in_cell` is an LSTM's projection."""
    outputs = []
    for x in steps:
        count = len(x)  # In a packed batch, the sequences past this many have ended.
        active = [part[:count] for part in state]
        new = cell(x, active if len(active) > 1 else active[0], *weights[:in_cell])
        new = list(new) if len(active) > 1 else [new]
        new[0] = reduce(linear, weights[in_cell:], new[0])
        outputs.append(new[0])
        if count < len(state[0]):
            new = [torch.cat([own, old[count:]]) for own, old in zip(new, state, strict=True)]
        state = new
    return outputs, state


@cache
def _opened(function: Any) -> Any:
    """A Python function of PyTorch's, without the check that hands it to a mode in one piece."""
    scope = function.__globals__ | {"has_torch_function": lambda _: False}
    return FunctionType(function.__code__, scope, argdefs=function.__defaults__)


_CELLS: dict[str, Callable[..., Any]] = {
    "lstm": _lstm_cell,
    "gru": _gru_cell,
    "rnn_tanh": partial(_rnn_cell, torch.tanh),
    "rnn_relu": partial(_rnn_cell, torch.relu),
}
REWRITES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("matmul", "__matmul__", "linalg_matmul"), _matmul),
    **dict.fromkeys(("mm", "bmm", "mv", "_sparse_mm"), _mm),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _addmm),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    **{f"conv_transpose{axes}d": _conv_transpose for axes in (1, 2, 3)},
    **{f"{name}_cell": cell for name, cell in _CELLS.items()},
    **{name: partial(_recurrent, cell) for name, cell in _CELLS.items()},
    "__rmatmul__": lambda right, left: _matmul(left, right),
    "linalg_multi_dot": lambda tensors: reduce(_matmul, tensors),
    "inner": lambda a, b: _tensordot(a, b, [-1], [-1]) if a.ndim and b.ndim else a * b,
    "tensordot": _tensordot,
    "_grouped_mm": _grouped_mm,
    "bilinear": _bilinear,
    "multi_head_attention_forward": _opened(torch.nn.functional.multi_head_attention_forward),
}
