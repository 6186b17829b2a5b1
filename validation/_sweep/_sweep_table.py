"""The outcome of a sweep, as rows, as a flat table and as text."""

import json
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any, overload

import numpy as np

from xbarmc.simulator._base import InputError, Result, percent, printable, quantity, table
from xbarmc.simulator._model import quantities

from ._axes import Label, cell, describe
from ._sweep_plot import plot_sweep

Row = dict[str, Any]

_IN_MEMORY = 1 << 20


class RowFile(Sequence[Row]):
    """A read-only list of dicts. `list(rows)` holds them all in memory."""

    def __init__(self, count: int) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)
        self._offsets, self._lock = np.full(count, -1), threading.Lock()
        self.verdicts: Counter[str] = Counter()
        self.overdriven = 0

    def has(self, index: int) -> bool:
        return bool(self._offsets[index] >= 0)

    def put(self, index: int, settings: Mapping[str, Any], outcome: Mapping[str, Any]) -> None:
        row = {**settings, **outcome}
        row.setdefault("energy_total", None)
        line = json.dumps(row, allow_nan=False).encode() + b"\n"
        try:
            self._offsets[index] = self._file.seek(0, 2)
            self._file.write(line)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot write to the temporary folder ({error.strerror}); make room, or set "
                "TMPDIR to another one, and run again. The store is intact"
            ) from error
        self.verdicts[row["verdict"]] += 1
        self.overdriven += bool(row["overdriven"])

    def __len__(self) -> int:
        return len(self._offsets)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        with self._lock:
            self._file.seek(int(self._offsets[index]))
            return dict(json.loads(self._file.readline()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def __repr__(self) -> str:
        return f"<{len(self):,} rows>"


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing fails again on the bytes that could not be written.
    with suppress(OSError):
        file.close()


_VERDICTS = ("failed", "disagrees", "inconclusive", "agrees")
_PARTS = ("simulated", "stderr", "predicted", "verdict")
_SHOWN_ROWS, _SHOWN_FAULTS = 50, 10


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """The results of a study. It prints as a table.

    Attributes:
        grid: Each axis's values, as the rows show them.
        rows: A dict for each point, in grid order: its settings, its `verdict`, the `error` that
            made it fail, and `quantities` as in `Report.to_dict`.
        counts: How many points have each verdict that occurs.
        false_alarm: The greatest chance that a right theory "disagrees" at any point.
        sampled_trials: The trials that this call sampled. The others came from the store.
    """

    grid: Mapping[str, Sequence[Label]]
    rows: Sequence[Row]
    counts: Mapping[str, int]
    false_alarm: float
    sampled_trials: int
    _hardware: Sequence[str] = field(default=(), kw_only=True, repr=False)

    @property
    def verdict(self) -> str:
        """The first of "failed", "disagrees", "inconclusive" and "agrees" that any point has."""
        return next(verdict for verdict in _VERDICTS if verdict in self.counts)

    def records(self) -> Iterator[dict[str, Label]]:
        """The rows as flat dicts with the same keys, ready for `pandas.DataFrame`."""
        for row in self.rows:
            found, notes = row["quantities"], row["notes"]
            cells = {key: cell(row, key) for key in row if key != "quantities"}
            yield (cells | {"notes": ". ".join(notes) or None}) | {
                f"{name}_{part}": found.get(name, {}).get(part)
                for name in quantities()
                for part in _PARTS
            }

    def to_dict(self) -> dict[str, Any]:
        """The verdict, the counts and all the rows, as plain data."""
        return self._heading() | {"rows": list(self.rows)}

    def _heading(self) -> dict[str, Any]:
        names = ("verdict", "counts", "false_alarm", "sampled_trials")
        return {name: getattr(self, name) for name in names}

    def plot(self, ax: Any = None, *, x: str | None = None, y: str = "mse") -> Any:
        """Draw the quantity `y` against the axis `x` on `ax`, and return `ax`.

        `x` is by default the longest axis. The other axes' combinations each get a curve.
        """
        return plot_sweep(self.grid, self.rows, x, y, ax)

    def _summary(self) -> str:
        return f"of {len(self.rows):,} points: {self.verdict}"

    def _lines(self) -> list[str]:
        keys = [key for key, labels in self.grid.items() if len(labels) > 1]
        keys += ["rank", "replicas"] * ("nmse" in self.grid)
        header = [*keys, "MSE", "std. error", "vs theory", "power", "vs theory", "verdict"]
        shown = self.rows[:_SHOWN_ROWS]
        cells = [_line(row, keys) for row in shown]
        if any(row["energy_total"] is not None for row in shown):
            header.insert(-1, "energy")
            for line, row in zip(cells, shown, strict=True):
                line.insert(
                    -1, "–" if row["energy_total"] is None else quantity(row["energy_total"], "J")
                )
        lines: list[str] = [*self._hardware, "", table(header, cells, left=len(keys))]
        if len(self.rows) > _SHOWN_ROWS:
            lines.append(f"… and {len(self.rows) - _SHOWN_ROWS:,} more points")
        lines.append("")
        if self.verdict in ("failed", "disagrees"):
            faults = filter(None, (_fault(row, keys) for row in self.rows))
            lines += islice(faults, _SHOWN_FAULTS)
        counts = [f"{name} at {self.counts[name]:,}" for name in _VERDICTS if name in self.counts]
        return [
            *lines,
            f"points: {len(self.rows):,}; {', '.join(counts)}",
            f"trials sampled in this run: {self.sampled_trials:,}",
            f"verdict: {self.verdict} (false-alarm rate {self.false_alarm:g} over the grid)",
        ]


def _line(row: Row, keys: Sequence[str]) -> list[str]:
    labels = [cell(row, key) for key in keys]
    cells = ["–" if v is None else f"{v:g}" if isinstance(v, float) else str(v) for v in labels]
    if not row["quantities"]:
        return [*cells, *["–"] * 5, row["verdict"]]
    mse, power = row["quantities"]["mse"], row["quantities"]["power_total"]
    return [
        *cells,
        *(quantity(mse["simulated"]), quantity(mse["stderr"], digits=2), _difference(mse)),
        *(quantity(power["simulated"], "W"), _difference(power), row["verdict"]),
    ]


def _difference(found: Mapping[str, Any]) -> str:
    resolved = found["predicted"] and found["margin"] < abs(found["predicted"])
    return percent(found["simulated"] / found["predicted"] - 1 if resolved else None, signed=True)


def _fault(row: Row, keys: Sequence[str]) -> str | None:
    if row["verdict"] not in ("failed", "disagrees"):
        return None
    place = describe({key: cell(row, key) for key in keys}) or "the only point"
    names = [name for name, item in row["quantities"].items() if item["verdict"] == "disagrees"]
    reason = row["error"] or "; ".join([f"in {', '.join(names)}", *row["notes"][:1]])
    return printable(f"{row['verdict']} at {place}: {reason}")
