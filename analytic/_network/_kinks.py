"""How noise moves a network's mean at its kinks. It imports PyTorch.

A ReLU whose input has the mean m and the deviation s gives on average mΦ(a) + sφ(a), with a = m/s.
That is relu(m) plus a bump of s·(φ(a) − |a|Φ(−|a|)). Other piecewise linear functions have such a
bump at each kink, and a maximum is u + relu(v − u).
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_POOLS = {f"max_pool{axes}d": axes for axes in (1, 2, 3)}
_FAR_BELOW = -1e15


class Kinks(torch.overrides.TorchFunctionMode):
    """Follows the passes of one batch, each in a `with` block, and knows a kink by its turn.

    The first pass shows each kink's mean input. Each later one is a linear probe of so much `size`,
    and adds to their deviations, unless `shifting` is set. Then it adds the bumps, and the probes
    after it start the deviations anew, with each kink's mean slope Φ(a) in the place of its step.
    """

    def __init__(self, size: float) -> None:
        self.shifting, self._size = False, size
        self._means: list[Tensor] = []
        self._squares: list[Tensor] = []
        self._slopes: dict[int, Tensor] = {}
        """By how much a kink's mean slope differs from its slope at the mean."""
        self._probes, self._turn = -1, 0

    def __enter__(self) -> Any:
        self._turn = 0
        return super().__enter__()  # type: ignore[no-untyped-call]

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)  # type: ignore[no-untyped-call]
        self._probes += 1
        if self.shifting:
            self.shifting, self._probes = False, 0
            self._squares = [torch.zeros_like(own) for own in self._squares]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").partition(".")[0].strip("_")
        if name in _POOLS and args:
            result = func(*args, **kwargs)
            return self._pooled(result, _POOLS[name], *args, **kwargs)
        kinks = _kinks_of(name, args[1:], kwargs)
        if not (kinks and args and args[0].is_floating_point()):
            return func(*args, **kwargs)
        bumps = [(bend, self._bump(args[0] - place)) for place, bend in kinks]
        result = func(*args, **kwargs)
        for bend, bump in bumps if self.shifting or self._slopes else ():
            result.add_(bend * bump)
        return result

    def _bump(self, distance: Tensor) -> Any:
        """Take note of the next kink's input, and give what is to be added to its ReLU."""
        turn, self._turn = self._turn, self._turn + 1
        if self._probes < 0:
            self._means.append(distance)
            self._squares.append(torch.zeros_like(distance))
        elif turn >= len(self._means) or self._means[turn].shape != distance.shape:
            return 0.0  # The network took another route.
        elif not self.shifting:
            offset = distance.sub_(self._means[turn])
            self._squares[turn].addcmul_(offset, offset)
            if turn in self._slopes:
                return self._slopes[turn] * offset
        else:
            s = (self._squares[turn] / self._probes).sqrt() / self._size
            a = (distance.abs() / s).nan_to_num(10.0).clamp(max=10.0)
            density = (-a * a / 2).exp() / math.sqrt(2 * math.pi)
            tail, mean = torch.special.ndtr(-a), self._means[turn]
            slope = torch.where(distance > 0, 1 - tail, tail)
            self._slopes[turn] = (slope - (mean > 0).to(slope.dtype)) * (mean != 0)
            return (s * (density - a * tail)).nan_to_num(0.0)
        return 0.0

    def _pooled(
        self, result: Tensor, axes: int, x: Tensor, kernel_size: Any, stride: Any = None,
        padding: Any = 0, dilation: Any = 1, *_: Any, **__: Any,
    ) -> Tensor:  # fmt: skip
        """A max-pool, whose plain `result` is known, as maxima of two."""
        sizes, strides, pads, steps = (
            [own] * axes if isinstance(own, int) else list(own) * (axes // len(own))
            for own in (kernel_size, stride or kernel_size, padding, dilation)
        )
        sides = [
            side for p, s in zip(pads[::-1], strides[::-1], strict=True) for side in (p, p + s)
        ]
        x, counts = pad(x, sides, value=_FAR_BELOW), result.shape[-axes:]
        starts = (range(0, size * step, step) for size, step in zip(sizes, steps, strict=True))
        parts = []
        for start in itertools.product(*starts):
            cuts = [slice(a, a + n * s, s) for a, n, s in zip(start, counts, strides, strict=True)]
            parts.append(x[(slice(None),) * (x.ndim - axes) + tuple(cuts)])
        greatest = parts[0]
        for part in parts[1:]:
            greatest = torch.maximum(greatest, part) + self._bump(part - greatest)
        return result.copy_(greatest) if self.shifting or self._slopes else result


def _kinks_of(name: str, args: Any, kwargs: dict[str, Any]) -> list[tuple[float, float]]:
    """Where a function of these further arguments has kinks, and its change of slope at each."""
    if name == "relu":
        return [(0.0, 1.0)]
    if name == "leaky_relu":
        return [(0.0, 1 - (args[0] if args else kwargs.get("negative_slope", 0.01)))]
    if name == "relu6":
        return [(0.0, 1.0), (6.0, -1.0)]
    if name == "hardtanh":
        low, high = (
            *args,
            *(kwargs.get("min_val", -1.0), kwargs.get("max_val", 1.0))[len(args) :],
        )[:2]
        return [(low, 1.0), (high, -1.0)]
    return []
