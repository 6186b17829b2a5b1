"""`xbarmc paper`"""

import argparse
from pathlib import Path

from xbarmc.simulator._base import check_plotting, new_figure
from xbarmc.validation._studies import Reproduction, reproduce_paper

from .._arguments import add_output_options, add_run_options, count
from .._output import EXIT_STATUS, check_destinations, print_json, save_figure, say, write_csv

_FIGURES = ("paper-tradeoff.png", "paper-r-tia.png")
_TABLES = ("paper-claims.csv", "paper-tradeoff.csv", "paper-r-tia.csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser, trials="as many as each verdict needs").add_argument(
        "--draws",
        type=count(),
        default=100,
        metavar="N",
        help="how many random examples each claim is tested on (default: 100)",
    )
    add_output_options(parser).add_argument(
        "--out",
        metavar="DIR",
        help="write both figures, their data and the claims into this folder",
    )


def run(args: argparse.Namespace) -> int:
    folder = None if args.out is None else Path(args.out).expanduser()
    if folder is not None:
        check_plotting()
        folder.mkdir(parents=True, exist_ok=True)
        check_destinations(folder / name for name in (*_FIGURES, *_TABLES))
    result = reproduce_paper(
        draws=args.draws, trials=args.trials, seed=args.seed, threads=args.threads
    )
    if args.json:
        print_json(args, result.to_dict(), draws=result.draws)
    else:
        print(result)
    if folder is not None:
        _write(folder, result)
    return EXIT_STATUS[result.verdict]


def _write(folder: Path, result: Reproduction) -> None:
    curves = [
        {"decay": decay, **row} for decay, curve in result.frontiers.items() for row in curve.rows()
    ]
    for name, rows in zip(_TABLES, (result.records(), curves, result.sweep.rows()), strict=True):
        write_csv(folder / name, rows)
    for name, plot in zip(_FIGURES, (result.plot, result.sweep.plot), strict=True):
        figure = new_figure(10, 3.8)
        plot(figure.subplots(1, 2))
        save_figure(figure, folder / name)
    say(f"wrote {', '.join((*_FIGURES, *_TABLES))} in {folder}")
