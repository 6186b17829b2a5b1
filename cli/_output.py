"""All that a command writes: messages on standard error, and results as text, JSON, CSV or plots.

Errors are short, and never a traceback. Output paths are checked before the work starts, so that a
long run is not lost at its end.
"""

import argparse
import csv
import io
import json
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xbarmc.simulator._base import (
    InputError,
    MissingExtraError,
    SimulationError,
    Spelling,
    XbarmcWarning,
    atomic_write,
    check_plotting,
    is_stream,
    new_figure,
    printable,
)
from xbarmc.simulator._io import conductance_suffix, to_data
from xbarmc.simulator._model import Hardware
from xbarmc.simulator._readers import split_spec

from ._arguments import AddOption, given, section
from ._hardware import noise_files

BAD_INPUT = 2
INTERNAL_ERROR = 70
EXIT_STATUS = {"agrees": 0, "met": 0, "disagrees": 1, "missed": 1, "inconclusive": 3}
"""For each verdict on a theory, and each outcome of checking a limit."""

_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps", "tif", "tiff", "webp")


def say(text: object) -> None:
    """Print to standard error. The text may hold the user's own, so it is made harmless."""
    lines = (printable(line).strip() for line in str(text).split("\n"))
    print("xbarmc: " + "\n  ".join(lines), file=sys.stderr)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Print what the library has to say, and turn its errors into `SystemExit`."""
    logger, handler, seen = logging.getLogger("xbarmc"), _Notices(), set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    level, Spelling.flags = logger.level, True
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", XbarmcWarning)
            warnings.showwarning = show
            yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("XBARMC_TRACEBACK"):
            raise
        raise SystemExit(_explain(error)) from error
    finally:
        Spelling.flags = False
        logger.removeHandler(handler)
        logger.setLevel(level)


def _explain(error: Exception) -> int:
    if isinstance(error, InputError | MissingExtraError | SimulationError | OSError):
        say(f"error: {error}")
        return BAD_INPUT
    if isinstance(error, MemoryError):
        say("error: out of memory; use a smaller matrix or batch, or fewer threads")
        return BAD_INPUT
    # Python's own status for a crash is 1, which a script would read as "disagrees".
    say(
        f"internal error, please report it: {type(error).__name__}: {error} "
        "(set XBARMC_TRACEBACK=1 to see where)"
    )
    return INTERNAL_ERROR


_Path = str | os.PathLike[str]
_Paths = Iterable[_Path | None]


def check_destinations(paths: _Paths, inputs: _Paths = ()) -> None:
    """Refuse an output that cannot be written, is one of `inputs`, or is named twice.

    None, an option that was not given, is skipped in both lists.
    """
    taken = [(Path(path).expanduser(), "is also an input") for path in inputs if path is not None]
    for name in (os.fspath(path) for path in paths if path is not None):
        try:
            path = Path(name).expanduser()
            if is_stream(path):
                continue
            clashes = (role for other, role in taken if _same(path, other))
            if clash := next(clashes, None):
                raise InputError(f"the output {name} {clash}; choose another name")
            if obstacle := _obstacle(name, Path(os.path.realpath(path))):
                raise InputError(f"cannot write {name or 'to an empty name'}: {obstacle}")
        except OSError as error:
            raise InputError(
                f"cannot write {name}: {error.strerror or error}; choose another place"
            ) from error
        taken.append((path, "is named twice"))


def _same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _obstacle(name: str, target: Path) -> str | None:
    if target.is_dir() or name.endswith(("/", os.sep)):
        return "it is a folder; add a file name"
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}; create it first"
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only; choose another name"
    # Permission bits miss read-only mounts and access lists, so try it.
    with tempfile.TemporaryFile(dir=target.parent):
        return None


def add_output_options(
    parser: argparse.ArgumentParser, *, plot: str | None = None, csv: str | None = None
) -> AddOption:
    """Add the section with --json, and with --plot and --csv if there are words for them."""
    add = section(parser, "output")
    add("--json", "print one JSON object, in SI units")
    if plot is not None:
        add("--plot FILE", f"draw {plot} (.png, .svg or .pdf)")
    if csv is not None:
        add("--csv FILE", f"write {csv}")
    return add


def add_design_outputs(add: AddOption, design: str) -> None:
    """Add --save and --conductances. `design` words what is saved."""
    add("--save FILE", f"write {design}")
    add("--conductances FILE", "write its target conductances (.csv or .npz)")


def check_outputs(args: argparse.Namespace, *specs: _Path | None) -> None:
    """Check, before any work, that each output can be written and would overwrite no input.

    The inputs are the `specs`, each a FILE or FILE:KEY, and the files of --design and --noise.
    """
    outputs = given(args, ("plot", "csv", "save", "conductances", "records", "store"))
    inputs = [split_spec(spec)[0] for spec in specs if spec]
    if "conductances" in outputs:
        conductance_suffix(args.conductances)
    check_destinations(
        outputs.values(), [*inputs, getattr(args, "design", None), *noise_files(args)]
    )
    if "plot" in outputs:
        _plot_format(args.plot)
        check_plotting()


def print_result(
    args: argparse.Namespace, data: Mapping[str, Any], text: str, **settings: Any
) -> None:
    """Print `text`, or with --json the `data` and the `settings` of the run."""
    print(json_text(args, data, **settings) if args.json else text)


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


def write_csv(path: _Path | None, records: Iterable[Mapping[str, object]]) -> None:
    """Write a table in UTF-8, if there is a `path`. A None is an empty cell, and a pair "2,1"."""
    if path is None:
        return
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="", write_through=True)
        try:
            writer = csv.writer(text, lineterminator="\n")
            for index, record in enumerate(records):
                if not index:
                    writer.writerow(map(_cell, record))
                writer.writerow(map(_cell, record.values()))
        finally:
            text.detach()


def write_plot(
    path: _Path | None,
    draw: Callable[[Any], object],
    size: tuple[float, float],
    *grid: int,
    **options: Any,
) -> None:
    """Call `draw` on new axes and save the figure, if there is a `path`.

    `size` is in inches. `grid` and `options` go to matplotlib's `subplots`.
    """
    if path is not None:
        figure = new_figure(*size)
        draw(figure.subplots(*grid, **options))
        with atomic_write(path) as file:
            figure.savefig(file, format=_plot_format(path), dpi=150)


def write_design(
    args: argparse.Namespace, design: Any, outcome: str, *writers: Callable[[Any, str], None]
) -> None:
    """Write --save and --conductances with their two `writers`, unless the design is None."""
    doubt = "" if outcome == "met" else ", which is not confirmed to meet the limit,"
    for path, write in zip((args.save, args.conductances), writers, strict=True):
        if path is not None and design is None:
            say(f"no design is feasible, so {path} was not written")
        elif path is not None:
            write(design, path)
            say(f"wrote the {design.scheme} design{doubt} to {path}")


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
    """What JSON holds in place of hardware, an array or a path."""
    if isinstance(value, Hardware):
        return to_data(value)
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)
