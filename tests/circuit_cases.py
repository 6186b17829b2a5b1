"""Circuits on which the kernel, the twin and ngspice are held against each other."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from xbarmc.simulator import Converter, Design, Hardware, Stage, noise

RNG = np.random.default_rng(0)
WEIGHTS = [RNG.uniform(-0.4, 0.5, shape) for shape in ((7, 4), (4, 5))]
WEIGHTS[0][:, 1] = WEIGHTS[1][:, 3] = 0
BATCH = RNG.uniform(-0.05, 0.2, (12, 7))
STEPS = {"input_offset": BATCH.mean(axis=0), "input_signs": np.array([1, -1, -1, 1, 1, -1, 1])}

SLICED = {"weight_bits": 6, "slices": 2}
ON_TILES = {"tile": (3, 2), "adc_at": "tile"}
AGED = noise.Drift(1e4, 0.05, compensate=True)
OWN_BEST = {"per_column": True, "calibration": "least-error"}
CIRCUITS = {
    "drivers": ({"r_driver": 300}, {"r_driver": 303}),
    "drivers and wires": ({"r_driver": 300, "wires": (20, 50)}, {"wires": (50, 20)}),
    "drivers and bit lines": ({"r_driver": 2e4, "wires": (0, 50)}, {"wires": None}),
    "a driver for each tile": ({"r_driver": 300, "tile": (3, 2)}, {"tile": (3, 9)}),
    "whole weights": ({"weight_bits": 4}, {"weight_bits": 5}),
    "slices": ({**SLICED, "wires": 20}, {"slices": 3}),
    "slices on levels": ({**SLICED, "levels": 6, "drift": AGED}, {"slices": 1}),
    "an ADC at the output": ({"adc": 4, "adc_at": "output"}, {"adc_at": "stage"}),
    "ADCs on tiles": ({**ON_TILES, "adc": 4, "drift": AGED}, {"adc_at": "stage"}),
    "signs on tiles": ({**ON_TILES, "adc": 1, "wires": 20}, {"adc": 2}),
    "ADCs on slices": ({**ON_TILES, **SLICED, "adc": 4}, {"tile": None}),
    "stated on slices": ({**ON_TILES, **SLICED, "adc": (4, 0.07)}, {"adc": (4, 0.08)}),
    "unsigned": ({"adc": Converter(4, signed=False)}, {"adc": 5}),
    "one unsigned bit": ({"adc": Converter(1, 0.05, signed=False)}, {"adc": (1, 0.05)}),
    "per column": ({"adc": Converter(4, per_column=True)}, {"adc": 4}),
    "least error": ({"adc": Converter(3, calibration="least-error")}, {"adc": 3}),
    "best on tiles": (
        {**ON_TILES, **SLICED, "adc": Converter(3, **OWN_BEST)},
        {"adc": Converter(3, calibration="least-error")},
    ),
    "an unsigned DAC": ({"dac": Converter(3, signed=False)}, {"dac": 3}),
    "best DACs": ({"dac": Converter(2, **OWN_BEST)}, {"dac": Converter(2, per_column=True)}),
    "centred": ({**STEPS, "r_driver": 300}, {"input_offset": None}),
    "steps after the DAC": (
        {**STEPS, "dac": Converter(3, signed=False), "dac_first": True},
        {"dac_first": False},
    ),
    "only signs": ({"input_signs": STEPS["input_signs"], "wires": 20}, {"input_signs": None}),
    "centred converters": (
        {**STEPS, "dac": Converter(3, per_column=True), "adc": 5},
        {"input_signs": None},
    ),
    "everything": (
        {**STEPS, **ON_TILES, **SLICED, "r_driver": 300, "wires": (20, 50), "dac": 5, "adc": 7},
        {"r_driver": 0},
    ),
}
"""Each circuit's options, and a change that must not pass for it."""


def chain(input_offset=None, input_signs=None, dac_first=False, **options):
    """Two stages with replicas, unequal scales and a column that is not built."""
    stages = [
        Stage(weights, np.linspace(120e-6, 190e-6, weights.shape[1]), replicas)
        for weights, replicas in zip(WEIGHTS, (2, 3), strict=True)
    ]
    matrix = WEIGHTS[0] @ WEIGHTS[1] * (1 if input_signs is None else input_signs[:, None])
    hardware = Hardware(**{"noise": noise.Gaussian(0)} | options)
    steps = {"input_offset": input_offset, "input_signs": input_signs, "dac_first": dac_first}
    return Design(matrix, hardware, stages, **steps)


def ngspice(path):
    """All that the netlist prints, by name."""
    if shutil.which("ngspice") is None:
        pytest.skip("ngspice is not installed")
    done = subprocess.run(["ngspice", "-b", path], capture_output=True, text=True, check=True)
    assert not re.search("error|warning", done.stdout + done.stderr, re.IGNORECASE)
    return {name: float(v) for name, v in re.findall(r"^(\S+) = (\S+)$", done.stdout, re.MULTILINE)}
