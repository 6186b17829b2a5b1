"""Seeded property tests: a matrix written in a random dialect comes back the same."""

import re

import numpy as np
import pytest

from xbarmc.cli import read_matrix
from xbarmc.simulator import InputError

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")


def random_table(rng):
    """Values, their cells, and a function that saves such cells in one random dialect."""

    def pick(*options):
        return options[rng.integers(len(options))]

    rows, columns = rng.integers(1, 7, 2)
    values = rng.standard_normal((rows, columns)) * 10.0 ** rng.integers(-7, 4)
    style = pick("{!r}", "{:.18e}", "{:+.6E}", "{:.9f}")
    cells = [[style.format(float(value)) for value in row] for row in values]
    separator = pick(",", ", ", ";", "; ", "\t", " ", "   ", "|")
    mark, minus, exponent = pick(".", ","), pick("-", "-", "−"), pick("e", "e", "D")
    quote = '"' if mark in separator else pick("", "", '"')
    header, labels = pick(None, "names", "numbers"), pick(None, "names", "numbers")
    if "numbers" in (header, labels):  # As pandas writes them, with an empty corner.
        header, labels = header or "names", labels or "numbers"
        separator = separator if separator.strip(" ") else ";"
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    minus = "-" if encoding == "cp1252" else minus
    above = pick([], ["# Größe, 1 2 3"], ["Weights of the first layer", ""], ["", "% a;b"])
    trailing, end = pick("", "", separator), pick("\n", "\r\n", "\r")
    last = pick("", end, end * 2)

    def spell(cell):
        cell = cell.replace(".", mark).replace("-", minus)
        return quote + re.sub(r"(?<=\d)e", exponent, cell) + quote

    def save(cells):
        """The file's bytes, and the line and column of the first value."""
        table = [[spell(cell) for cell in row] for row in cells]
        if labels:
            table = [[f"in{i}" if labels == "names" else str(i), *r] for i, r in enumerate(table)]
        if header:
            names = [f"out{j}" if header == "names" else str(j) for j in range(columns)]
            table.insert(0, ["" if separator.strip(" ") else "name"] * bool(labels) + names)
        lines = above + [separator.join(row) + trailing for row in table]
        place = (len(lines) - rows + 1, 1 + bool(labels))
        return (end.join(lines) + last).encode(encoding), place

    return np.array(cells, dtype=float), cells, save


def read_or_answer(name, values):
    """Only a single column of decimal commas may be asked about, since it looks like two."""
    try:
        return read_matrix(name)
    except InputError as error:
        if values.shape[1] > 1 or "could be two numbers" not in str(error):
            raise
        return read_matrix(name, decimal="comma")


@pytest.mark.parametrize("seed", range(5))
def test_a_random_dialect_is_read_back_exactly(write, seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        values, cells, save = random_table(rng)
        content, _ = save(cells)
        assert np.array_equal(read_or_answer(write(content), values), values), content


@pytest.mark.parametrize("fault", ["nan", "#N/A", "1x5", "--3"])
def test_one_bad_cell_is_found_in_any_dialect(write, fault):
    rng = np.random.default_rng(0)
    for _ in range(150):
        values, cells, save = random_table(rng)
        if min(values.shape) < 2:
            continue
        row, column = map(rng.integers, values.shape)
        cells[row][column] = fault
        content, (line, first) = save(cells)
        with pytest.raises(InputError, match=f"line {line + row}, column {first + column}:"):
            read_matrix(write(content))
