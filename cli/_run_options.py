"""The options that commands share for running a simulation and for giving its results."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from ..simulator._errors import InputError
from ._quantities import parse_quantity
from ._values import parse_count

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
