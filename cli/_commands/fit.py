"""`xbarmc fit`"""

import argparse
from pathlib import Path

from xbarmc.simulator import noise
from xbarmc.simulator._base import new_figure, printable
from xbarmc.simulator._io import to_data
from xbarmc.simulator._model import SHAPES
from xbarmc.simulator._readers import ANSWERS, read_measurements, split_spec
from xbarmc.validation._studies import fit_noise

from .._arguments import add_output_options, count
from .._output import check_outputs, print_json, save_figure, say, write_csv

_TABLE_OPTIONS = {
    "header": "whether a first row of numbers is a header",
    "labels": "whether a first column of numbers labels the rows",
    "decimal": "the decimal mark",
}
_COLUMN_OPTIONS = {
    "target": ("COLUMN", "the column of targets, by name or by its number from 1"),
    "measured": ("COLUMN", "the column of measurements"),
    "unit": ("UNIT", "of columns that state none, as in kohm; or of both, as in uS,nA"),
    "read_voltage": ("V", "the voltage at which currents were read"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 done; 2 bad input."
    add = parser.add_argument
    add(
        "measurements",
        metavar="MEASUREMENTS",
        help="target and measured conductance, resistance or current, with a header such as: "
        "target (uS), measured (uS); or one column for each target, headed as in: 10 uS, 20 uS; "
        "or a summary, as in: target (uS), mean (uS), std (uS)",
    )
    add("--shape", choices=SHAPES, default="gaussian", help="the noise's shape (default: gaussian)")
    add(
        "--knots",
        type=count(2),
        metavar="N",
        help="the table's rows (default: one for each repeated target, or as the data allow)",
    )
    add = parser.add_argument_group("columns, where the file leaves them open").add_argument
    for option, (metavar, text) in _COLUMN_OPTIONS.items():
        add(f"--{option.replace('_', '-')}", metavar=metavar, help=text)
    add = parser.add_argument_group("tables that can be read in two ways").add_argument
    for option, text in _TABLE_OPTIONS.items():
        add(f"--{option}", choices=ANSWERS[option], help=text)
    add = add_output_options(parser, plot="the fit", csv="the table, in siemens").add_argument
    add("--save", metavar="FILE", help="write the model, for --noise FILE")


def run(args: argparse.Namespace) -> int:
    answers = {key: ANSWERS[key][text] for key in _TABLE_OPTIONS if (text := getattr(args, key))}
    answers |= {key: getattr(args, key) for key in _COLUMN_OPTIONS}
    found = read_measurements(args.measurements, **answers)
    source = split_spec(args.measurements)[0]
    check_outputs(args, [source], args.save)
    fit = fit_noise(
        found.targets, found.measured, knots=args.knots, sigma=found.sigma, counts=found.counts
    )
    law = SHAPES[args.shape](fit.table, name=f"the fit to {Path(source).name}")
    if args.json:
        result = fit.to_dict() | {"columns": found.columns, "noise": to_data(law)}
        print_json(args, result, measurements=args.measurements, shape=args.shape, knots=args.knots)
    else:
        print(f"{printable(args.measurements)}: {found}\n\n{fit}")
    if args.save is None:
        say("add --save FILE to keep this model for --noise FILE")
    else:
        noise.save(law, args.save)
        say(f"wrote the model; use it with --noise {args.save}")
    if args.csv is not None:
        write_csv(args.csv, fit.records())
    if args.plot is not None:
        figure = new_figure(10, 4)
        fit.plot(figure.subplots(1, 2))
        save_figure(figure, args.plot)
    return 0
