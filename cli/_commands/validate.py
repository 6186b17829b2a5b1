"""`xbarmc validate`"""

import argparse
import warnings
from typing import Any

from xbarmc.analytic._theory import THEORIES
from xbarmc.simulator._base import OverdriveWarning, new_figure, percent, printable
from xbarmc.simulator._io import to_data
from xbarmc.simulator._model import check_yield_limit, flas
from xbarmc.validation._verdict import (
    DEFAULT_FALSE_ALARM,
    DEFAULT_TOLERANCE,
    Report,
    check_rates,
    overall,
    validate,
)

from .._arguments import add_output_options, add_run_options, amount
from .._hardware import add_hardware_options, hardware_paths
from .._output import EXIT_STATUS, check_outputs, print_json, save_figure
from .._problem import add_design_options, add_problem_arguments, design_from

_EXAMPLE_RANK, _EXAMPLE_REPLICAS = 8, (2, 1)
"""The FLAS shown on the paper's example. It uses the device budget exactly."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add_design_options(parser)
    add_hardware_options(parser)
    add_run_options(parser, trials="as many as the verdict needs")
    add = parser.add_argument_group("verdict").add_argument
    add(
        "--theory",
        choices=THEORIES,
        default="auto",
        help="auto: the theory of the devices, wires and converters (default); paper: the paper's "
        "formulas, whatever the hardware; ideal-circuit: the devices without wires and converters",
    )
    add(
        "--tolerance",
        type=amount(),
        default=DEFAULT_TOLERANCE,
        metavar="X",
        help='the relative error that "agrees" excludes (default: %(default)s)',
    )
    add(
        "--false-alarm",
        type=amount(),
        default=DEFAULT_FALSE_ALARM,
        metavar="P",
        help='the greatest chance that a right theory "disagrees" (default: %(default)s)',
    )
    add(
        "--yield-nmse",
        "--nmse",
        dest="nmse",
        type=amount(),
        metavar="X",
        help="also give the yield: the share of chips within this NMSE",
    )
    add(
        "--whole-batch",
        action="store_true",
        help="run every row on every trial, as --yield-nmse does, even where a few combinations "
        "of the rows would give the verdict much sooner",
    )
    add_output_options(parser, plot="the convergence, the spread of the error and any energy")


def run(args: argparse.Namespace) -> int:
    check_rates(args.false_alarm, args.tolerance)
    design, problem = design_from(args)
    check_outputs(args, [*problem.paths, *hardware_paths(args), args.design])
    if args.nmse is not None:
        check_yield_limit(args.nmse, design.matrix, problem.inputs)
    designs = [design]
    if problem.is_example and args.rank is None and args.design is None:
        shape: dict[str, Any] = {"rank": _EXAMPLE_RANK, "replicas": _EXAMPLE_REPLICAS}
        designs.append(flas(design.matrix, design.hardware, g_upper=args.g_upper, **shape))
        if design.hardware.v_max is None:
            # This design is ours to show, not a slip of the user's, and its report has the voltage.
            warnings.simplefilter("ignore", OverdriveWarning)
    reports = [
        validate(
            design,
            problem.inputs,
            trials=args.trials,
            seed=args.seed,
            threads=args.threads,
            theory=args.theory,
            tolerance=args.tolerance,
            false_alarm=args.false_alarm / len(designs),
            whole_batch=args.whole_batch or args.nmse is not None,
        )
        for design in designs
    ]
    verdict = overall(report.verdict for report in reports)
    if args.json:
        entries = [_entry(report, args.nmse) for report in reports]
        result = entries[0] | {
            "verdict": verdict,
            "false_alarm": args.false_alarm,
            "designs": entries,
        }
        print_json(args, result, **problem.settings, hardware=to_data(design.hardware))
    else:
        print(printable(problem.label), *(_text(item, args.nmse) for item in reports), sep="\n\n")
        if len(reports) > 1:
            print(f"\noverall verdict: {verdict} (false-alarm rate {args.false_alarm:g})")
    if args.plot is not None:
        columns = 2 if design.hardware.read_time is None else 3
        figure = new_figure(5 * columns, 3.6 * len(reports))
        rows = figure.subplots(len(reports), columns, squeeze=False)
        for report, axes in zip(reports, rows, strict=True):
            report.plot(axes[:2])
            if (energy := report.energy) is not None:
                energy.plot(axes[2])
        save_figure(figure, args.plot)
    return EXIT_STATUS[verdict]


def _entry(report: Report, nmse: float | None) -> dict[str, Any]:
    if nmse is None:
        return report.to_dict()
    return report.to_dict() | {"yield": report.run.chips.yield_at(nmse=nmse)._asdict()}


def _text(report: Report, nmse: float | None) -> str:
    if nmse is None:
        return str(report)
    value, low, high = map(percent, report.run.chips.yield_at(nmse=nmse))
    return f"{report}\nyield at NMSE {nmse:g}: {value} (95% interval {low} to {high})"
