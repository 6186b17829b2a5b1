"""How much a network's outputs move with each weight: squared gradients, input by input.

For one input, a layer works out one or more products p: a convolution has one for each position.
Let v be the volts on a word line, and d the gradient of an output with respect to a column's volts.
A weight's programming error is the same in all products, so it has the gradient Σ_p v·d. Read noise
is new in each read, of volts u and weight w, so it counts as Σ_p d² Σ w²u², and a TIA's noise as
Σ_p d² Σ w².
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xbarmc.simulator._base import Array, Progress
from xbarmc.simulator._network import Crossbar, Examples, Handler, NetworkDesign, Product

from .._theory import NoTheoryError

if TYPE_CHECKING:
    from torch import Tensor

PROJECTIONS = 16
"""With more outputs than this, gradients are taken for so many random ±1 projections of them,
drawn anew for each input (Hutchinson's estimator)."""

_GRADIENTS_AT_ONCE = 1 << 23


class Sensitivity(NamedTuple):
    """The outputs' MSE for a unit of variance, as a mean over inputs. The first axis is the group.

    `fixed` is for each weight's programming error, `fresh` for its read noise, and `columns` for
    the noise on each column's volts.
    """

    fixed: Array
    fresh: Array
    columns: Array

    def of_group(self, group: int) -> "Sensitivity":
        """That of one group of a convolution."""
        return Sensitivity(*(part[group] for part in self))


def input_volts(block: Crossbar, rows: Array) -> Array:
    """The volts that `block`'s readout is given, for rows of its layer's inputs."""
    return block.layout.before(rows * block.design.input_scale)


def sensitivities(
    design: NetworkDesign, inputs: Examples, handler: Handler, progress: bool | None = None
) -> dict[str, Sensitivity]:
    """Each layer's sensitivity, in the network that has `handler` in the place of its layers."""
    layers = design.network.layers
    totals = {
        name: Sensitivity(*map(np.zeros, (x.shape, x.shape, x.shape[::2])))
        for name, x in layers.items()
    }
    largest = max((x.size for x in layers.values() if x.reads > 1), default=1)
    size = max(1, min(design.network.batch_size, _GRADIENTS_AT_ONCE // largest))
    size, rng = design.network.fixed_batch or size, np.random.default_rng(0)
    with Progress(len(inputs), "gradients", progress) as bar:
        for batch in inputs.batches(size):
            whole = _Tape(design, batch, handler)
            apart = (_Tape(design, one, handler) for one in batch.batches(1))
            for tape in [whole] if whole.keeps_inputs_apart(rng) else apart:
                tape.add_to(totals, rng)
            bar.advance(len(batch))
    for name, total in totals.items():
        for part in total:
            part /= len(inputs) * design.blocks[name][0].design.input_scale ** 2
            if not np.isfinite(part).all():
                raise NoTheoryError("the network's gradients are not finite")
    return totals


class _Tape:
    """One recorded forward pass.

    A tensor of zeros is added to the result of each call of a layer. The gradient with respect to
    it is that with respect to the layer's outputs.
    """

    def __init__(self, design: NetworkDesign, batch: Examples, handler: Handler) -> None:
        import torch

        self._count = len(batch)
        self._calls: list[tuple[str, Product, Tensor]] = []
        self._volts: dict[str, list[Tensor]] = defaultdict(list)
        self._squares: dict[str, list[Tensor]] = defaultdict(list)
        self._tia_weight: dict[str, float] = {}
        self._interleaved: dict[str, list[bool]] = defaultdict(list)
        """For each call, whether its rows come step by step, and not input by input."""

        def probed(name: str, product: Product) -> "Tensor":
            result = handler(name, product)
            blocks = design.blocks[name]
            groups = zip(blocks, product.rows().numpy(), strict=True)
            inputs = [(block.readout, input_volts(block, rows)) for block, rows in groups]
            self._volts[name].append(product.tensor([own.driven(x) for own, x in inputs]))
            weights = [read.weight for read in blocks[0].readout.reads(inputs[0][1][:1])]
            self._tia_weight[name] = sum(weight**2 for weight in weights)
            if weights != [1]:  # Otherwise Σ w²u² is v², which need not be kept twice.
                squares = [sum((w * u) ** 2 for u, w, _ in own.reads(x)) for own, x in inputs]
                self._squares[name].append(product.tensor(squares))
            self._interleaved[name].append(False)
            self._calls.append((name, product, torch.zeros_like(result, requires_grad=True)))
            return result + self._calls[-1][2]

        # With copies saved, a network may overwrite what its backward pass needs.
        with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
            self._outputs = design.network.forward(batch, probed, gradients=True)
        if self._calls and not self._outputs.requires_grad:
            raise NoTheoryError("the network's outputs have no gradient")

    def keeps_inputs_apart(self, rng: np.random.Generator) -> bool:
        """Whether each call's rows come input by input, or step by step as in attention.

        If so, the outputs of every second input have no gradient in the other inputs' rows.
        """
        if any(v.shape[1] % self._count for calls in self._volts.values() for v in calls):
            return False
        silent = np.arange(self._count) % 2 == 0
        direction = rng.standard_normal((self._count, self._outputs[0].numel())) * ~silent[:, None]
        for name, calls in self._gradients(direction).items():
            for index, d in enumerate(calls):
                fits = [not self._split(d, way)[:, silent].any() for way in (False, True)]
                if not any(fits):
                    return False
                self._interleaved[name][index] = not fits[0]
        return True

    def add_to(self, totals: dict[str, Sensitivity], rng: np.random.Generator) -> None:
        """Add these inputs' squared gradients to `totals`."""
        volts = {name: self._by_input(name, calls) for name, calls in self._volts.items()}
        squares: dict[str, Any] = dict.fromkeys(volts, 0.0)
        for direction in self._directions(rng):
            for name, calls in self._gradients(direction).items():
                d = self._by_input(name, calls)
                squares[name] += d.square()
                if d.shape[2] > 1:
                    totals[name].fixed[:] += (volts[name].mT @ d).square().sum(1).numpy()
        for name, v in volts.items():
            own, d2 = totals[name], squares[name].flatten(1, 2)
            whole = by_read = (v.square().flatten(1, 2).mT @ d2).numpy()
            if name in self._squares:
                by_read = (self._by_input(name, self._squares[name]).flatten(1, 2).mT @ d2).numpy()
            own.fresh[:] += by_read
            own.columns[:] += self._tia_weight[name] * d2.sum(1).numpy()
            if v.shape[2] == 1:  # With one product, (v·d)² is v²·d².
                own.fixed[:] += whole

    def _directions(self, rng: np.random.Generator) -> Iterator[Array]:
        """Weights on the outputs, whose outer products add up to the identity, or do on average."""
        shape = self._count, self._outputs[0].numel()
        if shape[1] <= PROJECTIONS:
            return (np.broadcast_to(row, shape) for row in np.eye(shape[1]))
        return (rng.choice([-1, 1], shape) / math.sqrt(PROJECTIONS) for _ in range(PROJECTIONS))

    def _gradients(self, direction: Array) -> dict[str, list["Tensor"]]:
        """The gradient in each call's outputs, of the network's outputs along `direction`."""
        import torch

        if not self._calls:  # These inputs took a route without a layer.
            return {}
        outputs, probes = self._outputs, [probe for _, _, probe in self._calls]
        weights = outputs.new_tensor(np.array(direction)).view(outputs.shape)
        try:
            found = torch.autograd.grad(outputs, probes, weights, True, materialize_grads=True)
        except RuntimeError as error:
            raise NoTheoryError(f"PyTorch has no gradient of this network ({error})") from error
        by_layer = defaultdict(list)
        for (name, product, _), gradient in zip(self._calls, found, strict=True):
            by_layer[name].append(product.unfolded(gradient))
        return by_layer

    def _by_input(self, name: str, calls: list["Tensor"]) -> "Tensor":
        """Groups × inputs × the products of all calls × lines or columns."""
        import torch

        return torch.cat(list(map(self._split, calls, self._interleaved[name])), dim=2)

    def _split(self, rows: "Tensor", interleaved: bool) -> "Tensor":
        groups, _, width = rows.shape
        if interleaved:
            return rows.reshape(groups, -1, self._count, width).transpose(1, 2)
        return rows.reshape(groups, self._count, -1, width)
