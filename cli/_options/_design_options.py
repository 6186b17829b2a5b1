"""The options that choose a design: a scheme on the problem's matrix, or a saved one."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xbarmc.analytic._optimizer import ALL, CATALOGUE, fixed_design
from xbarmc.simulator._base import InputError
from xbarmc.simulator._io import load_design
from xbarmc.simulator._model import Design

from ._hardware_options import hardware_from, hardware_settings
from ._operands import PROBLEM_SETTINGS, Operands, load_problem, problem_from
from ._run_options import amount, checked, count, parse_replicas


def add_design_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("design").add_argument
    add("--rank", type=count(), metavar="K", help="use FLAS of this rank (default: the baseline)")
    add(
        "--replicas",
        type=checked(parse_replicas),
        metavar="TL,TR",
        help="the copies of each FLAS stage (default: 1,1)",
    )
    add(
        "--g-upper",
        type=amount("S"),
        metavar="G",
        help="the conductance of each column's largest weight (default: g_max)",
    )
    add(
        "--design",
        metavar="FILE",
        help="a design from xbarmc optimize --save; MATRIX may then be left out, INPUTS gets the "
        "scale that the design was made with, and hardware options change the saved hardware",
    )


def add_scheme_option(add: Callable[..., object], default: Sequence[str]) -> None:
    text = f"may be repeated (default: {', '.join(default)})"
    add("--scheme", action="append", choices=[*CATALOGUE, ALL], help=text)


def add_compensation_option(add: Callable[..., object]) -> None:
    text = "program the weights as they are, without allowing for wires or the devices' bias"
    add("--no-compensation", dest="compensate", action="store_false", help=text)


def design_from(args: argparse.Namespace) -> tuple[Design, Operands]:
    """The design that the options describe, and the problem that it runs on."""
    if args.design is not None:
        return _saved_design(args)
    if args.rank is None and args.replicas is not None:
        raise InputError("--replicas belongs to FLAS; add --rank")
    hardware, problem = hardware_from(args), problem_from(args)
    design = fixed_design(problem.matrix, hardware, args.rank, args.replicas, g_upper=args.g_upper)
    return design, problem


def _saved_design(args: argparse.Namespace) -> tuple[Design, Operands]:
    if (args.rank, args.replicas, args.g_upper) != (None, None, None):
        raise InputError("--design fixes the rank, replicas and scales; leave those options out")
    design = load_design(args.design)
    if hardware_settings(args):
        try:
            design = replace(design, hardware=hardware_from(args, design.hardware))
        except InputError as error:
            raise InputError(
                f"{error}\n{args.design} keeps its own conductance range and scales; for other "
                "devices, run xbarmc optimize again with these options"
            ) from error
    settings = {key: getattr(args, key) for key in PROBLEM_SETTINGS}
    if args.inputs is None and (args.matrix is None) != (args.random_inputs is None):
        settings |= {"matrix": None, "inputs": args.matrix}
        known = args.design, design.matrix
        return design, load_problem(settings, known=known, input_scale=design.input_scale)
    problem = load_problem(settings, input_scale=design.input_scale)
    same = problem.matrix.shape == design.matrix.shape and np.allclose(
        problem.matrix, design.matrix, rtol=0, atol=1e-12 * np.abs(design.matrix).max()
    )
    if not same:
        raise InputError(
            f"{args.design} was made for another matrix than {problem.label}; give the design's "
            "own matrix and inputs, or its inputs alone"
        )
    return design, problem
