"""`fit_noise` turns measured conductances into a table of bias and σ against target."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xbarmc.simulator import noise
from xbarmc.simulator._base import (
    COLOURS,
    Array,
    InputError,
    Result,
    given_axes,
    integer,
    quantity,
    real_array,
    table,
    warn,
)
from xbarmc.simulator._readers import MOST_SUMMARY_LEVELS

_LEAST_PER_KNOT = 5
_MOST_KNOTS = 1024
_MOST_POINTS_DRAWN = 4000
_MOST_STRAY = 0.05
"""The share of the measurements, at either end, that may be left out as strays."""
_SPARSE = 20
"""Scattered targets are strays where they lie this many times further apart than the bulk."""
_LIKELY_BIAS = 0.5
"""The most RMS bias, over the RMS of the targets, that passes without a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class NoiseFit(Result):
    """A `table` of bias and σ, for any shape: `noise.Gaussian(fit.table)`. It prints as a table.

    Attributes:
        counts: How many measurements stand behind each row. σ is good to about 1 / √(2·count).
            None for a summary that does not say.
        skewness, kurtosis: Of the residuals over σ. A Gaussian has 0 and 3. None for a summary.
        targets, measured: The pairs that were fitted, in siemens.
        strays: The targets that were left out, since they lie beyond the bulk of the data.
    """

    table: noise.Table
    counts: Array | None
    skewness: float | None
    kurtosis: float | None
    targets: Array = field(repr=False)
    measured: Array = field(repr=False)
    strays: Array = field(repr=False, default_factory=lambda: np.empty(0))

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence each on stray targets, and on residuals that are clearly not Gaussian."""
        notes = []
        if len(self.strays):
            low, high = self.table.targets[0], self.table.targets[-1]
            furthest = self.strays[np.abs(self.strays - (low + high) / 2).argmax()]
            notes.append(
                f"the range ends where the data do, at {quantity(low, 'S')} and "
                f"{quantity(high, 'S')}; this leaves out {len(self.strays):,} of "
                f"{len(self.strays) + len(self.targets):,} measurements, with targets as far as "
                f"{quantity(furthest, 'S')}, which are too sparse to give a σ"
            )
        if self.skewness is not None and self.kurtosis is not None:
            departure = max(abs(self.skewness), abs(self.kurtosis - 3) / 2)
            if departure > max(5 * np.sqrt(6 / len(self.targets)), 0.25):
                notes.append(
                    f"the residuals have skewness {self.skewness:.2g} and kurtosis "
                    f"{self.kurtosis:.3g}, and a Gaussian has 0 and 3; MSE and power do not depend "
                    "on the shape unless you clip, but the yield does"
                )
        return tuple(notes)

    def rows(self) -> list[tuple[float, float, float, float | None]]:
        """(target, bias, σ, count) for each row of the table, in siemens."""
        targets, bias, sigma = self.table.targets, self.table.bias or (), self.table.sigma
        counts = [None] * len(targets) if self.counts is None else self.counts.tolist()
        return list(zip(targets, bias, sigma, counts, strict=True))

    def records(self) -> list[dict[str, float | None]]:
        """The same as flat rows."""
        return [
            dict(zip(("target", "bias", "sigma", "count"), row, strict=True)) for row in self.rows()
        ]

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain data, in siemens."""
        shape = {"skewness": self.skewness, "kurtosis": self.kurtosis}
        return {"rows": self.records(), **shape, "notes": list(self.notes)}

    def plot(self, axes: Any = None, *, ax: Any = None) -> Any:
        """Draw the errors with the fitted band, and σ against target, on two axes."""
        axes = given_axes(axes, ax, 1, 2)
        errors, spread = axes
        targets, bias, sigma = np.array([row[:3] for row in self.rows()]).T * 1e6
        shown = np.random.default_rng(0).permutation(len(self.targets))[:_MOST_POINTS_DRAWN]
        x, y = self.targets[shown] * 1e6, (self.measured - self.targets)[shown] * 1e6
        errors.scatter(x, y, s=4, color="0.6", linewidths=0, label=self._noun)
        band = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0}
        errors.fill_between(targets, bias - sigma, bias + sigma, label="bias ± σ", **band)
        errors.plot(targets, bias, ".-", color=COLOURS[0], label="bias")
        errors.set(xlabel="target (µS)", ylabel="measured − target (µS)")
        doubt = None if self.counts is None else 1.96 * sigma / np.sqrt(2 * (self.counts - 1))
        label = "σ" if doubt is None else "σ, 95% interval"
        spread.errorbar(targets, sigma, doubt, fmt=".-", color=COLOURS[1], label=label)
        spread.set(xlabel="target (µS)", ylabel="σ (µS)", ylim=(0, None))
        errors.legend()
        spread.legend(loc="lower right")
        return axes

    @property
    def _noun(self) -> str:
        return "means" if self.skewness is None else "measurements"

    def _summary(self) -> str:
        return f"of {len(self.targets):,} {self._noun} at {len(self.table.targets):,} knots"

    def _lines(self) -> list[str]:
        rows = [
            [*(quantity(value, "S") for value in values), f"{count:,.0f}" if count else "not given"]
            for *values, count in self.rows()
        ]
        lines = table(("target", "bias", "σ", "measurements"), rows, left=0)
        return [lines, *(f"note: {note}" for note in self.notes)]


def fit_noise(
    targets: Any, measured: Any, *, knots: int | None = None, sigma: Any = None, counts: Any = None
) -> NoiseFit:
    """Fit bias and σ, as straight lines between knots, to pairs of conductances in siemens.

    If the targets were measured at least five times each, they are the knots, and each row is that
    target's own mean and standard deviation. Otherwise the knots lie at even quantiles of the
    targets. The table's ends become the device's range, so a few stray targets beyond the others
    are left out, with a note. A bias above half the targets gets a warning.

    Args:
        targets, measured: One value for each measurement, in siemens.
        knots: The number of rows, which then lie at even quantiles.
        sigma: Makes this a summary: each value of `measured` is a mean, and this is the standard
            deviation about it, in siemens.
        counts: How many measurements stand behind each mean. By default all weigh the same.

    Examples:
        >>> import numpy as np
        >>> from xbarmc import validation
        >>> targets = np.repeat([10e-6, 50e-6], 5000)
        >>> measured = targets * np.random.default_rng(0).normal(1, 0.1, len(targets))
        >>> [round(sigma * 1e6) for sigma in validation.fit_noise(targets, measured).table.sigma]
        [1, 5]
    """
    from scipy.linalg import solveh_banded

    if counts is not None and sigma is None:
        raise InputError("counts are those of a summary; give its sigma too")
    g = real_array("targets", targets).ravel()
    measured = _column("measured", measured, len(g))
    spread = np.zeros_like(g) if sigma is None else _column("sigma", sigma, len(g), least=0)
    weights = np.ones_like(g) if counts is None else _column("counts", counts, len(g), least=1)
    places = _knots(g, knots, summary=sigma is not None)
    kept = (places[0] <= g) & (g <= places[-1])
    strays = g[~kept]
    g, measured, spread, weights = g[kept], measured[kept], spread[kept], weights[kept]
    # Each measurement is shared between the knots on either side. `upper` is the upper one's part.
    cell = np.clip(np.searchsorted(places, g, side="right") - 1, 0, len(places) - 2)
    upper = (g - places[cell]) / np.diff(places)[cell]

    def gather(on_lower: Array, on_upper: Array) -> Array:
        size = len(places)
        lower_sums = np.bincount(cell, weights * on_lower, size)
        return np.asarray(lower_sums + np.bincount(cell + 1, weights * on_upper, size))

    def weighted(values: Array) -> Array:
        return gather((1 - upper) * values, upper * values)

    totals, error = weighted(np.ones_like(g)), measured - g
    counted = sigma is None or counts is not None
    if totals.min() < (2 if counted else 1):
        raise InputError(
            f"too few measurements lie near {places[totals.argmin()]:g} S to give a σ; "
            "measure more, or use fewer knots"
        )
    # The bias is a least-squares fit, whose normal equations are tridiagonal.
    normal = gather(0 * upper, upper * (1 - upper)), gather((1 - upper) ** 2, upper**2)
    bias = solveh_banded(np.array(normal), weighted(error))
    residuals = error - np.interp(g, places, bias)
    # A mean uses up one of its measurements: so does a row's in a summary, and each knot's bias.
    used = 1 if counted else 0
    squares = residuals**2 + spread**2 * (weights - used) / weights
    sigmas = np.sqrt(weighted(squares) / (totals - used))
    sigmas[sigmas < 1e-12 * places[-1]] = 0
    if np.linalg.norm(bias) > _LIKELY_BIAS * np.linalg.norm(places):
        warn(
            f"the bias is of the size of the targets: they average {quantity(g.mean(), 'S')} and "
            f"the measurements {quantity(measured.mean(), 'S')}; check the columns, their units "
            "and any read voltage"
        )
    fitted = noise.Table(places.tolist(), sigmas.tolist(), bias.tolist())
    skewness, kurtosis = _shape(residuals, fitted(g)) if sigma is None else (None, None)
    return NoiseFit(fitted, totals if counted else None, skewness, kurtosis, g, measured, strays)


def _column(name: str, values: Any, length: int, least: float = -np.inf) -> Array:
    column = real_array(name, values).ravel()
    if len(column) != length:
        raise InputError(f"there are {length} targets but {len(column)} {name} values")
    if column.min() < least:
        raise InputError(f"{name} must be at least {least:g}, not {column.min():g}")
    return column


def _knots(g: Array, count: int | None, *, summary: bool) -> Array:
    """The table's targets. The first and the last leave out any strays."""
    levels, repeats = np.unique(g, return_counts=True)
    solid = repeats >= _LEAST_PER_KNOT
    if summary and len(levels) <= MOST_SUMMARY_LEVELS:
        solid[:] = True
    few_others = repeats[~solid].sum() <= np.ceil(_MOST_STRAY * len(g))
    if are_levels := few_others and solid.sum() <= _MOST_KNOTS:
        levels = levels[solid]
    if len(levels) < 2:
        raise InputError(
            "a table needs measurements at two or more targets; one σ at every target needs no "
            "fit, since it is the noise model gaussian:SIGMA, or Gaussian(sigma) in Python"
        )
    if are_levels and count is None:
        return levels
    low, high = (levels[0], levels[-1]) if are_levels else _bulk(np.sort(g))
    g = g[(low <= g) & (g <= high)]
    if count is None:
        count = int(np.clip(np.sqrt(len(g)) / 5, 2, 32))
    shares = np.linspace(0, 1, integer("knots", count, at_least=2, at_most=_MOST_KNOTS))
    return np.unique(np.quantile(g, shares, method="nearest"))


def _bulk(g: Array) -> tuple[float, float]:
    """The range of the rising targets `g`, without the sparse ones at either end.

    Targets at an end are left out if that shortens the range by more than `_SPARSE` mean spacings
    for each of them. Each end is cut where the excess is greatest.
    """
    most = int(np.ceil(_MOST_STRAY * len(g)))
    inner = g[most:-most]
    if len(inner) < _LEAST_PER_KNOT or inner[0] == inner[-1]:
        return g[0], g[-1]
    costs = _SPARSE * np.diff(inner).mean() * np.arange(most + 1)
    lowest, highest = g[: most + 1], g[::-1][: most + 1]
    return lowest[(lowest - costs).argmax()], highest[(highest + costs).argmin()]


def _shape(residuals: Array, sigma: Array) -> tuple[float, float]:
    """The skewness and kurtosis of the residuals, each divided by its σ."""
    z = residuals[sigma > 0] / sigma[sigma > 0]
    if not z.any():
        return 0.0, 3.0
    return float(np.mean(z**3) / np.mean(z**2) ** 1.5), float(np.mean(z**4) / np.mean(z**2) ** 2)
