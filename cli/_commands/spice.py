"""`xbarmc spice`"""

import argparse
import shlex
import sys
from dataclasses import asdict

from ...simulator import InputError, save_netlist
from ...simulator._netlist import OperatingPoint, sample_netlist
from ...simulator._serial import to_data
from ...validation._text import design_name, printable, quantity, table
from .._design_options import add_design_options, design_from
from .._hardware_options import add_hardware_options, hardware_paths
from .._output import check_outputs, print_json
from .._problem import add_problem_arguments
from .._run_options import add_output_options, count

_TERMS = ("total", "memristor", "tia", "wire")
_OUTPUTS_SHOWN = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 done; 2 bad input."
    add_problem_arguments(parser)
    add_design_options(parser)
    add_hardware_options(parser)
    add = parser.add_argument_group("chip").add_argument
    add("--seed", type=count(0), default=0, metavar="N", help="which chip (default: 0)")
    add(
        "--row",
        type=count(0),
        default=0,
        metavar="N",
        help="the vector of a batch that drives the chip (default: 0, the first)",
    )
    add_output_options(parser).add_argument(
        "--save",
        metavar="FILE",
        help="write the netlist here, and print xbarmc's own solution of it (default: print the "
        "netlist)",
    )


def run(args: argparse.Namespace) -> int:
    if args.json and args.save is None:
        raise InputError("--json and the netlist cannot share standard output; add --save FILE")
    design, problem = design_from(args)
    check_outputs(args, [*problem.paths, *hardware_paths(args), args.design], args.save)
    if args.save is None:
        lines = sample_netlist(design, problem.inputs, seed=args.seed, row=args.row)[1]
        sys.stdout.writelines(lines)
        return 0
    point = save_netlist(design, problem.inputs, args.save, seed=args.seed, row=args.row)
    if args.json:
        result = {"netlist": args.save, "outputs": point.outputs, "power": asdict(point.power)}
        settings = {"row": args.row, "hardware": to_data(design.hardware)}
        print_json(args, result, **problem.settings, **settings)
    else:
        print(printable(problem.label))
        print(f"{design_name(design)}: {design.devices:,} memristors, seed {args.seed}")
        print(f"\n{table(('', 'xbarmc'), _rows(point))}\n")
        print(f"to solve it with SPICE: ngspice -b {printable(shlex.quote(args.save))}")
    return 0


def _rows(point: OperatingPoint) -> list[tuple[str, str]]:
    """The solution, under the names that the netlist prints."""
    shown = enumerate(point.outputs[:_OUTPUTS_SHOWN].tolist())
    rows = [(f"v(out{k})", quantity(volts, "V", 7)) for k, volts in shown]
    if (more := len(point.outputs) - _OUTPUTS_SHOWN) > 0:
        rows.append((f"({more:,} more in --json)", ""))
    return rows + [(f"power_{t}", quantity(getattr(point.power, t), "W", 7)) for t in _TERMS]
