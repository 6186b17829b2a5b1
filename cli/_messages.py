"""Errors, warnings and notices on standard error: short, and never a traceback."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xbarmc.simulator._base import (
    InputError,
    MissingExtraError,
    SimulationError,
    Spelling,
    XbarmcWarning,
    printable,
)

BAD_INPUT = 2
INTERNAL_ERROR = 70


def say(text: object) -> None:
    """Print to standard error. The text may hold the user's own, so it is made harmless."""
    lines = (printable(line).strip() for line in str(text).split("\n"))
    print("xbarmc: " + "\n  ".join(lines), file=sys.stderr)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Print what the library has to say, and turn its errors into `SystemExit`."""
    logger, handler, seen = logging.getLogger("xbarmc"), _Notices(), set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    level, Spelling.flags = logger.level, True
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", XbarmcWarning)
            warnings.showwarning = show
            yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("XBARMC_TRACEBACK"):
            raise
        raise SystemExit(_explain(error)) from error
    finally:
        Spelling.flags = False
        logger.removeHandler(handler)
        logger.setLevel(level)


def _explain(error: Exception) -> int:
    if isinstance(error, InputError | MissingExtraError | SimulationError | OSError):
        say(f"error: {error}")
        return BAD_INPUT
    if isinstance(error, MemoryError):
        say("error: out of memory; use a smaller matrix or batch, or fewer threads")
        return BAD_INPUT
    # Python's own status for a crash is 1, which a script would read as "disagrees".
    say(
        f"internal error, please report it: {type(error).__name__}: {error} "
        "(set XBARMC_TRACEBACK=1 to see where)"
    )
    return INTERNAL_ERROR
