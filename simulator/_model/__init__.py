"""Descriptions only: hardware, noise laws, designs, their layouts, problems and quantities."""

from . import laws
from ._consistency import borrowed_fit_note
from ._design import Design, Stage, as_design, column_peaks, design_name
from ._effects import Drift, PcmReadNoise, ReadNoise, Stuck
from ._energy import Energy, energy_of
from ._fits import HERMES, NANDAKUMAR, PRESETS, fit_named, preset
from ._hardware import (
    UNITS,
    Hardware,
    altered,
    as_hardware,
    as_models,
    effects_of,
    is_resistive,
    level_count,
    without,
)
from ._layout import PANEL_ENTRIES, Bank, Layout, lay_out, written
from ._periphery import Converter, Costs, Quantiser, Wires
from ._problem import (
    Adcs,
    Problem,
    check_yield_limit,
    overdrive_notes,
    signal_energy,
    warn_of_overdrive,
)
from ._quantities import (
    POWER_PARTS,
    POWER_TERMS,
    Power,
    by_term,
    named,
    named_power,
    quantities,
    series_names,
    summed_power,
)
from ._schemes import Decomposition, baseline, decompose, flas, paper_example, scaled_stage
from ._traits import Effect, Effects, Rare, Tail
from .laws import SHAPES, Custom, Gaussian, Law, LogNormal, Shape, Spread, Table

__all__ = [
    "HERMES", "NANDAKUMAR", "PANEL_ENTRIES", "POWER_PARTS", "POWER_TERMS", "PRESETS", "SHAPES",
    "UNITS", "Adcs", "Bank", "Converter", "Costs", "Custom", "Decomposition", "Design", "Drift",
    "Effect", "Effects", "Energy", "Gaussian", "Hardware", "Law", "Layout", "LogNormal",
    "PcmReadNoise", "Power", "Problem", "Quantiser", "Rare", "ReadNoise", "Shape", "Spread",
    "Stage", "Stuck", "Table", "Tail", "Wires", "altered", "as_design", "as_hardware", "as_models",
    "baseline", "borrowed_fit_note", "by_term", "check_yield_limit", "column_peaks", "decompose",
    "design_name", "effects_of", "energy_of", "fit_named", "flas", "is_resistive", "laws",
    "lay_out", "level_count", "named", "named_power", "overdrive_notes", "paper_example", "preset",
    "quantities", "scaled_stage", "series_names", "signal_energy", "summed_power",
    "warn_of_overdrive", "without", "written",
]  # fmt: skip
