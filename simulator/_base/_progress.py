"""What long work shows on standard error: a line that keeps moving, and how long it will take.

Work counts itself in a `Progress`. The outermost one keeps the line, which a thread redraws even
while nothing is counted. A command runs inside `watching`, which also names what it is doing.
"""

import gc
import logging
import math
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from types import FrameType
from typing import Any, ClassVar, Self

_PATIENCE = 1.0
"""Seconds before the line first shows."""

_COMMAND_PATIENCE = 0.4
"""Less, since Python and NumPy have had to load first."""

_TICK = 0.2

_LONG = 30.0
"""A run of more seconds than this says so."""

_SETTLED = 0.1
"""The share of that time over which a run's speed is measured before it is believed."""


class Progress:
    """A context that counts work. It shows a bar, and says once if the work will take long.

    One that is nested in another shows at the end of that one's line. Its work also counts towards
    the outermost if that has the same unit and no total of its own.

    Args:
        total: How much there is to do, if that is known.
        unit: What is counted, in the plural.
        show: For None, the bar shows only on a terminal or in a notebook. False also silences the
            notice of a long run, which otherwise goes to the logger "xbarmc".
        advice: What would shorten the work. By default, fewer of the `unit`.
    """

    _open: ClassVar[list["Progress"]] = []  # of all threads, which share the terminal

    def __init__(
        self, total: int | None, unit: str, show: bool | None = None, *, advice: str | None = None
    ) -> None:
        self._total, self._unit, self._show = total, unit, show
        self._advice = advice or f"fewer {unit} would take less"
        self._done, self._note, self._started = 0, "", time.monotonic()
        self._first = self._latest = (self._started, 0)
        """When the first and the latest work was counted, and how much was done by then."""
        self._warned = self._foretold = show is False

    def __enter__(self) -> Self:
        self._outermost = next(iter(self._open), self)
        self._display, self._exits = _Display.current, ExitStack()
        if self._outermost is self and self._display is None:
            if self._show or (self._show is None and _is_watched()):
                self._display = self._exits.enter_context(_Display(True, _PATIENCE, {}))
        elif self._outermost is self and self._show and self._display is not None:
            self._display.visible = True
        if self._display is not None and self._display.visible:
            import tqdm  # noqa: F401  # Beside a busy thread, the display's would take seconds.
        self._open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.remove(self)
        self._exits.close()

    def advance(self, amount: int = 1, *, total: int | None = None, note: str = "") -> None:
        """Count `amount` more as done. `total` corrects the estimate of all the work, and `note`
        says how it is going."""
        self._done += amount
        self._total, self._note = total or self._total, note or self._note
        if amount:
            self._latest = time.monotonic(), self._done
            self._first = self._first if self._first[1] else self._latest
        outermost = self._outermost
        if outermost is self:
            if self._display is not None:
                self._display.draw()
            self._announce()
        elif outermost._total is None and outermost._unit == self._unit:
            outermost.advance(amount, note=note)

    def _rate(self) -> float | None:
        """Units a second. The first step pays for loading and compiling, so it is left out."""
        (then, before), (now, done) = self._first, self._latest
        return (done - before) / (now - then) if now - then > _SETTLED * _LONG else None

    def _announce(self) -> None:
        """Say how long the work will take if that is long, or else that it cannot yet be told."""
        taken, rate = time.monotonic() - self._started, self._rate()
        if rate is None and taken > _LONG:
            rate = self._done / taken
        if self._total and rate and not self._foretold:
            left = (self._total - self._done) / rate
            if taken + left > _LONG and left > _SETTLED * _LONG:
                self._warned = self._foretold = True
                work = f"{self._total:,} {self._unit} will take about {_duration(taken + left)}"
                _notify(f"{work}; {self._advice}")
        elif taken > _LONG and not self._warned:
            self._warned = True
            _notify(f"{_duration(taken)} so far, and the end cannot be foreseen; {self._advice}")

    def _meter(self, label: str, details: list[str], width: int, plain: bool) -> str:
        from tqdm import tqdm

        count = "{n_fmt} {unit} [{elapsed}{postfix}]"
        if self._total:
            count = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} "
            count += "[{elapsed}<{remaining}{postfix}]"
        return tqdm.format_meter(
            self._done,
            self._total or 0,
            time.monotonic() - self._started,
            ncols=width,
            prefix=label,
            ascii=plain,
            unit=self._unit,
            unit_scale=(self._total or 0) >= 10_000,
            rate=self._rate(),
            bar_format="{desc}" + count,
            postfix=", ".join(details),
        )


class _Display:
    """The line on standard error, and the thread that keeps it moving.

    If the line is not `visible`, the thread only sees to the notice of a long run.
    """

    current: ClassVar["_Display | None"] = None

    def __init__(self, visible: bool, patience: float, activities: Mapping[str, str]) -> None:
        self.visible, self._activities, self._stream = visible, activities, sys.stderr
        self._started, self._width, self._activity = time.monotonic(), 0, ""
        self._due = self._started + patience
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._tick, name="xbarmc-progress", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        _Display.current = self
        return self

    def __exit__(self, *_: object) -> None:
        _Display.current = None
        self._closed.set()
        self._thread.join()
        self.clear(math.inf)

    def draw(self) -> None:
        """Redraw the line if that is due."""
        with self._lock:
            if self.visible and time.monotonic() >= self._due:
                self._due = time.monotonic() + _TICK / 2
                text = self._text()
                self._write("\r" + text.ljust(self._width))
                self._width = len(text)

    def clear(self, seconds: float) -> None:
        """Wipe the line, and leave its place to other text for that long."""
        with self._lock:
            self._due = time.monotonic() + seconds
            if self._width:
                self._write("\r" + " " * self._width + "\r")
                self._width = 0

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            self.draw()
            for outermost in Progress._open[:1]:
                outermost._announce()

    def _text(self) -> str:
        # Between two activities the last one stays, or the line would flicker.
        activity = self._activity = _activity(self._activities) or self._activity
        width = 79
        with suppress(OSError, ValueError, AttributeError):
            width = (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        counts = [bar for bar in Progress._open.copy() if bar._total or bar._done]
        if not counts:
            minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
            return f"{activity or 'working'} [{minutes:02}:{seconds:02}]"[:width]
        main, inner = counts[0], counts[-1]
        details = [main._note or inner._note]
        if inner is not main and inner._total:
            details = [f"{inner._done:,}/{inner._total:,} {inner._unit}"]
        plain = "utf" not in (getattr(self._stream, "encoding", None) or "").lower()
        return main._meter(f"{activity}: " if activity else "", details, width, plain)[:width]

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):  # A lost terminal must not end a run.
            self._stream.write(text)
            self._stream.flush()


class _Sharing:
    """A stream that wipes the line before it writes. An unfinished line of its own is left be."""

    def __init__(self, stream: Any, display: _Display) -> None:
        self._stream, self._display = stream, display

    def write(self, text: str) -> int:
        if text:
            self._display.clear(_COMMAND_PATIENCE if text.endswith("\n") else math.inf)
        return int(self._stream.write(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def watching(activities: Mapping[str, str]) -> Iterator[None]:
    """Show what a command is doing, if standard error is a terminal.

    `activities` gives the words for modules and packages. The first that any thread is running is
    the one shown, so the work itself need not report anything.
    """
    with ExitStack() as stack:
        display = stack.enter_context(_Display(_is_watched(), _COMMAND_PATIENCE, activities))
        if sys.stderr is not None:
            stack.enter_context(redirect_stderr(_Sharing(sys.stderr, display)))
        if sys.stdout is not None:
            stack.enter_context(redirect_stdout(_Sharing(sys.stdout, display)))
        yield


def _activity(activities: Mapping[str, str]) -> str:
    if not activities:
        return ""
    # Before Python 3.11.9, a garbage collection inside this call can deadlock.
    collecting = gc.isenabled()
    gc.disable()
    frames: list[FrameType | None] = list(sys._current_frames().values())
    if collecting:
        gc.enable()
    running = set()
    for frame in frames:
        while frame is not None:
            running.add(f"{frame.f_globals.get('__name__')}.")
            frame = frame.f_back
    found = (name for name in activities if any(own.startswith(f"{name}.") for own in running))
    return activities.get(next(found, ""), "")


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _notify(text: str) -> None:
    if (display := _Display.current) is not None:
        display.clear(_TICK)
    logging.getLogger("xbarmc").warning(text)


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 120 else (1, "s")
    return f"{seconds / size:,.0f} {unit}"
