"""A progress bar on standard error, for runs that turn out to be long."""

import sys
import time
from typing import Any, ClassVar, Self

_PATIENCE = 1.0


class Progress:
    """A context that shows a bar with the time left, once a second has passed.

    With `show=None` it does so only on a terminal or in a notebook. One that is nested in another
    shows nothing. Its work counts towards the outermost if that has the same unit and no total of
    its own.
    """

    _open: ClassVar[list["Progress"]] = []  # of all threads, which share the terminal

    def __init__(self, total: int | None, unit: str, show: bool | None = None) -> None:
        if show is None:
            show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._total, self._unit, self._show = total, unit, show
        self._done, self._started = 0, time.monotonic()
        self._bar: Any = None
        self._outer: Progress | None = None

    def __enter__(self) -> Self:
        self._outer = next(iter(self._open), None)
        self._open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.remove(self)
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int = 1, *, total: int | None = None) -> None:
        """Count `amount` more as done. `total` corrects the estimate of all the work."""
        self._done += amount
        self._total = total or self._total
        if (outer := self._outer) is not None:
            if outer._total is None and outer._unit == self._unit:
                outer.advance(amount)
        elif self._bar is not None:
            self._bar.total = self._total
            self._bar.update(amount)
        elif self._show and time.monotonic() - self._started > _PATIENCE:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total,
                initial=self._done,
                unit=f" {self._unit}",
                unit_scale=(self._total or 0) >= 10_000,
                leave=False,
            )
