"""Results as strict JSON, as CSV that stays data in a spreadsheet, and as figures."""

import argparse
import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..simulator._atomic import atomic_write
from ..simulator._errors import InputError
from ..validation._figures import check_plotting
from ..validation._text import printable
from ._destinations import check_destinations

EXIT_STATUS = {"agrees": 0, "disagrees": 1, "inconclusive": 3}

_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps", "tif", "tiff", "webp")
_Path = str | os.PathLike[str]


def check_outputs(
    args: argparse.Namespace, inputs: Iterable[_Path | None], *others: _Path | None
) -> None:
    """Before any work: --plot, --csv and the `others` can be written, and are none of `inputs`."""
    plot = getattr(args, "plot", None)
    check_destinations([plot, getattr(args, "csv", None), *others], inputs)
    if plot is not None:
        _plot_format(plot)
        check_plotting()


def print_json(args: argparse.Namespace, result: Mapping[str, Any], **settings: Any) -> None:
    print(json_text(args, result, **settings))


def json_text(args: argparse.Namespace, result: Mapping[str, Any], **settings: Any) -> str:
    """`result` with the version, the seed, the arguments and the `settings` of the run."""
    from importlib.metadata import version

    heading = {
        "version": version("xbarmc"),
        "command": args.command,
        "arguments": args.arguments,
        "seed": getattr(args, "seed", None),
        "settings": settings,
    }
    return json.dumps(heading | dict(result), indent=2, allow_nan=False, default=_plain)


def write_csv(path: _Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in UTF-8, whole or not at all. None is empty, and a pair is "2,1"."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="", write_through=True)
        try:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)
        finally:
            text.detach()


def save_figure(figure: Any, path: _Path) -> None:
    """Write a matplotlib figure in the format of the path's ending, whole or not at all."""
    with atomic_write(path) as file:
        figure.savefig(file, format=_plot_format(path), dpi=150)


def _plot_format(path: _Path) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _PLOT_FORMATS:
        raise InputError(f"cannot tell the format of the plot {path}; end it in .png, .svg or .pdf")
    return ending


def _cell(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, tuple | list):
        value = ",".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)
