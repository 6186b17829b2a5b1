"""Hypothesis strategies for crossbars. They shrink towards one weight of 1, driven at 0.1 V."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from xbarmc.analytic._optimizer import PAPER_SCHEMES
from xbarmc.simulator import noise as _noise
from xbarmc.simulator._base import Array, InputError, as_matrix, integer, real_array, require
from xbarmc.simulator._model import (
    Design,
    Hardware,
    Law,
    Problem,
    baseline,
    decompose,
    flas,
    overdrive_notes,
)

if TYPE_CHECKING:
    from hypothesis import strategies as st
else:
    st = require("hypothesis.strategies", extra="testing", purpose="xbarmc.validation.strategies")

__all__ = ["Case", "cases", "hardware", "inputs", "matrices", "noise_models"]

T = TypeVar("T")

_KINDS = ("dense", "sparse", "spectrum", "rank-deficient", "badly-scaled")

# Hypothesis shrinks a choice towards the front of its list.
_SIGMAS = (1e-6, 0.5e-6, 0.1e-6, 2e-6, 5e-6, 1e-9, 0.0)
_SHAPES = (_noise.Gaussian, _noise.Uniform, _noise.Laplace, _noise.StudentT)
_WEIGHTS = (1.0, 0.0, -1.0, 2.0, -2.0, 0.5, -0.5, 3.0, -3.0, 0.1, -0.1, 1.5, -1.5)
_SCALES = (1.0, 10.0, 0.1, 1e3, 1e-3)
_DECIMALS = 9
"""Enough for any product of weights and scales, which then prints short."""

_SEEDS = st.integers(0, 2**16)
_EFFECTS: dict[str, tuple[Any, ...]] = {
    "clip": ("zero", "range"),
    "levels": (16, 4, 2, 256),
    "stuck": tuple(_noise.Stuck(low=a, high=b) for a, b in ((0.1, 0), (0, 0.1), (0.05, 0.02))),
    "drift": (
        _noise.Drift(3600, nu=0.05),
        _noise.Drift(3600, nu=0.05, nu_sigma=0.02),
        _noise.Drift(1e6, nu=0.05, nu_sigma=0.01, compensate=True),
    ),
    "read_noise": (_noise.ReadNoise(sigma=0.5e-6), _noise.ReadNoise(relative=0.05)),
    "tia_noise": (1e-3, 1e-4),
    "tile": (2, (1, 3)),
}


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A design, and its `inputs` in volts. It prints as the code that builds them."""

    design: Design
    inputs: Array

    def __repr__(self) -> str:
        design = self.design
        chip, default = design.hardware, Hardware(noise=design.hardware.noise)
        law = f"preset({chip.noise.name!r})" if chip.noise.name else repr(chip.noise)
        settings = [f"noise={law}"] + [
            f"{field.name}={getattr(chip, field.name)!r}"
            for field in fields(chip)
            if getattr(chip, field.name) != getattr(default, field.name)
        ]
        parts = [str(design.matrix.tolist()), f"Hardware({', '.join(settings)})"]
        parts += [f"rank={design.rank}, replicas={design.replicas}"] if design.rank else []
        return f"Case({design.scheme}({', '.join(parts)}), inputs={self.inputs.tolist()})"

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(repr(self))


def noise_models(*, effects: bool = False) -> "st.SearchStrategy[Law]":
    """Additive laws of programming noise with one σ, for which the paper's formulas are exact.

    With `effects`, also noise in proportion to the target, and the published fits.
    """
    shapes = st.sampled_from(_SHAPES)
    additive = st.builds(lambda shape, sigma: shape(sigma), shapes, st.sampled_from(_SIGMAS))
    if not effects:
        return additive
    proportional = st.builds(
        lambda shape, fraction: shape(_noise.Proportional(fraction)),
        st.sampled_from((*_SHAPES, _noise.LogNormal)),
        st.sampled_from((0.05, 0.01, 0.2)),
    )
    return st.one_of(additive, proportional, st.sampled_from(_noise.PRESETS).map(_noise.preset))


def hardware(
    *, noise: "Law | st.SearchStrategy[Law] | None" = None, effects: bool = False
) -> "st.SearchStrategy[Hardware]":
    """Chips that the paper's formulas cover exactly, unless you give `noise` or ask for `effects`.

    Args:
        noise: A law, or a strategy.
        effects: Also draw every kind of law, and up to three of clipping, levels, stuck devices,
            drift, read noise, TIA noise and tiles. `predict` is exact for all of them.
    """
    laws = _strategy(noise, noise_models(effects=effects))
    extras = st.lists(st.sampled_from(list(_EFFECTS)), max_size=3 * bool(effects), unique=True)

    @st.composite
    def chips(draw: st.DrawFn) -> Hardware:
        law = draw(laws)
        options = {name: draw(st.sampled_from(_EFFECTS[name])) for name in draw(extras)}
        if law.g_range is None:
            # A log-normal conductance cannot scatter around zero.
            lowest = (1e-6, 10e-6) if isinstance(law, _noise.LogNormal) else (1e-6, 10e-6, 0.0)
            options["g_min"] = draw(st.sampled_from(lowest))
            options["g_max"] = draw(st.sampled_from((100e-6, 25e-6, 1e-3)))
        return Hardware(noise=law, r_tia=draw(st.sampled_from((5e3, 1e3, 100e3))), **options)

    return chips()


_hardware = hardware
"""For `cases`, whose option of the same name hides the function."""


def matrices(
    *,
    max_side: int = 6,
    kinds: str | Sequence[str] = _KINDS,
    spectrum: Sequence[float] | None = None,
) -> "st.SearchStrategy[Array]":
    """Matrices of any shape up to `max_side` a side. None is all zero.

    Args:
        kinds: Any of "dense", "sparse" (some with empty columns), "spectrum" (decaying singular
            values), "rank-deficient" and "badly-scaled" (rows and columns from 1e-3 to 1e3).
        spectrum: Draw only matrices whose singular values, apart from zeros, are these.
    """
    if spectrum is None:
        sides = st.integers(1, integer("max_side", max_side))
        return _matrix(sides, st.sampled_from(_choices("kinds", kinds, _KINDS)))
    if kinds is not _KINDS:
        raise InputError("a spectrum decides the kind of matrix; leave kinds out")
    values = real_array("spectrum", spectrum)
    if values.ndim != 1 or values.min() <= 0:
        raise InputError("spectrum must be a flat list of singular values, all above 0")
    sides = st.integers(len(values), integer("max_side", max_side, at_least=len(values)))
    return st.builds(_with_spectrum, sides, sides, st.just(values), _SEEDS)


def inputs(length: int, *, max_batch: int = 1, signed: bool = True) -> "st.SearchStrategy[Array]":
    """Vectors of `length` voltages up to 0.2 V, in steps of 10 mV. None is all zero.

    With `max_batch` above 1, also batches of up to that many rows.
    """
    length, rows = integer("length", length), st.integers(1, integer("max_batch", max_batch))
    volts = [step / 100 for step in (10, 0, 20, 5, 15, *(s for s in range(1, 20) if s % 5))]
    volts += [-value for value in volts if value and signed]
    batches = rows.flatmap(lambda count: _filled(count, length, volts))
    return batches.map(lambda batch: batch[0] if len(batch) == 1 else batch)


def cases(
    *,
    schemes: str | Sequence[str] = PAPER_SCHEMES,
    matrix: Any = None,
    hardware: "Hardware | st.SearchStrategy[Hardware] | None" = None,
    max_batch: int = 1,
    max_replicas: int = 3,
) -> "st.SearchStrategy[Case]":
    """Designs with inputs. By default the paper's formulas are exact for every one.

    Args:
        schemes: "baseline", "flas" or both. FLAS takes any usable rank.
        matrix: A matrix, or a strategy; by default `matrices()`.
        hardware: A `Hardware`, or a strategy; by default `hardware()`. It is given a `v_max`
            if it has none and FLAS would warn of its second stage's voltage.
        max_batch: As in `inputs`.
    """
    names = st.sampled_from(_choices("schemes", schemes, PAPER_SCHEMES))
    replicas = st.integers(1, integer("max_replicas", max_replicas))
    weights, chips = _strategy(matrix, matrices()), _strategy(hardware, _hardware())
    max_batch = integer("max_batch", max_batch)

    @st.composite
    def drawn(draw: st.DrawFn) -> Case:
        scheme, a, chip = draw(names), as_matrix(draw(weights)), draw(chips)
        volts = draw(inputs(len(a), max_batch=max_batch))
        if scheme == "baseline":
            return Case(baseline(a, chip), volts)
        rank = draw(st.integers(1, max(1, len(decompose(a).s))))
        design = flas(a, chip, rank=rank, replicas=(draw(replicas), draw(replicas)))
        peaks = Problem.of(design, volts).peak_voltages
        if chip.v_max is None and overdrive_notes(chip, peaks, peaks[0]):
            design = replace(design, hardware=replace(chip, v_max=math.ceil(max(peaks))))
        return Case(design, volts)

    return drawn()


def _strategy(given: Any, default: "st.SearchStrategy[T]") -> "st.SearchStrategy[T]":
    if given is None:
        return default
    return given if isinstance(given, st.SearchStrategy) else st.just(given)


def _choices(name: str, given: str | Sequence[str], known: tuple[str, ...]) -> list[str]:
    chosen = list(np.atleast_1d(given).tolist())
    if not chosen or any(choice not in known for choice in chosen):
        raise InputError(f"{name} must be one or more of {', '.join(known)}, not {given!r}")
    return chosen


@st.composite
def _filled(draw: st.DrawFn, rows: int, columns: int, values: Sequence[float]) -> Array:
    """An array of `values`, not all zero. Past 64 entries they repeat, in a shuffled order."""
    count = min(rows * columns, 64)
    entries = np.array(draw(st.lists(st.sampled_from(values), min_size=count, max_size=count)))
    if not entries.any():
        entries[0] = max(values)
    if count < rows * columns:
        entries = np.random.default_rng(draw(_SEEDS)).permutation(
            np.resize(entries, rows * columns)
        )
    return entries.reshape(rows, columns)


@st.composite
def _matrix(
    draw: st.DrawFn, sides: "st.SearchStrategy[int]", kinds: "st.SearchStrategy[str]"
) -> Array:
    kind, m, n = draw(kinds), draw(sides), draw(sides)
    if kind == "spectrum":
        decay = draw(st.sampled_from((1.0, 0.5, 0.1)))
        return _with_spectrum(
            m, n, np.asarray(decay ** np.arange(min(m, n)), np.float64), draw(_SEEDS)
        )
    if kind == "rank-deficient":
        rank = draw(st.integers(1, max(1, min(m, n) - 1)))
        # The identity keeps the product from vanishing.
        right = np.hstack([np.eye(rank), draw(_filled(rank, n, _WEIGHTS))])[:, :n]
        return np.asarray(np.round(draw(_filled(m, rank, _WEIGHTS)) @ right, _DECIMALS))
    weights = draw(_filled(m, n, _WEIGHTS + (0.0,) * 30 * (kind == "sparse")))
    if kind == "badly-scaled":
        weights = weights * draw(_filled(m, 1, _SCALES)) * draw(_filled(1, n, _SCALES))
    return np.round(weights, _DECIMALS)


def _with_spectrum(m: int, n: int, values: Array, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.standard_normal((side, len(values))))[0] for side in (m, n))
    return np.asarray((u * values) @ v.T)
