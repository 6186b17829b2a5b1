"""The parser of one command: `--help` shows an example and the common options, `--help-all` all."""

import argparse
import textwrap
from typing import Any, NoReturn

from ._messages import BAD_INPUT, say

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
