"""A network's design and its conductances, in files that `numpy.load` opens.

Version 1 of a design is an uncompressed .npz archive. `network.json` has the format, the version,
the scheme, the hardware, and each layer's name, `input_scale`, `peak_input` and converter ranges.
`layer1_matrix`, `layer1_kappa` and so on, and any `input_offset` and `input_signs`, have a first
axis of groups.
"""

import json
import os
from collections.abc import Iterator
from itertools import product
from typing import Any, BinaryIO

import numpy as np

from ..._base import (
    Array,
    InputError,
    atomic_write,
    option,
    peak,
    plain,
    printable,
    real_array,
    warn,
)
from ..._model import Adcs, Converter, Design, Hardware, Quantiser, Stage
from ..._model._network import Crossbar, Network, NetworkDesign, as_network, as_network_design
from .._design_file import check_version, write_archive
from .._export import conductance_suffix, digital_steps, target_conductances
from .._serial import from_data, to_data

FORMAT, VERSION = "xbarmc network", 1
_HEADER = "network.json"
_STEPS = ("input_offset", "input_signs")
_Path = str | os.PathLike[str]


def save_network(design: NetworkDesign, path: _Path) -> None:
    """Write `design`. The model is not in the file: `load_network` is given it again."""
    design = as_network_design(design)
    layers, arrays = [], {}
    for number, (name, blocks) in enumerate(design.blocks.items(), 1):
        ranges = [
            [q and plain(q.full_scale) for q in (b.dac, b.adcs.output, *b.adcs.sections)]
            for b in blocks
        ]
        designs = [block.design for block in blocks]
        scale, top = designs[0].input_scale, peak(design.network.layers[name].peaks)
        layers.append({"name": name, "input_scale": scale, "peak_input": top, "ranges": ranges})
        arrays[f"layer{number}_kappa"] = np.array([one.stages[0].kappa for one in designs])
        for key in ("matrix", *_STEPS):
            if getattr(designs[0], key) is not None:
                arrays[f"layer{number}_{key}"] = np.array([getattr(one, key) for one in designs])
    header = {"format": FORMAT, "version": VERSION, "scheme": design.scheme}
    header |= {"hardware": to_data(design.hardware), "layers": layers}
    write_archive(path, _HEADER, json.dumps(header, allow_nan=False), arrays)


def load_network(path: _Path, network: Network) -> NetworkDesign:
    """The saved design, with its volts and converter ranges, for the network that it was made for.

    Layers that the design does not have stay digital. Nothing in the file is run.
    """
    network, name = as_network(network), printable(os.fspath(path))
    try:
        with np.load(os.path.expanduser(path), allow_pickle=False) as archive:
            return _read(archive, network)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except Exception as error:  # zipfile, json and NumPy each fail in several ways on bad bytes
        raise InputError(
            f"{name} is damaged, or is not a network's design; save it again"
        ) from error


def _read(archive: Any, network: Network) -> NetworkDesign:
    header = json.loads(archive[_HEADER])
    if header["format"] != FORMAT:
        raise ValueError(header["format"])
    check_version(header["version"], VERSION)
    if not isinstance(hardware := from_data(header["hardware"]), Hardware):
        raise ValueError("hardware")
    blocks, scheme = {}, str(header["scheme"])
    for number, layer in enumerate(header["layers"], 1):
        own, prefix = network.layers.get(layer["name"]), f"layer{number}_"
        saved = {k.removeprefix(prefix): archive[k] for k in archive.files if k.startswith(prefix)}
        if own is None or not np.array_equal(own.matrices, saved["matrix"]):
            raise InputError(
                f"its layer {printable(layer['name'])} is not in this model, is kept digital, or "
                "has other weights; give the model that the design was made for"
            )
        blocks[own.name] = list(_blocks(layer, saved, hardware, scheme))
    first = header["layers"][0]
    if not 0.25 < (ratio := peak(network.layers[first["name"]].peaks) / first["peak_input"]) < 4:
        warn(
            f"these inputs are {ratio:.3g} times as large as those that the design was made for; "
            f"check {option('input_scale')}"
        )
    network = network.with_only(blocks, "as in the saved design")
    return NetworkDesign(network, hardware, {name: blocks[name] for name in network.layers}, scheme)


def _blocks(
    layer: dict[str, Any], saved: dict[str, Array], hardware: Hardware, scheme: str
) -> Iterator[Crossbar]:
    def settled(converter: Converter | None, top: Any) -> Any:
        if converter is None or top is None:
            return None
        full_scale = real_array("a converter's range", top) if np.ndim(top) else float(top)
        return Quantiser(converter.bits, full_scale, converter.signed)

    for group, (matrix, ranges) in enumerate(zip(saved["matrix"], layer["ranges"], strict=True)):
        steps = {key: saved[key][group] for key in _STEPS if key in saved}
        weights = matrix * np.reshape(steps.get("input_signs", 1.0), (-1, 1))
        stages, scale = [Stage(weights, saved["kappa"][group])], layer["input_scale"]
        design = Design(matrix, hardware, stages, scheme=scheme, input_scale=scale, **steps)
        output, *sections = (settled(hardware.adc, top) for top in ranges[1:])
        yield Crossbar(design, settled(hardware.dac, ranges[0]), Adcs(output, tuple(sections)))


def save_network_conductances(design: NetworkDesign, path: _Path) -> None:
    """Write every layer's target conductances, in siemens, to a .npz or a .csv file.

    A .npz file holds `version`, the `names`, and for each layer from 1 `layer1_positive` and
    `layer1_negative` (groups × slices × word lines × columns), `layer1_kappa`, and the digital
    steps: `layer1_input_scale`, `_input_offset`, `_input_sign` and `_output_offset`. A .csv file
    has the same, with a row for each pair of devices, and numbers the layers in the same way.
    """
    design, suffix = as_network_design(design), conductance_suffix(path)
    layers = {name: _exported(blocks) for name, blocks in design.blocks.items()}
    with atomic_write(path) as file:
        if suffix == ".csv":
            _write_csv(file, layers)
            return
        arrays: dict[str, Any] = {"version": VERSION, "names": list(layers)}
        for number, layer in enumerate(layers.values(), 1):
            arrays |= {f"layer{number}_{key}": value for key, value in layer.items()}
        np.savez(file, **arrays)


def _exported(blocks: Any) -> dict[str, Array]:
    """Arrays that all broadcast to groups × slices × word lines × columns."""

    def of(block: Crossbar) -> dict[str, Any]:
        steps, lines, width = digital_steps(block.layout), block.bank.lines, block.bank.width
        pair = target_conductances(block.design)[0].reshape(2, -1, lines, width)
        return {
            "input_scale": np.full((1, 1, 1), block.design.input_scale),
            "input_offset": steps["input_offset"][None, :, None],
            "input_sign": steps["input_signs"][None, :, None],
            "output_offset": steps["output_offset"][None, None],
            "kappa": np.array([part.kappa for part in block.bank.slices])[:, None],
            "positive": pair[0],
            "negative": pair[1],
        }

    groups = [of(block) for block in blocks]
    return {key: np.array([group[key] for group in groups]) for key in groups[0]}


def _write_csv(file: BinaryIO, layers: dict[str, dict[str, Array]]) -> None:
    keys = ",".join(next(iter(layers.values())))
    file.write(f"version,layer,group,slice,row,column,{keys}\n".encode())
    for number, arrays in enumerate(layers.values(), 1):
        whole = np.broadcast_arrays(*arrays.values())
        for place in product(*map(range, whole[0].shape[:3])):
            start = f"{VERSION},{number},{','.join(map(str, place))}"
            rows = enumerate(np.array([array[place] for array in whole]).T.tolist())
            lines = (f"{start},{column},{','.join(map(repr, row))}\n" for column, row in rows)
            file.write("".join(lines).encode())
