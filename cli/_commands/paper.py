"""`xbarmc paper`"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...validation import Reproduction, reproduce_paper
from ...validation._figures import check_plotting, new_figure
from .._destinations import check_destinations
from .._messages import say
from .._output import EXIT_STATUS, print_json, save_figure, write_csv
from .._run_options import add_output_options, add_run_options, count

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
    claims = [asdict(finding) for finding in result.findings]
    if args.json:
        designs = [
            {"decay": decay, "nmse_limit": limit, **report.to_dict()}
            for decay, limit, report in result.reports
        ]
        entries = {"claims": claims, "typical_seed": result.typical_seed, "designs": designs}
        print_json(args, {"verdict": result.verdict, **entries}, draws=result.draws)
    else:
        print(result)
    if folder is not None:
        _write(folder, result, claims)
    return EXIT_STATUS[result.verdict]


def _write(folder: Path, result: Reproduction, claims: list[dict[str, Any]]) -> None:
    curves = [
        {"decay": decay, **row} for decay, curve in result.frontiers.items() for row in curve.rows()
    ]
    for name, rows in zip(_TABLES, (claims, curves, result.sweep.rows()), strict=True):
        write_csv(folder / name, list(rows[0]), [list(row.values()) for row in rows])
    for name, plot in zip(_FIGURES, (result.plot, result.sweep.plot), strict=True):
        figure = new_figure(10, 3.8)
        plot(figure.subplots(1, 2))
        save_figure(figure, folder / name)
    say(f"wrote {', '.join((*_FIGURES, *_TABLES))} in {folder}")
