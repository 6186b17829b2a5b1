"""The network on the chip whose devices all hold their mean conductance, converters included."""

from typing import TYPE_CHECKING

import numpy as np

from xbarmc.simulator._base import Array, InputError, option, peak, printable
from xbarmc.simulator._model import effects_of
from xbarmc.simulator._network import Examples, NetworkDesign, Product

from .._theory import LARGEST_SIDE, NoTheoryError, effective_weights, is_solvable

if TYPE_CHECKING:
    from torch import Tensor


class MeanChip:
    """A `Handler`. Its gradients pass straight through the converters."""

    def __init__(self, design: NetworkDesign) -> None:
        effects = effects_of(design.hardware)
        if unknown := effects.under("absent"):
            raise NoTheoryError(f"there is no theory of {', '.join(unknown.values())}")
        self.design, self.is_exact = design, effects.all_are("linear")
        """Whether it gives the digital network's outputs."""
        self._sections: dict[str, list[list[Array]]] = {}
        self._kernels: dict[str, Array] = {}
        for name, blocks in design.blocks.items():
            if not all(is_solvable(block.stage) for block in blocks):
                raise NoTheoryError(
                    f"{printable(name)} is too large for the theory of wires; split it with "
                    f"{option('tile', LARGEST_SIDE)}"
                )
            parts = [[effective_weights(part.stage) for part in b.stage.tile_rows] for b in blocks]
            wanted = design.network.layers[name].matrices
            held = np.zeros_like(wanted)
            for block, tile_rows, matrix in zip(blocks, parts, held, strict=True):
                for tile_row, weights in zip(block.stage.tile_rows, tile_rows, strict=True):
                    matrix[tile_row.lines] += weights
                if block.design.input_signs is not None:
                    matrix *= block.design.input_signs[:, None]
            self._sections[name], self._kernels[name] = parts, held.mT
            self.is_exact &= peak(held - wanted) <= 1e-9 * peak(wanted)

    def __call__(self, name: str, product: Product) -> "Tensor":
        if self.is_exact:
            return product.plain()
        groups = zip(self.design.blocks[name], self._sections[name], product.rows(), strict=True)
        results = []
        for block, tile_rows, rows in groups:
            volts, adcs = block.driven(rows.double().numpy()), block.readout.tile_adcs
            outputs = np.zeros((len(volts), block.stage.width))
            for index, weights in enumerate(tile_rows):
                part = volts[:, block.stage.tile_rows[index].lines] @ weights
                outputs += adcs[index].convert(part) * (block.stage.kappa > 0) if adcs else part
            results.append(block.restored(outputs))
        result = product.folded(results)
        if not product.input.requires_grad:
            return result
        linear = product.apply(product.tensor(self._kernels[name]), None, product.input)
        return result + (linear - linear.detach())

    def errors(self, inputs: Examples) -> tuple[float, float]:
        """The mean squares of its outputs' error, and of the digital network's outputs."""
        network, error, signal = self.design.network, 0.0, 0.0
        for batch in inputs.batches(network.batch_size):
            exact = network.reference(batch)
            signal += float(np.vdot(exact, exact))
            if not self.is_exact:
                error += float(np.square(network.forward(batch, self).numpy() - exact).sum())
        if not signal:
            raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
        return error / len(inputs), signal / len(inputs)
