"""The options that commands share for running a simulation and for giving its results."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from xbarmc.simulator._base import InputError, integer, parse_quantity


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
