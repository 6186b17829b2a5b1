"""What all results share."""

import html
import math
from dataclasses import fields, is_dataclass
from typing import Any

from ._text import TextTable, legible


class Result:
    """It prints in full, has a short `repr`, shows its tables in Jupyter, and gives plain data."""

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data in SI units, ready for strict JSON."""
        return _public_fields(self)

    def _lines(self) -> list[str]:
        """The text, in which each `table` is one entry."""
        raise NotImplementedError

    def _summary(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        return legible("\n".join(self._lines()))

    def __repr__(self) -> str:
        return legible(f"<{type(self).__name__} {self._summary()}>")

    def _repr_html_(self) -> str:
        return "\n".join(_as_html(line) for line in self._lines() if line)


def plain(value: Any) -> Any:
    """`value` as dicts, lists, text and numbers. A number that is not finite becomes None."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if is_dataclass(value):
        return _public_fields(value)
    value = value._asdict() if hasattr(value, "_asdict") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _public_fields(value: Any) -> dict[str, Any]:
    """A field that is kept out of the `repr` is bulk, or no data."""
    return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.repr}


def _as_html(line: str) -> str:
    if not isinstance(line, TextTable):
        return f'<div class="tex2jax_ignore mathjax_ignore">{html.escape(line)}</div>'
    rows = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(line.cells, ["th"] + ["td"] * len(line.cells), strict=False)
    ]
    return f'<table class="tex2jax_ignore mathjax_ignore"><tr>{"</tr><tr>".join(rows)}</tr></table>'
