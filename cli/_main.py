"""The `xbarmc` command: picks a subcommand, and turns its outcome into an exit status."""

import argparse
import codecs
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

COMMANDS = {
    "validate": "simulate a design memristor by memristor, and judge the theory of it",
    "optimize": "find the design of least power for a tolerance",
    "frontier": "trace power against error for each scheme",
    "paper": "redraw the paper's figures and test its claims",
    "compare": "run one matrix under many noise models",
    "network": "simulate a trained network on crossbars, and find its design of least power",
    "fit": "turn measured conductances into a noise model",
    "spice": "write one sampled chip as a netlist",
    "sweep": "run a grid of designs into a store that survives a crash",
}

_EPILOG = (
    "With no files, a command runs on the paper's example. Exit status: 0 done or agrees; "
    "1 disagrees or infeasible; 2 bad input; 3 inconclusive."
)


_SPELT = {"≤": "<=", "≥": ">=", "σ": "sigma", "κ": "kappa", "ν": "nu", "Ω": "ohm", "µ": "u"}
_SPELT |= {"×": "x", "±": "+-", "−": "-", "–": "-", "…": "...", "·": "*", "²": "^2", "√": "sqrt"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_SPELT.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end


codecs.register_error("xbarmc", _spell_out)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"xbarmc {version('xbarmc')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A terminal without µ or Ω must not turn a finished run into an error.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="xbarmc")
    try:
        if not arguments or arguments[0] not in COMMANDS:
            parser = _overview()
            parser.parse_args(arguments or ["--help"])
            parser.error(f"choose a command: {', '.join(COMMANDS)}")
        return _run(arguments[0], arguments[1:])
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("xbarmc: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Without this, Python fails again as it flushes standard output on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xbarmc",
        description="Monte Carlo simulation of memristor crossbars, checked against theory.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _run(name: str, arguments: list[str]) -> int:
    """Only the chosen command is imported, so that the overview starts at once."""
    from ._arguments import Parser
    from ._output import reporting

    command = importlib.import_module(f"._commands.{name}", __package__)
    summary = COMMANDS[name]
    parser = Parser(
        prog=f"xbarmc {name}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=_EPILOG,
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    args = parser.parse_intermixed_args(arguments)
    args.command, args.arguments = name, arguments
    with reporting():
        status: int = command.run(args)
        sys.stdout.flush()
    return status
