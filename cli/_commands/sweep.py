"""`xbarmc sweep`"""

import argparse
import json
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from xbarmc.simulator._base import InputError, atomic_write, new_figure
from xbarmc.validation._sweep import Sweep, choose_axis, plotted, sweep

from .._arguments import add_output_options, count
from .._hardware import add_hardware_options, hardware_settings, noise_file
from .._output import BAD_INPUT, EXIT_STATUS, check_outputs, json_text, save_figure, say, write_csv
from .._study_file import read_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit status: 0 done, even if some points are inconclusive; 1 a point disagrees; "
        "2 bad input, or a point failed."
    )
    parser.add_argument("study", metavar="STUDY", help="a TOML file with a [grid] table")
    parser.add_argument(
        "--store",
        required=True,
        metavar="FILE",
        help="the SQLite file that keeps the work; run again to go on from it",
    )
    add = parser.add_argument_group("simulation").add_argument
    add("--trials", type=count(2), metavar="N", help="chips for each point (default: the study's)")
    add("--seed", type=count(0), metavar="N", help="the random seed (default: the study's)")
    add("--threads", type=count(), metavar="N", help="(default: all that this job may use)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler, not on local threads")
    add("--progress", action="store_const", const=True, help="show progress even off a terminal")
    add_hardware_options(parser)
    add = add_output_options(
        parser, plot="one quantity against one axis", csv="the table, with one row a point"
    ).add_argument
    add("--records", metavar="FILE", help="write the same table as a JSON array")
    add("--x", metavar="KEY", help="the axis of the plot (default: the longest)")
    add("--y", metavar="NAME", help=f"its quantity: {', '.join(plotted())} (default: mse)")


def run(args: argparse.Namespace) -> int:
    given = {key: getattr(args, key) for key in ("trials", "seed")}
    overrides = {key: value for key, value in given.items() if value is not None}
    study, paths, settings = read_study(args.study, overrides | _hardware(args))
    check_outputs(args, paths, args.records, args.store)
    axes = {"x": args.x and args.x.replace("-", "_"), "y": (args.y or "mse").replace("-", "_")}
    if args.plot is not None:
        choose_axis(study.grid, **axes)
    elif args.x or args.y:
        raise InputError("--x and --y have no effect without --plot; add it")
    result = sweep(
        study, store=args.store, threads=args.threads, client=args.scheduler, progress=args.progress
    )
    _write_tables(args, result)
    if args.plot is not None:
        figure = new_figure(8)
        result.plot(figure.subplots(), **axes)
        save_figure(figure, args.plot)
    if args.json:
        args.seed = study.seed
        _print_json(args, result, settings | {"trials": study.trials})
    else:
        print(result)
    if failed := result.counts.get("failed"):
        reason = next(row["error"] for row in result.rows if row["error"])
        say(f"error: {failed:,} of {len(study):,} points failed; the first reason: {reason}")
        return BAD_INPUT
    # The study fixes the trials, so a point that they leave open is a result like any other.
    return EXIT_STATUS["disagrees" if result.verdict == "disagrees" else "agrees"]


def _hardware(args: argparse.Namespace) -> dict[str, Any]:
    """A noise file on the command line is looked for from here, not from the study's folder."""
    path = noise_file(args.noise)
    return hardware_settings(args) | ({"noise": str(path.absolute())} if path else {})


def _write_tables(args: argparse.Namespace, result: Sweep) -> None:
    if args.csv is not None:
        write_csv(args.csv, result.records())
    if args.records is not None:
        with atomic_write(args.records) as file:
            file.writelines(line.encode() for line in _array(result.records(), ""))


def _print_json(args: argparse.Namespace, result: Sweep, settings: dict[str, Any]) -> None:
    """The rows are printed one at a time, so that they are never all in memory."""
    heading = json_text(args, result._heading(), **settings)
    print(heading.removesuffix("\n}") + ',\n  "rows": ', end="")
    sys.stdout.writelines(_array(result.rows, "  "))
    print("}")


def _array(items: Iterable[Any], indent: str) -> Iterator[str]:
    """A JSON array of one or more items, with one item a line."""
    for index, item in enumerate(items):
        yield f"{',' if index else '['}\n{indent}  {json.dumps(item, allow_nan=False)}"
    yield f"\n{indent}]\n"
