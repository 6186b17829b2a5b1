"""Programs chips with all of a network's layers, and computes each call of a layer on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import Array, InputError, option, printable
from .._model import Quantiser, by_term, effects_of, is_resistive
from .._sampling._circuit import MAX_WIRED_DEVICES
from .._sampling._vectors import LANES, seed_state
from ._layer_call import Product
from ._mapped import Crossbar, NetworkDesign
from ._pair import PairTargets, ProgrammedPair

if TYPE_CHECKING:
    from torch import Tensor

_PROGRAMMING, _READING, _AMPLIFIERS = range(3)


class _Place(NamedTuple):
    """Where a pair of arrays stands, and the volts out for each ampere of difference."""

    group: int
    lines: slice
    columns: NDArray[np.intp]
    ohms: Array
    adc: Quantiser | None


class Programmer:
    """Draws the chips of a design, LANES at a time. Each pair of arrays has a stream of its own."""

    block = LANES

    def __init__(self, design: NetworkDesign, seed: int) -> None:
        self.design, self._seed = design, seed
        self._layers = {name: _pairs(name, blocks) for name, blocks in design.blocks.items()}
        self.native = {name: _is_native(design, name) for name in design.blocks}
        """Whether PyTorch's own function can run a layer, with a chip's weights."""

    def program(self, block: int, chips: int) -> list["NetworkChip"]:
        """The first `chips` of block number `block`."""
        found = [NetworkChip(self, self._seed, block * LANES + lane) for lane in range(chips)]
        for index, (name, pairs) in enumerate(self._layers.items()):
            for number, (place, targets) in enumerate(pairs):
                state = seed_state(self._seed, _PROGRAMMING, block, index, number)
                for chip, pair in zip(found, targets.program(state, chips), strict=True):
                    chip.pairs[name].append((place, pair))
        return found


class NetworkChip:
    """One programmed chip. It is a `Handler`, and so is its `metered`."""

    def __init__(self, programmer: Programmer, seed: int, number: int) -> None:
        self._design, self._native = programmer.design, programmer.native
        self.pairs: dict[str, list[tuple[_Place, ProgrammedPair]]] = {n: [] for n in self._native}
        self._weights: dict[str, tuple[Tensor, Tensor]] = {}
        # Metering draws from streams of its own, so that it changes no accuracy.
        self._streams = [
            (
                seed_state(seed, _READING, number, i),
                np.random.default_rng([_AMPLIFIERS, number, i, seed]),
            )
            for i in range(2)
        ]
        self.watts = {name: by_term(tia=0.0) for name in self._native}
        """Summed over all the reads that were metered."""

    def __call__(self, name: str, product: Product) -> "Tensor":
        if not self._native[name]:
            return self._by_rows(name, product, metered=False)
        blocks, x = self._design.blocks[name], product.input
        if name not in self._weights:
            self._weights[name] = self._effective(name, product)
        kernel, shift = self._weights[name]
        if blocks[0].readout.dac is not None:
            x = _by_channel([block.readout.dac for block in blocks], blocks, product, x)
        if blocks[0].readout.adc is None:
            return product.apply(kernel, product.biased(shift), x)
        y = product.apply(kernel, None, x)
        y = _by_channel([block.readout.adc for block in blocks], blocks, product, y)
        return y if product.bias is None else y + product.bias.view(-1, *[1] * product.axes)

    def metered(self, name: str, product: Product) -> "Tensor":
        return self._by_rows(name, product, metered=True)

    def _effective(self, name: str, product: Product) -> tuple["Tensor", "Tensor"]:
        """The kernel that the chip holds, and what centring then adds to the bias."""
        blocks = self._design.blocks[name]
        held = np.zeros_like(self._design.network.layers[name].matrices)
        for place, pair in self.pairs[name]:
            positive, negative = pair.transfer()
            held[place.group][place.lines, place.columns] += (positive - negative) * place.ohms
        shifts = np.zeros_like(held[:, 0])
        for block, matrix, shift in zip(blocks, held, shifts, strict=True):
            design = block.design
            if design.input_signs is not None:
                matrix *= design.input_signs[:, None]
            if design.input_offset is not None:
                shift += design.input_offset @ (design.matrix - matrix) / design.input_scale
        return product.tensor(held.mT), product.tensor(shifts.ravel())

    def _by_rows(self, name: str, product: Product, metered: bool) -> "Tensor":
        """The circuit as it is built: each read, each TIA and each converter."""
        blocks, hardware = self._design.blocks[name], self._design.hardware
        state, rng = self._streams[metered]
        volts = [b.driven(rows) for b, rows in zip(blocks, product.rows().numpy(), strict=True)]
        sums = np.zeros((len(blocks), len(volts[0]), blocks[0].stage.width), volts[0].dtype)
        for place, pair in self.pairs[name]:
            currents, watts = pair.read(volts[place.group][:, place.lines], state, metered)
            if hardware.tia_noise:
                noise = rng.standard_normal(currents.shape, np.float32)
                currents += noise * (hardware.tia_noise / hardware.r_tia)
            outputs = (currents[0] - currents[1]) * place.ohms
            whole = len(place.columns) == sums.shape[2]
            sums[place.group][:, slice(None) if whole else place.columns] += (
                outputs if place.adc is None else place.adc.convert(outputs)
            )
            if metered:
                self.watts[name] += watts
        return product.folded([b.restored(part) for b, part in zip(blocks, sums, strict=True)])


def _pairs(name: str, blocks: Sequence[Crossbar]) -> list[tuple[_Place, PairTargets]]:
    """With ideal wires, a tile's width changes nothing."""
    found = []
    for group, block in enumerate(blocks):
        stage, own = block.stage, block.readout.tile_adcs
        wired = is_resistive(stage.hardware)
        if wired and stage.tile[0] * stage.tile[1] > MAX_WIRED_DEVICES:
            raise InputError(
                f"{printable(name)} is too large to solve with wires; "
                f"split it with {option('tile', 512)}"
            )
        for index, (_, lines, part) in enumerate(stage.tile_rows):
            for columns in stage.panels(stage.tile[1] if wired else None):
                adc = own[index].of_columns(columns) if own else None
                place = _Place(group, lines, columns, stage.gain / part.kappa[columns], adc)
                found.append((place, PairTargets(stage.hardware, part.targets(columns))))
    return found


def _is_native(design: NetworkDesign, name: str) -> bool:
    """Converters are no obstacle where each treats a whole channel alike, and keeps a zero."""
    effects, block = effects_of(design.hardware), design.blocks[name][0]
    if not effects.all_are("reads_alike") or block.readout.tile_adcs:
        return False
    if effects.all_are("linear"):
        return True
    plain = block.design.input_offset is None and block.design.input_signs is None
    keeps_zero = all(q is None or q.steps for q in (block.readout.dac, block.readout.adc))
    known = {key for key, traits in effects.items() if not traits.linear} <= {"dac", "adc"}
    return (
        plain
        and keeps_zero
        and known
        and not (block.readout.dac and np.ndim(block.readout.dac.full_scale))
    )


def _by_channel(
    converters: Sequence[Any], blocks: Sequence[Crossbar], product: Product, values: "Tensor"
) -> "Tensor":
    """`values` through the groups' converters, whose ranges are in volts."""
    array = values.numpy()
    width = array.shape[-product.axes - 1] // len(blocks)
    tops = np.concatenate([np.broadcast_to(q.full_scale, width) for q in converters])
    tops = (tops / blocks[0].design.input_scale).astype(array.dtype)
    converter = converters[0]._replace(full_scale=tops.reshape(-1, *[1] * product.axes))
    return product.tensor(converter.convert(array))
