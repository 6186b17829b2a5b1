"""A sweep's rows. They go to a temporary file, so that a large grid takes little memory."""

import json
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, overload

import numpy as np

from ...simulator._errors import InputError

Row = dict[str, Any]

_IN_MEMORY = 1 << 20


class Rows(Sequence[Row]):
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
