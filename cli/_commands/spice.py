"""`xbarmc spice`"""

import argparse
import shlex
import sys

from xbarmc.simulator._base import InputError, legible, printable
from xbarmc.simulator._io import sample_netlist, save_netlist, to_data
from xbarmc.simulator._model import design_lines, design_name

from .._arguments import add_output_options, count
from .._hardware import add_hardware_options, hardware_paths
from .._output import check_outputs, print_json
from .._problem import add_design_options, add_problem_arguments, design_from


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
        result = {"netlist": args.save, **point.to_dict()}
        settings = {"row": args.row, "hardware": to_data(design.hardware)}
        print_json(args, result, **problem.settings, **settings)
    else:
        print(printable(problem.label))
        print(f"{design_name(design)}: {design.devices:,} memristors, seed {args.seed}")
        print(*map(legible, design_lines(design)), sep="\n")
        print(f"\n{point}\n")
        print(f"to solve it with SPICE: ngspice -b {printable(shlex.quote(args.save))}")
    return 0
