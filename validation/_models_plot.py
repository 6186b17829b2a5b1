"""The plot of a comparison of noise models."""

from typing import Any

from ._figures import SCHEME_COLOURS, label, new_axes

_OFFSETS = {"baseline": -0.15, "flas": 0.15}


def plot_models(rows: list[dict[str, Any]], axes: Any = None) -> Any:
    """One line for each model on each of three axes: NMSE, power, and the paper's error."""
    models = list(dict.fromkeys(row["model"] for row in rows))
    if axes is None:
        axes = new_axes(1, 3, width=3.8, height=1.6 + 0.45 * len(models), sharey=True)
    error, power, paper = axes
    for scheme, offset in _OFFSETS.items():
        found = [row for row in rows if row["scheme"] == scheme and row["trials"]]
        for row in found:
            row_y, colour = models.index(row["model"]) + offset, SCHEME_COLOURS[scheme]
            _point(error, row, "nmse", 1, row_y, colour)
            _point(power, row, "power_total", 1e6, row_y, colour)
            if row["paper_error"] is not None:
                paper.barh(row_y, 100 * row["paper_error"], height=0.28, color=colour)
        error.plot([], [], "o", color=SCHEME_COLOURS[scheme], label=f"{scheme}, simulated")
    error.plot([], [], "k|", markersize=12, label="predicted")
    error.set_yticks(range(len(models)), [label(model) for model in models])
    error.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False).set_in_layout(
        False
    )
    error.set_title(" ", pad=14)
    paper.axvline(0, color="black", linewidth=0.8)
    titles = ("NMSE", "power (µW)", "error of the paper's NMSE (%)")
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xlabel=title, ylim=(len(models) - 0.5, -0.5))
        ax.grid(axis="x", alpha=0.3)
        ax.set_axisbelow(True)
    for ax in (error, power):
        _scale(ax)
    return axes


def _point(ax: Any, row: dict[str, Any], key: str, unit: float, y: float, colour: str) -> None:
    mean, stderr = row[f"{key}_simulated"] * unit, row[f"{key}_stderr"] * unit
    ax.errorbar(mean, y, xerr=1.96 * stderr, fmt="o", color=colour)
    if row[f"{key}_predicted"] is not None:
        ax.plot(row[f"{key}_predicted"] * unit, y, "k|", markersize=12)


def _scale(ax: Any) -> None:
    """Logarithmic over a wide range. Otherwise from zero, so that small gaps look small."""
    low, high = ax.dataLim.intervalx
    if 0 < 20 * low < high:
        ax.set_xscale("log")
    elif high > 0:
        ax.set_xlim(0, 1.1 * high)
