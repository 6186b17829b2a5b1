"""The text that Octave's `save` writes: named variables, each under `# field: value` lines."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from .._base import Array, check_shape
from ._cells import CellRows
from ._lines import Line, read_lines
from ._request import Request, describe
from ._table import read_table

_FIELD = re.compile(r"[#%] (name|type|rows|columns|ndims|nnz): (.*)")
_NUMERIC = re.compile(
    r"(?:(?:float|bool|u?int\d+) )?(?:(diagonal|sparse)(?: bool)? )?(?:matrix|scalar)"
    r"|(?:double_)?range"
)


@dataclass
class _Variable:
    line: int
    fields: dict[str, str] = field(default_factory=dict)
    shape: tuple[int, ...] = (1, 1)


def is_octave(head: list[Line]) -> bool:
    """Whether a file that starts with `head` holds Octave variables."""
    text = "\n".join(line[:200] for _, line in head)
    return bool(
        re.search(
            r"^[#%] name: .*\n[#%] type: .*(matrix|scalar|struct|cell|string|range|bool)",
            text,
            re.M,
        )
    )


def read_octave(request: Request) -> Array:
    """One real variable: a matrix, which may be diagonal or sparse, a range or a scalar."""
    variables = _variables(read_lines(request))
    types = {
        name: it.fields.get("type", "?").removeprefix("global ") for name, it in variables.items()
    }
    key = request.pick(
        {
            name: it.shape if _NUMERIC.fullmatch(types[name]) else types[name]
            for name, it in variables.items()
        },
        "variable",
    )
    variable, kind = variables[key], _NUMERIC.fullmatch(types[key])
    if kind is None:
        fault = f"{key} is of type {types[key]}; save a real matrix, or save it with save -v7"
        raise request.error(fault)
    if kind[0].endswith("range"):
        base, limit, step = map(float, _values(variable, request).ravel()[:3])
        length = math.floor((limit - base) / step * (1 + 1e-14)) + 1
        check_shape(request.name, (1, length))
        return base + step * np.arange(length, dtype=float)[np.newaxis]
    shape = variable.shape
    counts = {"diagonal": min(shape), "sparse": 3 * int(variable.fields.get("nnz", 0))}
    count = counts.get(kind[1], math.prod(shape))
    if not count:
        return np.zeros(shape)
    values = _values(variable, request)
    if values.size != count:
        fault = f"{key} should be {describe(shape)} but has {values.size:,} values; save it again"
        raise request.error(fault, variable.line)
    if kind[1] is None:
        return values.reshape(shape, order="F" if "ndims" in variable.fields else "C")
    matrix = np.zeros(shape)
    if kind[1] == "diagonal":
        np.fill_diagonal(matrix, values)
    else:
        matrix.flat[np.ravel_multi_index(tuple(values[:, :2].T.astype(int) - 1), shape)] = values[
            :, 2
        ]
    return matrix


def _variables(lines: Iterator[Line]) -> dict[str, _Variable]:
    variables: dict[str, _Variable] = {}
    current = _Variable(0)
    for number, line in lines:
        if not (match := _FIELD.match(line)):
            continue
        name, value = match[1], match[2].strip()
        if name == "name":
            # The fields of structs are listed like variables, so a name can repeat.
            current = variables[f"{value}@{number}" if value in variables else value] = _Variable(
                number
            )
        current.fields[name] = value
        if name == "ndims":
            current.line, sides = next(lines)
            current.shape = tuple(map(int, sides.split()))
        elif name == "columns":
            current.shape = (int(current.fields["rows"]), int(value))
    return variables


def _values(variable: _Variable, request: Request) -> Array:
    below = (line for line in read_lines(request) if line[0] > variable.line)
    own = takewhile(lambda line: not line[1].startswith(("# name:", "% name:")), below)
    rows = ((number, line.split()) for number, line in own if not line.startswith(("#", "%")))
    return read_table(CellRows(rows, replace(request, header=False, labels=False), spaced=True))
