"""From measured conductances to a table of bias and σ against target."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...simulator import noise
from ...simulator._base import (
    COLOURS,
    Array,
    InputError,
    Result,
    Spelling,
    given_axes,
    integer,
    quantity,
    real_array,
    table,
    warn,
)

_LEAST_PER_KNOT = 5
_MOST_KNOTS = 1024
_MOST_POINTS_DRAWN = 4000
_LIKELY_BIAS = 0.5
"""The most RMS bias, over the RMS of the targets, that passes without a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class NoiseFit(Result):
    """A `table` of bias and σ, for any shape: `noise.Gaussian(fit.table)`. It prints as a table.

    Attributes:
        counts: How many measurements stand behind each row. σ is good to about 1 / √(2·count).
        skewness, kurtosis: Of the residuals over σ. A Gaussian has 0 and 3.
    """

    table: noise.Table
    counts: Array
    skewness: float
    kurtosis: float
    targets: Array = field(repr=False)
    measured: Array = field(repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence if the residuals are clearly not Gaussian."""
        scale = np.sqrt(6 / len(self.targets))
        skewed, heavy = abs(self.skewness), abs(self.kurtosis - 3) / 2
        if max(skewed, heavy) <= max(5 * scale, 0.25):
            return ()
        shape = (
            f"the residuals have skewness {self.skewness:.2g} and kurtosis {self.kurtosis:.3g}, "
            "and a Gaussian has 0 and 3; MSE and power do not depend on the shape unless you clip, "
            "but the yield does"
        )
        return (shape,)

    def rows(self) -> list[tuple[float, float, float, float]]:
        """(target, bias, σ, count) for each row of the table, in siemens."""
        columns = self.table.targets, self.table.bias or (), self.table.sigma, self.counts.tolist()
        return list(zip(*columns, strict=True))

    def records(self) -> list[dict[str, float]]:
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
        targets, bias, sigma, _ = np.array(self.rows()).T * 1e6
        shown = np.random.default_rng(0).permutation(len(self.targets))[:_MOST_POINTS_DRAWN]
        x, y = self.targets[shown] * 1e6, (self.measured - self.targets)[shown] * 1e6
        errors.scatter(x, y, s=4, color="0.6", linewidths=0, label="measurements")
        band = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0}
        errors.fill_between(targets, bias - sigma, bias + sigma, label="bias ± σ", **band)
        errors.plot(targets, bias, ".-", color=COLOURS[0], label="bias")
        errors.set(xlabel="target (µS)", ylabel="measured − target (µS)")
        doubt = 1.96 * sigma / np.sqrt(2 * (self.counts - 1))
        spread.errorbar(targets, sigma, doubt, fmt=".-", color=COLOURS[1], label="σ, 95% interval")
        spread.set(xlabel="target (µS)", ylabel="σ (µS)", ylim=(0, None))
        errors.legend()
        spread.legend(loc="lower right")
        return axes

    def _summary(self) -> str:
        return f"of {len(self.targets):,} measurements at {len(self.counts):,} knots"

    def _lines(self) -> list[str]:
        rows = [
            [*(quantity(value, "S") for value in values), f"{count:,.0f}"]
            for *values, count in self.rows()
        ]
        lines = table(("target", "bias", "σ", "measurements"), rows, left=0)
        return [lines, *(f"note: {note}" for note in self.notes)]


def fit_noise(targets: Any, measured: Any, *, knots: int | None = None) -> NoiseFit:
    """Fit bias and σ, as straight lines between knots, to pairs of conductances in siemens.

    If every target was measured at least five times, the targets are the knots, and each row is
    that target's own mean and standard deviation. Otherwise, or if you give their number, the
    `knots` lie at even quantiles of the targets. A bias above half the targets gets a warning.

    Examples:
        >>> import numpy as np
        >>> from xbarmc import validation
        >>> targets = np.repeat([10e-6, 50e-6], 5000)
        >>> measured = targets * np.random.default_rng(0).normal(1, 0.1, len(targets))
        >>> [round(sigma * 1e6) for sigma in validation.fit_noise(targets, measured).table.sigma]
        [1, 5]
    """
    from scipy.linalg import solveh_banded

    g, measured = real_array("targets", targets).ravel(), real_array("measured", measured).ravel()
    if len(g) != len(measured):
        raise InputError(f"there are {len(g)} targets but {len(measured)} measured values")
    places = _knots(g, knots)
    cell = np.clip(np.searchsorted(places, g, side="right") - 1, 0, len(places) - 2)
    upper = (g - places[cell]) / np.diff(places)[cell]

    def gather(on_lower: Array, on_upper: Array) -> Array:
        size = len(places)
        return np.asarray(np.bincount(cell, on_lower, size) + np.bincount(cell + 1, on_upper, size))

    def weighted(values: Array) -> Array:
        return gather((1 - upper) * values, upper * values)

    counts, error = weighted(np.ones_like(g)), measured - g
    if counts.min() < 2:
        raise InputError(
            f"too few measurements lie near {places[counts.argmin()]:g} S to give a σ; "
            "measure more, or use fewer knots"
        )
    normal = gather(0 * upper, upper * (1 - upper)), gather((1 - upper) ** 2, upper**2)
    bias = solveh_banded(np.array(normal), weighted(error))
    residuals = error - np.interp(g, places, bias)
    # Each knot's bias has used up one of its measurements.
    sigma = np.sqrt(weighted(residuals**2) / (counts - 1))
    sigma[sigma < 1e-12 * places[-1]] = 0
    if np.linalg.norm(bias) > _LIKELY_BIAS * np.linalg.norm(places):
        warn(
            f"the bias is of the size of the targets: they average {quantity(g.mean(), 'S')} and "
            f"the measurements {quantity(measured.mean(), 'S')}; check the columns, their units "
            "and any read voltage"
        )
    fitted = noise.Table(places.tolist(), sigma.tolist(), bias.tolist())
    return NoiseFit(fitted, counts, *_shape(residuals, fitted(g)), g, measured)


def _knots(g: Array, count: int | None) -> Array:
    levels, repeats = np.unique(g, return_counts=True)
    if len(levels) < 2:
        raise InputError(
            "a table needs measurements at two or more targets; for one σ at every target, use "
            + ("--noise gaussian:SIGMA" if Spelling.flags else "Gaussian(sigma)")
        )
    if count is None and repeats.min() >= _LEAST_PER_KNOT and len(levels) <= _MOST_KNOTS:
        return levels
    if count is None:
        count = int(np.clip(np.sqrt(len(g)) / 5, 2, 32))
    shares = np.linspace(0, 1, integer("knots", count, at_least=2, at_most=_MOST_KNOTS))
    return np.unique(np.quantile(g, shares, method="nearest"))


def _shape(residuals: Array, sigma: Array) -> tuple[float, float]:
    z = residuals[sigma > 0] / sigma[sigma > 0]
    if not z.any():
        return 0.0, 3.0
    return float(np.mean(z**3) / np.mean(z**2) ** 1.5), float(np.mean(z**4) / np.mean(z**2) ** 2)
