"""A progress bar on standard error, for runs that turn out to be long."""

import sys
import time
from typing import Any, Self

_PATIENCE = 1.0


class Progress:
    """Shows a bar with the time left once a second has passed.

    With `show=None` it does so only on a terminal or in a notebook.
    """

    def __init__(self, total: int | None, unit: str, show: bool | None = None) -> None:
        if show is None:
            show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._total, self._unit, self._show = total, unit, show
        self._done, self._started = 0, time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int = 1, *, total: int | None = None) -> None:
        """Count `amount` more as done. `total` corrects the estimate of all the work."""
        self._done += amount
        self._total = total or self._total
        if self._bar is not None:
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
