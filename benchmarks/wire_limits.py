"""Draws docs/images/wire-limits.png: the array size at which the paper's formulas are 10% off."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from xbarmc import analytic
from xbarmc.simulator import Hardware, Wires, baseline, simulate

RESISTANCES = {0.1: "#0072B2", 0.5: "#009E73", 2: "#E69F00", 10: "#D55E00"}
SIZES = (2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 91, 128, 181, 256)
LIMIT = 0.1


def errors(size, ohms):
    """|formula − simulation| / simulation, for the MSE and for the total power.

    Both are summed over many problems: standard normal weights, and inputs of 0.02–0.2 V.
    """
    rng, totals = np.random.default_rng(size), np.zeros((2, 2))
    for seed in range(max(8, 2048 // size)):
        design = baseline(rng.standard_normal((size, size)), Hardware(wires=Wires(ohms, ohms)))
        volts = rng.uniform(0.02, 0.2, size)
        theory = analytic.predict(design, volts, theory="paper")
        run = simulate(design, volts, trials=max(16, 2**15 // size**2), seed=seed)
        totals += [(theory.mse, theory.power.total), (run.mse.mean, run.power.total.mean)]
    return np.abs(totals[0] / totals[1] - 1)


def crossing(values):
    """The size at which `values` first pass the limit, between the two sizes around it."""
    after = int(np.argmax(values > LIMIT))
    if after == 0:
        return None
    span = slice(after - 1, after + 1)
    return np.exp(np.interp(np.log(LIMIT), np.log(values[span]), np.log(SIZES[span])))


def draw(path):
    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    panes = figure.subplots(1, 2, sharey=True)
    for ohms, colour in RESISTANCES.items():
        curves = np.array([errors(size, ohms) for size in SIZES]).T
        for axes, values in zip(panes, curves, strict=True):
            axes.plot(SIZES, 100 * values, color=colour, label=f"{ohms:g} Ω")
            if (size := crossing(values)) is not None:
                axes.plot(size, 100 * LIMIT, "o", color=colour)
                place = {"xytext": (-5, 5), "textcoords": "offset points", "ha": "right"}
                axes.annotate(f"{np.ceil(size):.0f}", (size, 100 * LIMIT), color=colour, **place)
    for axes, title in zip(panes, ("MSE", "Total power"), strict=True):
        axes.axhline(100 * LIMIT, color="0.4", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel="n, of an n × n array", xscale="log", ylim=(0, 50))
        axes.set_xticks(SIZES[::2], map(str, SIZES[::2]))
        axes.minorticks_off()
    panes[0].set_ylabel("error of the paper's formula (%)")
    panes[1].legend(title="a segment", loc="upper left")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    draw(Path(__file__).resolve().parent.parent / "docs" / "images" / "wire-limits.png")
