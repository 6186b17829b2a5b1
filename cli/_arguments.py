"""The parser of a command, the options that most commands share, and the types of their values.

`--help` shows an example and the common options, and `--help-all` shows every option.
"""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from xbarmc.simulator._base import InputError, integer, parse_quantity

from ._output import BAD_INPUT, say

_EXAMPLES = {
    "validate": "weights.npy inputs.npy --noise pcm-joshi --rank 8",
    "optimize": "weights.npy inputs.npy --nmse 0.05 --scheme all --save best.design",
    "frontier": "weights.npy inputs.npy --plot frontier.png",
    "paper": "--out figures",
    "compare": "weights.npy inputs.npy --noise rram-wan --noise device.json",
    "fit": "measured.csv --save device.json",
    "spice": "weights.npy inputs.npy --wire 2ohm --save chip.cir",
    "sweep": "study.toml --store study.db --csv table.csv",
    "network": "model.onnx images.npy --labels labels.npy --noise pcm-joshi",
}
_RARE = """
    example layout random_inputs inputs_seed matrix_header matrix_labels matrix_decimal
    inputs_header inputs_labels inputs_decimal header decimal g_upper g_min g_max clip levels
    weight_bits slices stuck drift compensate_drift read_noise r_tia tia_noise v_max wire_tolerance
    r_driver tile adc_at tia_static dac_energy adc_energy add_energy cost_scale threads false_alarm
"""
"""The options that only `--help-all` lists, by their names in a study file."""


class _HelpAll(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        assert isinstance(parser, Parser)
        print(parser.format_help(everything=True), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    """A parser whose errors and usage line are as short as our own messages."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.add_argument("--help-all", action=_HelpAll, nargs=0, help="show every option and exit")

    def format_help(self, everything: bool = False) -> str:
        needed = [item for item in self._actions if item.required or not item.option_strings]
        usage = " ".join(["%(prog)s", *map(_usage, needed), "[options]"])
        example = f"{self.prog} {_EXAMPLES[self.prog.split()[-1]]}"
        formatter, hidden = self._get_formatter(), [] if everything else _RARE.split()
        formatter.add_usage(usage, [], [])
        formatter.add_text(f"{textwrap.fill(self.description or '', 78)}\n\nexample:\n  {example}")
        for group in self._action_groups:
            formatter.start_section(group.title)
            formatter.add_arguments(
                [item for item in group._group_actions if item.dest not in hidden]
            )
            formatter.end_section()
        more = sum(item.dest in hidden for item in self._actions)
        pointer = f"--help-all lists {more} more options. " if more else ""
        formatter.add_text(textwrap.fill(pointer + (self.epilog or ""), 78))
        return formatter.format_help()

    def error(self, message: str) -> NoReturn:
        say(f"error: {message}; see {self.prog} --help")
        raise SystemExit(BAD_INPUT)


def _usage(action: argparse.Action) -> str:
    words = " ".join([*action.option_strings[:1], str(action.metavar)])
    return words if action.required else f"[{words}]"


def flag(key: str) -> str:
    """The option for a setting's name."""
    return "--" + key.replace("_", "-")


def parts(value: object, name: str, form: str, most: int, least: int = 1) -> Sequence[object]:
    """The items of "a,b" or of a list; anything else is one item."""
    items: Sequence[object] = [value]
    if isinstance(value, str):
        items = [item.strip() for item in value.split(",")]
    elif isinstance(value, list | tuple):
        items = value
    if not least <= len(items) <= most:
        raise InputError(f"{name} must be {form}, not {value!r}")
    return items


def parse_count(value: object, name: str, *, at_least: int = 1) -> int:
    """A whole number, also as `1e6` or `100k`."""
    if isinstance(value, str):
        exact = re.fullmatch(r"[+-]?[0-9]{1,100}", value.strip())
        value = int(value) if exact else parse_quantity(value, "", name)
    return integer(name, value, at_least=at_least)


def parse_replicas(value: object) -> tuple[int, int]:
    """The two replica counts of FLAS."""
    left, right = parts(value, "--replicas", "two counts, such as 2,1", most=2, least=2)
    return parse_count(left, "--replicas"), parse_count(right, "--replicas")


T = TypeVar("T")


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse `type` that keeps the words of our own errors."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert


def count(at_least: int = 1) -> Callable[[str], int]:
    """An argparse `type` for a whole number."""
    return checked(lambda text: parse_count(text, "it", at_least=at_least))


def amount(unit: str = "") -> Callable[[str], float]:
    """An argparse `type` for a quantity, or without a unit for a number or a percentage."""
    return checked(lambda text: parse_quantity(text, unit, "it"))


def add_run_options(
    parser: argparse.ArgumentParser, *, trials: str | None = None
) -> argparse._ArgumentGroup:
    """Add --seed and --threads, and --trials if `trials` gives the words for its default."""
    group = parser.add_argument_group("simulation")
    if trials is not None:
        text = f"how many chips to program (default: {trials})"
        group.add_argument("--trials", type=count(2), metavar="N", help=text)
    group.add_argument(
        "--seed", type=count(0), default=0, metavar="N", help="the random seed (default: 0)"
    )
    group.add_argument(
        "--threads", type=count(), metavar="N", help="(default: all that this job may use)"
    )
    return group


def add_output_options(
    parser: argparse.ArgumentParser, *, plot: str | None = None, csv: str | None = None
) -> argparse._ArgumentGroup:
    """Add --json, and --plot and --csv where there are words for what they hold."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    if plot is not None:
        group.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf)")
    if csv is not None:
        group.add_argument("--csv", metavar="FILE", help=f"write {csv}")
    return group
