"""`xbarmc optimize`"""

import argparse
from dataclasses import replace

from xbarmc.analytic._optimizer import FIGURES, SCHEMES, check_nmse, check_schemes, optimizers_for
from xbarmc.simulator._base import InputError, new_figure, printable, warn
from xbarmc.simulator._io import conductance_suffix, save_conductances, save_design, to_data
from xbarmc.simulator._readers import read_matrix, split_spec
from xbarmc.validation._studies import compare_schemes
from xbarmc.validation._verdict import AssessedOptimum

from .._arguments import add_output_options, add_run_options, amount
from .._hardware import add_hardware_options, hardware_from, hardware_paths
from .._output import check_outputs, print_json, save_figure, say
from .._problem import (
    add_compensation_option,
    add_problem_arguments,
    add_scheme_option,
    problem_from,
)

_STATUS = {"met": 0, "inconclusive": 3, "missed": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    group = parser.add_argument_group("goal")
    add = group.add_argument
    add("--nmse", type=amount(), metavar="X", help="find the least power within this NMSE")
    add("--power", type=amount("W"), metavar="P", help="or find the least NMSE within this power")
    add(
        "--minimize",
        choices=list(FIGURES),
        default="power",
        help="within --nmse; energy needs --read-time, and also chooses the converters that you "
        "do not state (default: power)",
    )
    add_scheme_option(add, SCHEMES)
    add_compensation_option(add)
    add("--factors", nargs=2, metavar=("L", "R"), help="your own factors, in place of the SVD's")
    add("--held-out", metavar="FILE", help="further inputs, to score each design on")
    add_hardware_options(parser)
    simulation = add_run_options(parser, trials="as many as the check needs")
    simulation.add_argument(
        "--simulate",
        action="store_true",
        help="check each design by simulation; implied by --trials, and where no theory is exact",
    )
    add = add_output_options(parser, plot="each scheme's energy, with --read-time").add_argument
    add("--save", metavar="FILE", help="write the best design, for validate --design")
    add("--conductances", metavar="FILE", help="write its target conductances (.csv or .npz)")


def run(args: argparse.Namespace) -> int:
    schemes = check_schemes(args.scheme or SCHEMES)
    _check_goal(args, schemes)
    hardware, problem = hardware_from(args), problem_from(args)
    if args.plot is not None and hardware.read_time is None:
        raise InputError("--plot draws the energies; add --read-time, such as 100ns")
    others = [split_spec(spec)[0] for spec in (args.held_out, *(args.factors or ())) if spec]
    sources = [*problem.paths, *hardware_paths(args), *others]
    check_outputs(args, sources, args.save, args.conductances)
    held_out = None if args.held_out is None else problem.further_inputs(args.held_out)
    factors = args.factors and (read_matrix(args.factors[0]), read_matrix(args.factors[1]))
    choices = {"factors": factors, "held_out": held_out, "compensate": args.compensate}
    optimizers = optimizers_for(
        problem.matrix, problem.inputs, hardware, schemes, minimize=args.minimize, **choices
    )
    options = {
        key: getattr(args, key)
        for key in ("nmse", "power", "minimize", "trials", "seed", "threads")
    }
    result = compare_schemes(
        optimizers, simulate=args.simulate or args.trials is not None, **options
    )
    if args.json:
        print_json(args, result.to_dict(), **problem.settings, hardware=to_data(hardware))
    else:
        print(f"{printable(problem.label)}: {result}")
        if not args.scheme:
            print("\n--scheme all also tries tuned, which often saves the most on real inputs")
    if args.plot is not None:
        figure = new_figure(7, 1.4 + 0.5 * len(schemes))
        result.plot(figure.subplots())
        save_figure(figure, args.plot)
    _write(winner := result.winner, problem.scale, args)
    return 1 if winner is None else _STATUS[winner.outcome]


def _check_goal(args: argparse.Namespace, schemes: list[str]) -> None:
    if (args.nmse is None) == (args.power is None):
        raise InputError("give one limit: --nmse, such as 0.06, or --power, such as 50uW")
    if args.nmse is not None:
        check_nmse(args.nmse)
    elif args.power >= 1:
        warn(f"--power {args.power:g} is in watts; if you meant µW, write {args.power:g}uW")
    if args.factors and schemes == ["baseline"]:
        raise InputError("the baseline has no factors; leave --factors out, or add --scheme flas")
    if args.conductances is not None:
        conductance_suffix(args.conductances)


def _write(winner: AssessedOptimum | None, input_scale: float, args: argparse.Namespace) -> None:
    for path, write in ((args.save, save_design), (args.conductances, save_conductances)):
        if path is None:
            continue
        if winner is None or winner.optimum.design is None:
            say(f"no scheme is feasible, so {path} was not written")
            continue
        write(replace(winner.optimum.design, input_scale=input_scale), path)
        doubt = "" if winner.outcome == "met" else ", which is not confirmed to meet the limit,"
        say(f"wrote the {winner.optimum.scheme} design{doubt} to {path}")
