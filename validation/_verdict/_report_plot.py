"""Plots of one validation."""

from typing import Any

import numpy as np

from xbarmc.simulator._base import COLOURS, label
from xbarmc.simulator._model import Design, design_name
from xbarmc.simulator._results import Run

from ._comparison import Comparison

_Z95 = 1.96


def plot_report(design: Design, run: Run, mse: Comparison, axes: Any) -> Any:
    """The convergence of the MSE on the first axes, and its distribution on the second."""
    convergence, distribution = axes
    _convergence(convergence, run)
    _distribution(distribution, run)
    if mse.predicted is not None:
        style = {"color": COLOURS[1], "linestyle": "--", "label": "predicted MSE"}
        convergence.axhline(mse.predicted, **style)
        distribution.axvline(mse.predicted, **style)
    convergence.set_title(label(design_name(design)), loc="left")
    for ax in axes:
        ax.legend(frameon=False)
    return axes


def _convergence(ax: Any, run: Run) -> None:
    trials, mean, stderr = run.history.T
    band = mean - _Z95 * stderr, mean + _Z95 * stderr
    ax.fill_between(trials, *band, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% interval")
    ax.plot(trials, mean, ".-", color=COLOURS[0], label="simulated MSE")
    ax.set(xscale="log", xlabel="trials", ylabel="MSE")
    if trials[-1] < 50 * trials[0]:
        # Over so few decades, the labels between the powers of ten would run into each other.
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.ticklabel_format(axis="y", style="sci", scilimits=(-2, 3), useOffset=False)


def _distribution(ax: Any, run: Run) -> None:
    low, high = (run.chips.mse_quantile(share).value for share in (0.0005, 0.9995))
    if high - low > 1e-12 * high:
        edges = np.linspace(low, high, int(np.clip(np.sqrt(run.chips.count), 8, 60)) + 1)
        shares = 100 * run.chips.histogram(edges)
        name = f"{run.chips.count:,} chips on every row" if run.combinations else "simulated chips"
        ax.stairs(shares, edges, fill=True, color=COLOURS[0], alpha=0.5, label=name)
    else:
        ax.vlines(low, 0, 100, color=COLOURS[0], linewidth=4, label="simulated chips, all alike")
    ax.set(xlabel="one chip's MSE", ylabel="share of chips (%)")
    ax.ticklabel_format(axis="x", style="sci", scilimits=(-2, 3), useOffset=False)
    ax.locator_params(axis="x", nbins=5)
