"""`xbarmc frontier`"""

import argparse
from typing import Any

import numpy as np

from xbarmc.analytic._optimizer import SCHEMES
from xbarmc.simulator._base import InputError, integer, new_figure, parse_quantity, printable
from xbarmc.simulator._io import to_data
from xbarmc.validation._studies import MOST_POINTS, Frontier, TiaSweep, frontier, tia_sweep

from .._arguments import add_output_options, add_run_options, parse_count, parts
from .._hardware import add_hardware_options, hardware_from, hardware_paths
from .._output import check_outputs, print_json, save_figure, write_csv
from .._problem import (
    add_compensation_option,
    add_problem_arguments,
    add_scheme_option,
    problem_from,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 done; 1 no point is feasible; 2 bad input."
    add_problem_arguments(parser)
    add = parser.add_argument_group("curves").add_argument
    add(
        "--nmse",
        metavar="LIMITS",
        help="a list, 0.06,0.1, or LOW:HIGH[:COUNT] in equal ratios (default: 20 up to 0.3)",
    )
    add(
        "--sweep-r-tia",
        metavar="OHMS",
        help="plot against the TIAs' feedback resistance instead, as 1k:50k:10 or a list "
        "(--nmse is then 0.06,0.1 by default)",
    )
    add_scheme_option(add, SCHEMES)
    add_compensation_option(add)
    add_hardware_options(parser)
    add_run_options(parser, trials="as many as each point needs").add_argument(
        "--no-simulation", action="store_true", help="leave out the Monte Carlo points"
    )
    add_output_options(parser, plot="the curves", csv="a row for each point")


def run(args: argparse.Namespace) -> int:
    if args.no_simulation and args.trials is not None:
        raise InputError("--trials has no effect with --no-simulation; leave one out")
    if args.sweep_r_tia is not None and args.r_tia is not None:
        raise InputError("--sweep-r-tia replaces --r-tia; leave one out")
    options: dict[str, Any] = {key: getattr(args, key) for key in ("trials", "seed", "threads")}
    options |= {"schemes": args.scheme or SCHEMES, "compensate": args.compensate}
    if args.nmse is not None:
        options["nmse"] = _values(args.nmse, "", "--nmse")
    hardware, problem = hardware_from(args), problem_from(args)
    check_outputs(args, [*problem.paths, *hardware_paths(args)])
    given = problem.matrix, problem.inputs, hardware
    result: Frontier | TiaSweep
    if args.sweep_r_tia is None:
        result = frontier(*given, simulate_at=() if args.no_simulation else None, **options)
    else:
        ohms = _values(args.sweep_r_tia, "Ω", "--sweep-r-tia")
        result = tia_sweep(*given, r_tia=ohms, simulate=not args.no_simulation, **options)
    rows = result.records()
    if args.json:
        print_json(args, result.to_dict(), **problem.settings, hardware=to_data(hardware))
    else:
        print(printable(problem.label), result, sep="\n\n")
    if args.csv is not None:
        write_csv(args.csv, rows)
    if args.plot is not None:
        panels = 1 if isinstance(result, Frontier) else 2
        figure = new_figure(2.8 + 3.6 * panels)
        result.plot(figure.subplots(1, panels))
        save_figure(figure, args.plot)
    return 0 if any(row["feasible"] for row in rows) else 1


def _values(text: str, unit: str, name: str) -> list[float]:
    """A list with commas, or LOW:HIGH[:COUNT] in equal ratios."""
    form = "a list with commas, or LOW:HIGH[:COUNT] with 0 < LOW < HIGH"
    if ":" not in text:
        return [parse_quantity(item, unit, name) for item in parts(text, name, form, MOST_POINTS)]
    items = text.split(":")
    low, high = (parse_quantity(item, unit, name) for item in items[:2])
    if len(items) > 3 or not 0 < low < high:
        raise InputError(f"{name} must be {form}, not {text!r}")
    count = parse_count(items[2], f"the count of {name}") if items[2:] else 20
    count = integer(f"the count of {name}", count, at_least=2, at_most=MOST_POINTS)
    return [float(value) for value in np.geomspace(low, high, count)]
