"""The plots of a frontier and of a sweep over r_T."""

from collections.abc import Sequence
from itertools import cycle, groupby, product
from typing import Any

from xbarmc.simulator._base import scheme_colour

from ._points import FrontierPoint

_BARS = 2  # standard errors


def draw_frontier(ax: Any, points: Sequence[FrontierPoint], crossings: Sequence[float]) -> None:
    feasible = [point for point in points if point.optimum.feasible]
    named: list[FrontierPoint] = []
    for scheme, group in groupby(feasible, key=lambda point: point.optimum.scheme):
        curve, colour = list(group), scheme_colour(scheme)
        label = scheme if curve[0].optimum.checked else f"{scheme} (unchecked)"
        limits, powers = [p.limit for p in curve], [p.optimum.power for p in curve]
        ax.plot(limits, powers, color=colour, label=label, marker="." * (len(curve) == 1))
        for point in curve:
            if (run := point.simulation) is not None:
                _mark(ax, run.nmse.mean, run.nmse.stderr, point, colour)
        named += [point for point in curve if point.simulation] or curve[:: -(-len(curve) // 4)]
    for nmse in crossings:
        ax.axvline(nmse, color="0.5", linestyle=":", linewidth=1)
    if crossings:
        values = ", ".join(f"{nmse:.3g}" for nmse in crossings[:3]) + ", …" * (len(crossings) > 3)
        ax.plot([], [], ":", color="0.5", label=f"crossing at {values}")
    ax.set_xlabel("NMSE allowed")
    _finish(ax, feasible)
    _name_designs(ax, [point for point in named if point.optimum.rank is not None])


def draw_sweep(axes: Any, points: Sequence[FrontierPoint]) -> None:
    power, share = axes
    feasible = [point for point in points if point.optimum.feasible]
    limits = sorted({point.limit for point in feasible})
    styles = dict(zip(limits, cycle(("-", "--", ":", "-.")), strict=False))
    for (limit, scheme), group in groupby(feasible, key=lambda p: (p.limit, p.optimum.scheme)):
        curve, colour = list(group), scheme_colour(scheme)
        ohms, style = [p.r_tia for p in curve], {"color": colour, "linestyle": styles[limit]}
        label = f"{scheme}, NMSE {limit:g}" + " (unchecked)" * (not curve[0].optimum.checked)
        power.plot(ohms, [p.optimum.power for p in curve], label=label, **style)
        share.plot(ohms, [100 * (p.tia_share or 0) for p in curve], **style)
        for point in curve:
            _mark(power, point.r_tia, 0.0, point, colour)
    _finish(power, feasible)
    share.set(xscale="log", ylabel="TIAs' share of the power (%)", ylim=(0, 100))
    share.grid(alpha=0.25)
    for ax in (power, share):
        ax.set_xlabel("TIA feedback resistance")
        _label_ticks(ax.xaxis, "Ω")


def _mark(ax: Any, x: float, x_error: float, point: FrontierPoint, colour: str) -> None:
    if (run := point.simulation) is not None:
        errors = {"xerr": _BARS * x_error, "yerr": _BARS * run.power.stderr}
        ax.errorbar(
            x, run.power.mean, **errors, fmt="o", color=colour, mfc="white", ms=5, capsize=2
        )


def _name_designs(ax: Any, points: Sequence[FrontierPoint]) -> None:
    """Write each rank, and any replicas, on the nearest side that lines and labels leave free."""
    lines = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    taken = [path for path in lines if len(path) > 1]
    boxes: list[Any] = []
    for point in points:
        best, run = point.optimum, point.simulation
        copies = "" if best.replicas == (1, 1) else f", t = {best.replicas}"
        place = (run.nmse.mean, run.power.mean) if run else (point.limit, best.power)
        style = {"color": scheme_colour(best.scheme), "fontsize": 8, "textcoords": "offset points"}
        text = ax.annotate(f"k = {best.rank}{copies}", place, (0, 0), **style)
        for gap, (x, y) in product((4, 9, 15), ((1, 1), (-1, -1), (1, -1), (-1, 1))):
            text.set(position=(gap * x, gap * y), ha="left" if x > 0 else "right")
            text.set(va="bottom" if y > 0 else "top")
            box = text.get_window_extent().padded(2)
            crossed = any(path.intersects_bbox(box, filled=False) for path in taken)
            if (
                not (crossed or box.count_overlaps(boxes))
                and ax.bbox.count_contains(box.corners()) == 4
            ):
                boxes.append(box)
                break
        else:
            text.remove()  # The table has it.


def _finish(ax: Any, points: Sequence[FrontierPoint]) -> None:
    ax.set_ylabel("least power")
    if not points:
        ax.set_title("no scheme is feasible")
        return
    if any(point.simulation for point in points):
        label = f"Monte Carlo, ± {_BARS} standard errors"
        ax.plot([], [], "o", color="0.3", mfc="white", ms=5, label=label)
    ax.set(xscale="log", yscale="log")
    ax.margins(0.08)
    _label_ticks(ax.xaxis, "")
    _label_ticks(ax.yaxis, "W")
    ax.grid(alpha=0.25)
    ax.legend(fontsize=8)


def _label_ticks(axis: Any, unit: str) -> None:
    """Plain labels on a logarithmic axis, at as many steps a decade as its span has room for."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1,) if high > 1e3 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
    narrow = high < 2.5 * low
    axis.set_major_locator(ticker.AutoLocator() if narrow else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.EngFormatter(unit) if unit else ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())
