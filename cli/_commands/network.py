"""`xbarmc network`"""

import argparse
from typing import Any

from xbarmc.analytic._network import NETWORK_SCHEMES
from xbarmc.simulator import noise
from xbarmc.simulator._base import InputError, new_figure, number, option, parse_quantity, printable
from xbarmc.simulator._io import conductance_suffix, to_data
from xbarmc.simulator._network import (
    DEFAULT_CHIPS,
    Examples,
    load_network,
    need_torch,
    read_examples,
    read_model,
    save_network,
    save_network_conductances,
    torch_threads,
)
from xbarmc.simulator._readers import split_spec
from xbarmc.validation._network import (
    NetworkReport,
    NetworkTable,
    Workload,
    compare_network,
    evaluate_network,
)

from .._arguments import add_output_options, add_run_options, amount, checked, parse_count, parts
from .._hardware import (
    NOISE_HELP,
    add_hardware_options,
    hardware_settings,
    noise_file,
    parse_hardware,
    parse_models,
)
from .._output import check_outputs, print_json, save_figure, say, write_csv

_STATUS = {None: 0, "met": 0, "missed": 1, "inconclusive": 3}
_PAPER = "paper"
_MAPPING = ("nmse", "scheme", "peak_voltage")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It needs the extra called network. Exit status: 0 done; 1 --nmse is out of reach or "
        "missed; 2 bad input; 3 --nmse is not confirmed."
    )
    add = parser.add_argument_group("network and test set").add_argument
    add(
        "model",
        metavar="MODEL",
        help="an ONNX file, or file.py:function that returns a PyTorch module",
    )
    add(
        "inputs",
        metavar="INPUTS",
        help="an array with the inputs along its first axis; FILE:KEY picks one",
    )
    add(
        "--labels",
        metavar="FILE",
        help="each input's class, from 0 (default: the digital network's own)",
    )
    add(
        "--input-scale",
        type=checked(_factor),
        default=1.0,
        metavar="X",
        help="a factor on the inputs, as 1/255",
    )
    add(
        "--calibration",
        metavar="N|FILE",
        help="so many of the first inputs, or other inputs, set the volts, converter ranges and "
        "scales (default: 300, or 60%% if that is fewer)",
    )
    add(
        "--digital",
        action="append",
        default=[],
        metavar="LAYER",
        help="keep a layer digital; repeat it, or use *",
    )
    add = parser.add_argument_group("design").add_argument
    add(
        "--nmse",
        type=amount(),
        metavar="X",
        help="find the least power within this NMSE of the outputs",
    )
    add(
        "--scheme",
        choices=NETWORK_SCHEMES,
        help="tuned centres the inputs and picks their signs (default: baseline)",
    )
    add(
        "--peak-voltage",
        type=amount("V"),
        metavar="V",
        help="each layer's greatest input (default: --v-max, or 0.2V)",
    )
    add(
        "--design",
        metavar="FILE",
        help="run a design from --save; hardware options change its hardware",
    )
    add = parser.add_argument_group("noise models and time").add_argument
    add(
        "--noise",
        dest="models",
        action="append",
        metavar="MODEL",
        help=f"{NOISE_HELP}; or {_PAPER} (default). Repeat it to compare models",
    )
    add("--compare", action="store_true", help="compare the paper's noise and every preset")
    add(
        "--times",
        type=checked(_times),
        metavar="T,T,...",
        help="compare times since programming, as 0,1h,1d,1y",
    )
    add_hardware_options(parser, without={"noise"})
    add = add_run_options(parser, trials=str(DEFAULT_CHIPS)).add_argument
    add(
        "--accuracy",
        type=amount(),
        metavar="X",
        help="count the yield here (default: one point below the digital accuracy)",
    )
    add = add_output_options(
        parser, plot="the accuracy", csv="a row for each layer, or for each model and time"
    ).add_argument
    add("--save", metavar="FILE", help="write the design, for --design")
    add("--conductances", metavar="FILE", help="write its target conductances (.csv or .npz)")


def run(args: argparse.Namespace) -> int:
    comparing = args.compare or args.times is not None or len(args.models or ()) > 1
    _check_options(args, comparing)
    need_torch()
    inputs = Examples.of(read_examples(args.inputs), args.input_scale)
    labels = None if args.labels is None else read_examples(args.labels, labels_of=len(inputs))
    calibration: Any = args.calibration
    if calibration is not None:
        calibration = (
            parse_count(calibration, "--calibration")
            if calibration.isdecimal()
            else read_examples(calibration)
        )
    mapping = {key: value for key in _MAPPING if (value := getattr(args, key)) is not None}
    mapping |= {
        "calibration": calibration,
        "digital": args.digital,
        "input_scale": args.input_scale,
    }
    options = {"trials": args.trials or DEFAULT_CHIPS, "seed": args.seed, "threads": args.threads}
    with torch_threads(args.threads):
        if comparing:
            return _compare(args, inputs, labels, mapping | options)
        settings = _settings(args, *args.models or ())
        hardware = None if args.design else parse_hardware(settings)
        model = read_model(args.model, inputs)
        if args.design is not None:
            network = Workload.of(
                model, inputs, labels, calibration,
                held_out=False, digital=args.digital, input_scale=args.input_scale,
            ).network  # fmt: skip
            model, mapping = load_network(args.design, network), {}
            if settings:
                model = model.on(parse_hardware(settings, base=model.hardware))
        report = evaluate_network(
            model, inputs, labels, hardware, accuracy=args.accuracy, **mapping, **options
        )
    _show(args, report, hardware=to_data(report.design.hardware))
    if args.plot is not None:
        figure = new_figure(10, max(3.6, 1 + 0.3 * len(report.run.layers)))
        report.plot(figure.subplots(1, 2))
        save_figure(figure, args.plot)
    for path, write in ((args.save, save_network), (args.conductances, save_network_conductances)):
        if path is not None and report.optimum is not None and not report.optimum.feasible:
            say(f"no design is feasible, so {path} was not written")
        elif path is not None:
            write(report.design, path)
            doubt = ", which is not confirmed to meet the limit," if _STATUS[report.outcome] else ""
            say(f"wrote the {report.design.scheme} design{doubt} to {path}")
    return _STATUS[report.outcome]


def _compare(
    args: argparse.Namespace, inputs: Examples, labels: Any, options: dict[str, Any]
) -> int:
    names = args.models or (_PAPER, *(noise.PRESETS if args.compare else ()))
    each = {name: _settings(args, name) for name in names}
    for settings in each.values() if args.times is not None else ():
        options["compensate_drift"] = settings.pop("compensate_drift", False)
    models = parse_models(each, named=bool(args.models))
    module = read_model(args.model, inputs)
    result = compare_network(module, inputs, labels, models, times=args.times or (), **options)
    _show(args, result, models={name: to_data(hardware) for name, hardware in models.items()})
    if args.plot is not None:
        figure = new_figure(8, 4.2)
        result.plot(figure.subplots())
        save_figure(figure, args.plot)
    return 0 if any(row["feasible"] for row in result.rows) else 1


def _show(args: argparse.Namespace, result: NetworkReport | NetworkTable, **chips: Any) -> None:
    if args.json:
        keys = (
            "model",
            "inputs",
            "labels",
            "input_scale",
            "calibration",
            "digital",
            "design",
            *_MAPPING,
        )
        print_json(args, result.to_dict(), **{key: getattr(args, key) for key in keys}, **chips)
    else:
        print(f"{printable(args.model)}: {result}")
    if args.csv is not None:
        write_csv(args.csv, result.records())


def _settings(args: argparse.Namespace, model: str = _PAPER) -> dict[str, Any]:
    return hardware_settings(args) | ({} if model == _PAPER else {"noise": model})


def _check_options(args: argparse.Namespace, comparing: bool) -> None:
    for key in ("design", "save", "conductances", "accuracy") if comparing else ():
        if getattr(args, key) is not None:
            raise InputError(f"--{key} is for one design, not for a comparison; leave it out")
    for key in _MAPPING if args.design is not None else ():
        if getattr(args, key) is not None:
            raise InputError(f"a saved design is finished; leave out {option(key)}, or --design")
    if args.design is not None and _PAPER in (args.models or ()):
        raise InputError(f"with --design, give --noise {_PAPER} as gaussian:0.707uS")
    if args.conductances is not None:
        conductance_suffix(args.conductances)
    specs = (args.model, args.inputs, args.labels, args.calibration)
    sources = [split_spec(spec)[0] for spec in specs if spec]
    laws = (noise_file(name) for name in args.models or () if name != _PAPER)
    check_outputs(args, [*sources, args.design, *laws], args.save, args.conductances)


def _factor(text: str) -> float:
    top, slash, bottom = text.partition("/")
    divisor = number("its divisor", parse_quantity(bottom, "", "it"), above=0) if slash else 1
    return number("it", parse_quantity(top, "", "it") / divisor, above=0)


def _times(text: str) -> list[float]:
    items = parts(text, "it", "a list of times, such as 0,1h,1d,1y", most=1000)
    return [parse_quantity(item, "s", "it") for item in items]
