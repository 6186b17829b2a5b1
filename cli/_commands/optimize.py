"""`xbarmc optimize`"""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

from ...analytic._devices import FREE_POWER_NOTE
from ...analytic._optimizer import NARROW_NOTE, SCHEMES, Optimizer, Optimum, check_nmse
from ...simulator import InputError, save_conductances, save_design
from ...simulator._design import warn_of_overdrive
from ...simulator._errors import warn
from ...simulator._export import conductance_suffix
from ...simulator._serial import to_data
from ...validation import Confirmation, confirm
from ...validation._text import percent, printable, quantity, table
from .._files import read_matrix, split_spec
from .._hardware_options import add_hardware_options, hardware_from, hardware_paths
from .._messages import say
from .._output import check_outputs, print_json
from .._problem import Problem, add_problem_arguments, problem_from
from .._run_options import add_output_options, add_run_options, amount

_STATUS = {"met": 0, "inconclusive": 3, "missed": 1}


class _Answer(NamedTuple):
    """One scheme's optimum. Where no theory has checked it, its simulation has the last word."""

    best: Optimum
    simulation: Confirmation | None

    @property
    def outcome(self) -> str:
        if not self.best.feasible:
            return "missed"
        seen = self.simulation.outcome if self.simulation else "inconclusive"
        return "met" if self.best.checked and seen != "missed" else seen

    @property
    def figures(self) -> tuple[float | None, float | None]:
        """The power and the NMSE."""
        if self.simulation and not self.best.checked:
            return self.simulation.power.mean, self.simulation.nmse.mean
        return self.best.power, self.best.nmse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    group = parser.add_argument_group("goal")
    add = group.add_argument
    add("--nmse", type=amount(), metavar="X", help="find the least power within this NMSE")
    add("--power", type=amount("W"), metavar="P", help="or find the least NMSE within this power")
    add("--scheme", action="append", choices=SCHEMES, help="may be repeated (default: all three)")
    add("--factors", nargs=2, metavar=("L", "R"), help="your own factors, in place of the SVD's")
    add("--held-out", metavar="FILE", help="further inputs, to score each design on")
    add_hardware_options(parser)
    simulation = add_run_options(parser, trials="as many as the check needs")
    simulation.add_argument(
        "--simulate",
        action="store_true",
        help="check each design by simulation; implied by --trials, wires and converters",
    )
    add = add_output_options(parser).add_argument
    add("--save", metavar="FILE", help="write the best design, for validate --design")
    add("--conductances", metavar="FILE", help="write its target conductances (.csv or .npz)")


def run(args: argparse.Namespace) -> int:
    schemes = list(dict.fromkeys(args.scheme or SCHEMES))
    _check_goal(args, schemes)
    hardware, problem = hardware_from(args), problem_from(args)
    others = [split_spec(spec)[0] for spec in (args.held_out, *(args.factors or ())) if spec]
    sources = [*problem.paths, *hardware_paths(args), *others]
    check_outputs(args, sources, args.save, args.conductances)
    held_out = None if args.held_out is None else problem.further_inputs(args.held_out)
    factors = args.factors and (read_matrix(args.factors[0]), read_matrix(args.factors[1]))
    optimizers = [
        Optimizer(
            problem.matrix,
            problem.inputs,
            hardware,
            scheme,
            factors=None if scheme == "baseline" else factors,
            held_out=held_out,
        )
        for scheme in schemes
    ]
    answers = [_answer(optimizer, args) for optimizer in optimizers]
    if any(NARROW_NOTE in answer.best.notes for answer in answers):
        warn(NARROW_NOTE)
    winner = _winner(answers, by_power=_power_decides(answers, args))
    if args.json:
        result = {
            "limit": {"nmse": args.nmse, "power": args.power},
            "best": winner.best.scheme if winner and winner.outcome == "met" else None,
            "schemes": {answer.best.scheme: _entry(answer) for answer in answers},
        }
        print_json(args, result, **problem.settings, hardware=to_data(hardware))
    else:
        print(_text(problem, answers, args))
    _write(winner, problem.scale, args)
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


def _answer(optimizer: Optimizer, args: argparse.Namespace) -> _Answer:
    by_power = args.power is None
    best = optimizer.least_power(args.nmse) if by_power else optimizer.least_error(args.power)
    if best.design is None or best.prediction is None:
        return _Answer(best, None)
    warn_of_overdrive(optimizer.hardware, best.prediction.peak_voltages)
    if best.checked and not args.simulate and args.trials is None:
        return _Answer(best, None)
    options = {key: getattr(args, key) for key in ("nmse", "power", "trials", "seed", "threads")}
    return _Answer(best, confirm(best.design, optimizer.batch, **options))


def _power_decides(answers: list[_Answer], args: argparse.Namespace) -> bool:
    """Where there is no least power, a design's power says only where its search stopped."""
    return args.power is None and not any(FREE_POWER_NOTE in a.best.notes for a in answers)


def _winner(answers: list[_Answer], *, by_power: bool) -> _Answer | None:
    """The best design among those that come nearest to being confirmed."""
    return min(
        (answer for answer in answers if answer.best.feasible),
        key=lambda answer: (list(_STATUS).index(answer.outcome), answer.figures[not by_power]),
        default=None,
    )


def _write(winner: _Answer | None, input_scale: float, args: argparse.Namespace) -> None:
    for path, write in ((args.save, save_design), (args.conductances, save_conductances)):
        if path is None:
            continue
        if winner is None or winner.best.design is None:
            say(f"no scheme is feasible, so {path} was not written")
            continue
        write(replace(winner.best.design, input_scale=input_scale), path)
        doubt = "" if winner.outcome == "met" else ", which is not confirmed to meet the limit,"
        say(f"wrote the {winner.best.scheme} design{doubt} to {path}")


def _entry(answer: _Answer) -> dict[str, Any]:
    best, (power, nmse) = answer.best, answer.figures
    names = "rank replicas proven checked lower_bound least_nmse least_power held_out_nmse notes"
    return {
        "feasible": answer.outcome == "met",
        "power": power,
        "nmse": nmse,
        **{name: getattr(best, name) for name in names.split()},
        "devices": best.design and best.design.devices,
        "peak_voltages": best.prediction and best.prediction.peak_voltages,
        "predicted": best.prediction and {"power": best.power, "nmse": best.nmse},
        "simulated": answer.simulation and answer.simulation.to_dict(),
    }


def _text(problem: Problem, answers: list[_Answer], args: argparse.Namespace) -> str:
    goal = f"least power within NMSE {quantity(args.nmse)}"
    if args.power is not None:
        goal = f"least NMSE within {quantity(args.power, 'W')}"
    header = ["scheme", "power", "NMSE", "rank", "replicas", "devices", "peak voltages", "optimum"]
    header += ["held-out NMSE"] * (args.held_out is not None)
    rows = [_cells(answer)[: len(header)] for answer in answers]
    lines = [f"{printable(problem.label)}: {goal}", "", table(header, rows), ""]
    met = {a.best.scheme: a.figures[0] for a in answers if a.outcome == "met"}
    met = met if _power_decides(answers, args) else {}
    for best, simulation in answers:
        notes = [note for note in best.notes if not (simulation and "unchecked" in note)]
        notes = [note for note in notes if note != NARROW_NOTE]  # it was a warning
        if simulation is not None:
            notes.append(
                f"simulated{'' if best.checked else ' with every effect on'}, {simulation}"
            )
        if best.rank and (ours := met.get(best.scheme)) and (base := met.get("baseline")):
            notes.insert(0, f"{percent(ours / base - 1, signed=True)} power against the baseline")
        lines += [f"{best.scheme}: {note}" for note in notes]
    return "\n".join(lines).rstrip()


def _cells(answer: _Answer) -> list[str]:
    best, (power, nmse) = answer.best, answer.figures
    if best.design is None or best.prediction is None:
        return [best.scheme, "infeasible", *[""] * 7]
    return [
        best.scheme,
        quantity(power, "W"),
        quantity(nmse),
        str(best.rank or ""),
        ",".join(map(str, best.design.replicas)),
        f"{best.design.devices:,}",
        ", ".join(quantity(volts, "V", 3) for volts in best.prediction.peak_voltages),
        best.status if best.checked else f"limit {answer.outcome}",
        quantity(best.held_out_nmse) + " (unchecked)" * (not best.checked),
    ]
