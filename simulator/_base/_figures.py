"""What all plots share. matplotlib is imported only once a plot is asked for."""

from typing import TYPE_CHECKING, Any

from ._errors import require
from ._text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which stays distinct under colour blindness."""


def check_plotting() -> None:
    """Fail now, and not after a long run, if matplotlib is missing."""
    require("matplotlib", extra="plot", purpose="plotting")


def new_figure(width: float = 6.4, height: float = 4.2) -> "Figure":
    """A figure that belongs to no window and leaves pyplot's state alone."""
    check_plotting()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def new_axes(
    rows: int = 1, columns: int = 1, *, width: float = 5.4, height: float = 4.0, **shared: Any
) -> Any:
    """Axes on a new pyplot figure, as `pyplot.subplots` gives them; sizes are for each."""
    check_plotting()
    from matplotlib import pyplot

    size = (width * columns, height * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **shared)[1]


def given_axes(axes: Any, ax: Any, *shape: int, **options: Any) -> Any:
    """The axes that a `plot` method got as `axes` or as `ax`, or else `new_axes` of `shape`."""
    axes = axes if ax is None else ax
    return new_axes(*shape, **options) if axes is None else axes


def label(text: object) -> str:
    """Users' text as a label: never read as mathematics, and never hidden from a legend."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def scheme_colour(scheme: str) -> str:
    """A scheme's colour, which is the same in every plot."""
    return COLOURS[("baseline", "flas", "flas-tuned", "tuned").index(scheme)]
