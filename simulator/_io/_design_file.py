"""Design files. Each is written with the lowest version that holds all of its design.

Version 1 holds `design.json` (format, version, scheme, hardware, each stage's replicas),
`matrix.npy`, and `weights1.npy`, `kappa1.npy` and so on for each stage. Version 2 adds
`input_scale` to the header, and may hold `input_offset.npy` and `input_signs.npy`. Version 3 adds
the converters' ranges, as `dac_range.npy`, `adc_range1.npy` and so on.
"""

import os

from .._model import Design, Stage, as_design, with_ranges
from ._archive import Format, read_archive, write_archive
from ._serial import to_data

FORMAT = Format(
    "xbarmc design", 3, "design.json", "a design file", "save_design", "`xbarmc optimize --save`"
)
DIGITAL_STEPS = ("input_offset", "input_signs")


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write `design`, with its matrix and hardware, so that `load_design` returns it bit for bit.

    That includes the converters' ranges, if the design is optimised or comes from `calibrate`.
    The file appears whole or not at all, under exactly the name given.

    Examples:
        >>> from xbarmc.simulator import baseline, load_design, save_design
        >>> save_design(baseline([[1, -2], [0.5, 3]]), "layer.design")
        >>> load_design("layer.design").devices
        8
    """
    design = as_design(design)
    header = {
        "version": 1,
        "scheme": design.scheme,
        "hardware": to_data(design.hardware),
        "replicas": design.replicas,
    }
    steps = {name: array for name in DIGITAL_STEPS if (array := getattr(design, name)) is not None}
    if design.input_scale != 1 or steps or design.ranges:
        header |= {"version": 3 if design.ranges else 2, "input_scale": design.input_scale}
    arrays = {"matrix": design.matrix, **steps}
    for number, stage in enumerate(design.stages, 1):
        arrays |= {f"weights{number}": stage.weights, f"kappa{number}": stage.kappa}
    if ranges := design.ranges:
        arrays |= {} if ranges.dac is None else {"dac_range": ranges.dac}
        arrays |= {f"adc_range{n}": tops for n, tops in enumerate(ranges.adcs or (), 1)}
    write_archive(path, FORMAT, header, arrays)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a file written by `save_design` or `xbarmc optimize --save`. Nothing in it is run."""
    with read_archive(path, FORMAT) as archive:
        header = archive.header
        counts = dict(enumerate(header["replicas"], 1))
        design = Design(
            archive["matrix"],
            archive.hardware,
            [Stage(archive[f"weights{n}"], archive[f"kappa{n}"], t) for n, t in counts.items()],
            scheme=archive.scheme,
            input_scale=header["input_scale"] if header["version"] > 1 else 1.0,
            input_offset=archive.get("input_offset"),
            input_signs=archive.get("input_signs"),
        )
        calibrated = archive.get("adc_range1") is not None
        adcs = [archive[f"adc_range{n}"] for n in counts] if calibrated else None
        return with_ranges(design, archive.get("dac_range"), adcs)
