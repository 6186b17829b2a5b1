"""A design's converters, with the ranges that a batch calibrates."""

import numpy as np

from ..._checks import Array
from ..._design import Design
from ..._mapping import panels_of, targets
from ..._quantiser import Quantiser as Quantiser


def dac_of(design: Design, batch: Array) -> Quantiser | None:
    """The converter on the inputs."""
    dac = design.hardware.dac
    return None if dac is None else Quantiser.of(dac, batch)


def adcs_of(design: Design, batch: Array) -> list[Quantiser | None]:
    """The converter on each stage's outputs."""
    hardware, adc = design.hardware, design.hardware.adc
    if adc is None or adc.full_scale is not None:
        return [None if adc is None else Quantiser.of(adc, batch)] * len(design.stages)
    adcs: list[Quantiser | None] = []
    for stage in design.stages:
        outputs = np.zeros((len(batch), len(stage.kappa)))
        for columns in panels_of(stage):
            positive, negative = targets(stage, hardware, columns)
            outputs[:, columns] = batch @ (positive - negative) / stage.kappa[columns]
        adcs.append(Quantiser.of(adc, outputs))
        batch = outputs
    return adcs
