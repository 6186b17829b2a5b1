"""Seeded property tests: what is written in a random dialect comes back the same."""

import re

import numpy as np
import pytest

from xbarmc.cli import read_matrix
from xbarmc.simulator import InputError, read_measurements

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


UNITS = {
    "G": {"S": 1, "mS": 1e-3, "uS": 1e-6, "µS": 1e-6, "nS": 1e-9},
    "R": {"ohm": 1, "kohm": 1e3, "MOhm": 1e6},
    "I": {"A": 1, "uA": 1e-6, "nA": 1e-9},
}


def random_measurements(rng):
    """Pairs in siemens, a file of them, and whether that names both roles and every unit."""

    def pick(*options):
        return options[rng.integers(len(options))]

    targets = pick(*[np.repeat([5e-6, 20e-6, 80e-6], 6)] * 3, rng.uniform(5e-6, 80e-6, 18))
    targets = pick(targets, targets[::-1], rng.permutation(targets))
    measured = targets * rng.normal(1.02, 0.05, 18)
    separator = pick(",", ", ", ";", "\t", "  ", "|")
    style = pick("{} ({})", "{} [{}]", "{}_{}", "{} in {}", "row", "cells", "column", "none")
    roles = pick("target", "nominal", "set"), pick("meas", "measured", "read", "final")
    blocks, complete = [], style != "none" and roles[0] != "set" and roles[1] != "final"
    for role, siemens, kind in zip(
        roles, (targets, measured), (pick(*"GGR"), pick(*"GRI")), strict=True
    ):
        unit = pick(*UNITS[kind]) if style != "none" else next(iter(UNITS[kind]))
        values = {"G": siemens, "R": 1 / siemens, "I": siemens * 0.2}[kind] / UNITS[kind][unit]
        name = pick(f"{kind}_{role}", f"{role}_{kind}", role if style != "none" else kind + role)
        cells = [f"{value:.12g}" + (f" {unit}" if style == "cells" else "") for value in values]
        blocks.append([(style.format(name, unit) if "{" in style else name, unit, cells)])
        blocks[-1] += [("unit", "-", [unit] * 18)] if style == "column" else []
    others = [
        ("device", "-", [f"D{n}" for n in range(18)]),
        ("index", "-", [str(n) for n in range(18)]),
        ("measurement_time", "s", [f"{n / 3:.2f}" for n in range(18)]),
        ("meas_std_uS", "uS", ["0.3"] * 18),
        ("V_read", "V", ["0.2"] * 18),
    ]
    blocks += [[other] for other in others if rng.random() < 0.3]
    names, units, cells = zip(
        *(it for at in rng.permutation(len(blocks)) for it in blocks[at]), strict=True
    )
    table = [names, *[units] * (style == "row"), *zip(*cells, strict=True)]
    text = "\n".join(separator.join(row) for row in table)
    text = text.replace(".", pick(".", "." if "," in separator else ","))
    above = pick([], ["# Wafer 3, after forming"], ["Retention test", ""], [f"Pulses{separator}12"])
    above = [
        *above,
        pick("# read voltage: 200 mV", f"Vread{separator}0.2"),
        pick("", "", "# ") + text,
    ]
    content = "\n".join(above).replace("\n", pick("\n", "\r\n"))
    return [targets, measured], content.encode(pick("utf-8", "utf-16", "cp1252")), complete


@pytest.mark.parametrize("seed", range(3))
def test_random_measurements_give_the_same_pairs_or_a_refusal(write, seed):
    rng = np.random.default_rng(seed)
    for _ in range(150):
        pairs, content, complete = random_measurements(rng)
        try:
            found = read_measurements(write(content))
        except InputError as error:
            if complete or "damaged" in str(error):
                pytest.fail(f"{error}\n{content[:600]}")
        else:
            np.testing.assert_allclose([*found], pairs, rtol=1e-10, err_msg=repr(content[:600]))
