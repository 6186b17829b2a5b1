"""A network's chips, as handlers that compute each call of a layer in PyTorch's place.

The sampler programs and reads each crossbar. This module only turns a layer's tensors into rows
and back. Where a programmed layer is just another matrix, PyTorch's own function runs it instead.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import InputError, check_seed, printable
from .._model import by_term
from ._layer_call import Product
from ._mapped import Crossbar, NetworkDesign, as_network_design
from ._trained import keep_random_state

if TYPE_CHECKING:
    from torch import Tensor

    from .._sampling._circuit import ProgrammedStage

_PROGRAMMING, _READING, _METERING = range(3)
"""A seed's kinds of stream. Metering has its own, so that it changes no accuracy."""


def sample_network(design: NetworkDesign, seed: int = 0) -> Any:
    """One programmed chip, as a `torch.nn.Module` that is called exactly as the model is.

    Its memristors are drawn once, and any read noise anew on each call. Gradients reach its inputs
    through the chip's own weights, and pass straight through its converters.

    Args:
        design: From `map_network`, `load_network` or an optimiser.
        seed: It gives the first chip that `simulate_network` programs with the same seed.

    Returns:
        The module, in evaluation mode. The model's other methods run on the chip too.

    Raises:
        InputError: If `design` is no `NetworkDesign`, or `seed` is no whole number from 0.

    Examples:
        >>> import torch
        >>> from xbarmc import simulator
        >>> model, x = torch.nn.GRU(4, 8, batch_first=True), torch.rand(20, 6, 4)
        >>> chip = simulator.sample_network(simulator.map_network(simulator.Network(model, x)))
        >>> outputs, state = chip(x)
        >>> tuple(outputs.shape)
        (20, 6, 8)
    """
    design, seed = as_network_design(design), check_seed(seed)
    from ._modules import ChipModule

    (chip,) = Programmer(design, seed).program(0, 1)
    with keep_random_state():
        return ChipModule(design.network.module, design.network.routed(chip))


class Programmer:
    """Draws the chips of a design, in blocks of `block_trials`."""

    def __init__(self, design: NetworkDesign, seed: int) -> None:
        from .._sampling._circuit import StageSampler
        from .._sampling._vectors import LANES

        self.design, self.seed, self.block_trials = design, seed, LANES
        self._samplers: dict[str, list[StageSampler]] = {}
        self.native: dict[str, bool] = {}
        """Whether PyTorch's own function can run a layer, with a chip's weights."""
        for name, crossbars in design.blocks.items():
            try:
                self._samplers[name] = [StageSampler(crossbar.readout) for crossbar in crossbars]
            except InputError as error:
                raise InputError(f"{printable(name)}: {error}") from error
            self.native[name] = self._samplers[name][0].is_matrix and _by_channels(crossbars[0])

    def program(self, block: int, chips: int) -> list["NetworkChip"]:
        """The first `chips` of block number `block`."""
        found = [NetworkChip(self, block * self.block_trials + lane) for lane in range(chips)]
        for index, (name, samplers) in enumerate(self._samplers.items()):
            for group, sampler in enumerate(samplers):
                stages = sampler.program((self.seed, _PROGRAMMING, block), chips, (index, group))
                for chip, stage in zip(found, stages, strict=True):
                    chip.stages[name].append(stage)
        return found


class NetworkChip:
    """One programmed chip. It is a `Handler`, and so is its `metered`."""

    def __init__(self, programmer: Programmer, number: int) -> None:
        from .._sampling._vectors import seed_state

        self._design, self._native = programmer.design, programmer.native
        self.stages: dict[str, list[ProgrammedStage]] = {name: [] for name in self._native}
        """For each layer, one for each group of a convolution."""
        self.watts = {name: by_term(tia=0.0) for name in self._native}
        """Summed over all the rows that were metered."""
        self._weights: dict[str, tuple[Tensor, Tensor]] = {}
        self._states = [seed_state(programmer.seed, use, number) for use in (_READING, _METERING)]

    def __call__(self, name: str, product: Product) -> "Tensor":
        readout, x = self._design.blocks[name][0].readout, product.input
        if not x.requires_grad or (self._native[name] and not (readout.dac or readout.adc)):
            return self._read(name, product)
        # Converters and the noise of a read have no gradient, so the chip's matrix lends its own.
        linear = product.apply(self._held(name, product)[0], None, x)
        return self._read(name, product.changed(input=x.detach())) + (linear - linear.detach())

    def _read(self, name: str, product: Product) -> "Tensor":
        if not self._native[name]:
            return self._by_rows(name, product, metered=False)
        crossbars, x = self._design.blocks[name], product.input
        (kernel, shift), scale = self._held(name, product), crossbars[0].design.input_scale
        if crossbars[0].readout.dac is not None:
            x = _converted([crossbar.readout.dac for crossbar in crossbars], scale, product, x)
        if crossbars[0].readout.adc is None:
            return product.apply(kernel, product.biased(shift), x)
        y = product.apply(kernel, None, x)
        y = _converted([crossbar.readout.adc for crossbar in crossbars], scale, product, y)
        return y if product.bias is None else y + product.bias.view(-1, *[1] * product.axes)

    def metered(self, name: str, product: Product) -> "Tensor":
        """The same result, with the layer's power added to `watts`."""
        return self._by_rows(name, product, metered=True)

    def _held(self, name: str, product: Product) -> tuple["Tensor", "Tensor"]:
        """The kernel that the chip holds, and what centring then adds to the bias."""
        import torch

        if name not in self._weights:
            with torch.inference_mode(False):  # A later call may need gradients.
                self._weights[name] = self._effective(name, product)
        return self._weights[name]

    def _effective(self, name: str, product: Product) -> tuple["Tensor", "Tensor"]:
        held = np.array([stage.matrix() for stage in self.stages[name]])
        shifts = np.zeros_like(held[:, 0])
        for crossbar, matrix, shift in zip(self._design.blocks[name], held, shifts, strict=True):
            design = crossbar.design
            if design.input_signs is not None:
                matrix *= design.input_signs[:, None]
            if design.input_offset is not None:
                shift += design.input_offset @ (design.matrix - matrix) / design.input_scale
        return product.tensor(held.mT), product.tensor(shifts.ravel())

    def _by_rows(self, name: str, product: Product, metered: bool) -> "Tensor":
        """Unfold the layer's input into rows, and have each crossbar read them."""
        crossbars, results = self._design.blocks[name], []
        groups = zip(crossbars, self.stages[name], product.rows().numpy(), strict=True)
        for crossbar, stage, rows in groups:
            volts, watts = stage.read(crossbar.before(rows), self._states[metered], metered=metered)
            results.append(crossbar.after(volts))
            if metered:
                self.watts[name] += watts
        return product.folded(results)


def _by_channels(crossbar: Crossbar) -> bool:
    """Whether any converters can act on the layer's own tensors, without unfolding them.

    Each must then treat a whole channel alike, and keep the zeros that a convolution pads with.
    """
    dac, adc, design = crossbar.readout.dac, crossbar.readout.adc, crossbar.design
    if dac is None and adc is None:
        return True
    plain = design.input_offset is None and design.input_signs is None
    keeps_zero = all(converter is None or converter.steps for converter in (dac, adc))
    return plain and keeps_zero and not (dac and np.ndim(dac.full_scale))


def _converted(
    converters: Sequence[Any], scale: float, product: Product, values: "Tensor"
) -> "Tensor":
    """`values` through the groups' converters, whose ranges are in volts: `scale` times a value."""
    array = values.detach().numpy()
    width = array.shape[-product.axes - 1] // len(converters)
    tops = np.concatenate([np.broadcast_to(q.full_scale, width) for q in converters])
    tops = (tops / scale).astype(array.dtype)
    converter = converters[0]._replace(full_scale=tops.reshape(-1, *[1] * product.axes))
    return product.tensor(converter.convert(array))
