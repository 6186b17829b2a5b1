"""`xbarmc compare`"""

import argparse

from xbarmc.analytic._optimizer import PAPER_SCHEMES
from xbarmc.simulator import noise
from xbarmc.simulator._base import new_figure, printable
from xbarmc.simulator._io import to_data
from xbarmc.validation._studies import DEFAULT_NMSE, compare

from .._arguments import add_output_options, add_run_options, amount, checked, count, parse_replicas
from .._hardware import (
    NOISE_HELP,
    add_hardware_options,
    hardware_settings,
    noise_file,
    parse_models,
)
from .._output import check_outputs, print_json, save_figure, write_csv
from .._problem import (
    add_compensation_option,
    add_problem_arguments,
    add_scheme_option,
    problem_from,
)

_PAPER = "paper"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit status: 0 done; 1 an exact theory disagrees, or no design is feasible; 2 bad input."
    )
    add_problem_arguments(parser)
    add = parser.add_argument_group("models and designs").add_argument
    add(
        "--noise",
        dest="models",
        action="append",
        metavar="MODEL",
        help=f"repeat it for each model: {NOISE_HELP}; or {_PAPER} (default: the paper's noise "
        "and every preset)",
    )
    add(
        "--nmse",
        type=amount(),
        default=DEFAULT_NMSE,
        metavar="X",
        help="the tolerance that designs are optimised for and yields counted at "
        "(default: %(default)s)",
    )
    add_scheme_option(add, PAPER_SCHEMES)
    add_compensation_option(add)
    add("--rank", type=count(), metavar="K", help="do not optimise: full range, and this FLAS rank")
    add(
        "--replicas",
        type=checked(parse_replicas),
        metavar="TL,TR",
        help="with --rank (default: 1,1)",
    )
    add_hardware_options(parser, without={"noise"})
    add_run_options(parser, trials="as many as each verdict needs")
    add_output_options(
        parser, plot="NMSE, power and the paper's error", csv="the table, in SI units"
    )


def run(args: argparse.Namespace) -> int:
    shared, names = hardware_settings(args), args.models or (_PAPER, *noise.PRESETS)
    each = {name: shared if name == _PAPER else shared | {"noise": name} for name in names}
    models, problem = parse_models(each, named=bool(args.models)), problem_from(args)
    check_outputs(args, [*problem.paths, *(noise_file(name) for name in models if name != _PAPER)])
    options = ("nmse", "rank", "replicas", "compensate", "trials", "seed", "threads")
    settings = {key: getattr(args, key) for key in options}
    schemes = args.scheme or PAPER_SCHEMES
    result = compare(problem.matrix, problem.inputs, models, schemes=schemes, **settings)
    if args.json:
        chips = {name: to_data(hardware) for name, hardware in models.items()}
        print_json(args, result.to_dict(), **problem.settings, **settings, models=chips)
    else:
        print(f"{printable(problem.label)}: {result}")
    if args.csv is not None:
        write_csv(args.csv, result.records())
    if args.plot is not None:
        figure = new_figure(11, 1.6 + 0.45 * len(models))
        result.plot(figure.subplots(1, 3, sharey=True))
        save_figure(figure, args.plot)
    feasible = any(row["feasible"] for row in result.rows)
    return 0 if feasible and result.verdict != "disagrees" else 1
