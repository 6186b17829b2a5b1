"""Descriptions only: hardware, noise laws, designs, their layouts, problems and quantities."""

from . import laws
from ._design import Design, Stage, as_design, column_peaks, design_name
from ._effects import Drift, PcmReadNoise, ReadNoise, Stuck
from ._fits import HERMES, NANDAKUMAR, PRESETS, fit_named, preset
from ._hardware import UNITS, Hardware, altered, as_hardware, borrowed_fit_note, effects_of, without
from ._layout import PANEL_ENTRIES, Bank, Layout, lay_out, written
from ._periphery import Converter, Quantiser, Wires
from ._problem import Problem, check_yield_limit, overdrive_notes, signal_energy, warn_of_overdrive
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
from ._user_code import Snapshot, snapshot
from .laws import SHAPES, Custom, Gaussian, Law, LogNormal, Shape, Spread, Table

__all__ = [
    "HERMES", "NANDAKUMAR", "PANEL_ENTRIES", "POWER_PARTS", "POWER_TERMS", "PRESETS", "SHAPES",
    "UNITS", "Bank", "Converter", "Custom", "Decomposition", "Design", "Drift", "Effect", "Effects",
    "Gaussian", "Hardware", "Law", "Layout", "LogNormal", "PcmReadNoise", "Power", "Problem",
    "Quantiser", "Rare", "ReadNoise", "Shape", "Snapshot", "Spread", "Stage", "Stuck", "Table",
    "Tail", "Wires", "altered", "as_design", "as_hardware", "baseline", "borrowed_fit_note",
    "by_term", "check_yield_limit", "column_peaks", "decompose", "design_name", "effects_of",
    "fit_named", "flas", "laws", "lay_out", "named", "named_power", "overdrive_notes",
    "paper_example", "preset", "quantities", "scaled_stage", "series_names", "signal_energy",
    "snapshot", "summed_power", "warn_of_overdrive", "without", "written",
]  # fmt: skip
