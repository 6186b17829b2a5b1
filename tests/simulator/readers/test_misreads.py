"""Tables that invite a wrong reading: rows of NaN, numeric labels, and units in passing."""

import numpy as np
import pandas as pd
import pytest
from support import A, B

from xbarmc.cli import read_inputs, read_matrix
from xbarmc.simulator import InputError, XbarmcWarning

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")
COLUMN = "\n0.1\n0.2\n0.05\n"


def frame_with_nan(row):
    return pd.DataFrame(np.insert(A, row, np.nan, axis=0), columns=["w0", "w1"])


@pytest.mark.parametrize("sep", [",", ";", "\t", "|", None])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_row_of_nan_inside_is_an_error(sep, row):
    name = "a.csv" if sep else "a.xlsx"
    if sep:
        frame_with_nan(row).to_csv(name, sep=sep, index=False)
    else:
        frame_with_nan(row).to_excel(name, index=False)
    with pytest.raises(InputError, match=f"line {row + 2}: .*delete it if it is a spacer"):
        read_matrix(name)


@pytest.mark.parametrize("sep", [",", "\t"])
@pytest.mark.parametrize(("row", "header", "line"), [(3, True, 5), (3, False, 4), (0, False, 1)])
def test_a_row_of_nan_at_the_edge_gets_a_warning(sep, row, header, line):
    frame_with_nan(row).to_csv("a.csv", sep=sep, index=False, header=header)
    with pytest.warns(XbarmcWarning, match=f"line {line}, which may be missing values"):
        assert read_matrix("a.csv").tolist() == A


def test_a_row_of_nan_far_down_is_found(write):
    with pytest.raises(InputError, match="line 501: every cell"):
        read_matrix(write("0.5,1\n" * 500 + ",\n0.5,1\n"))


@pytest.mark.parametrize("blank", ["", "  ", "\t"])
def test_blank_lines_are_allowed(write, blank):
    assert read_matrix(write(f"1,-2\n{blank}\n0.5,3\n-1,0.25\n{blank}\n")).tolist() == A


@pytest.mark.parametrize(
    ("text", "option", "shape"),
    [
        ("input,out0,out1\n1,3,2\n2,3,4\n3,5,1\n4,-2,7\n", "labels", (4, 2)),
        ("input,out0,out1\n1,0.3,0.2\n2,0.3,0.4\n", "labels", (2, 2)),
        ("input,out0,out1\n10,3,2\n20,3,4\n", "labels", (2, 2)),
        ("input,left,right\n1,3,2\n2,3,4\n", "labels", (2, 2)),
        ("1,0.3,0.2\n2,0.3,0.4\n", "labels", (2, 2)),
        ("1,2\n1.0,-2.0\n0.5,3.0\n-1.0,0.25\n", "header", (3, 2)),
        ("10,20\n1.0,-2.0\n0.5,3.0\n", "header", (2, 2)),
        ("1\n1.0\n0.5\n", "header", (2, 1)),
    ],
)
def test_numbers_that_could_be_labels_are_asked_about(write, text, option, shape):
    name = write(text)
    with pytest.raises(InputError, match=f"{option}="):
        read_matrix(name)
    assert read_matrix(name, **{option: True}).shape == shape
    assert read_matrix(name, **{option: False}).size > np.prod(shape)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("1,3,2\n2,3,4\n3,5,1\n", (3, 3)),
        ("w0,w1,w2\n1,3,2\n2,3,4\n3,5,1\n", (3, 3)),
        ("a,b,c\n4,3,2\n2,3,4\n", (2, 3)),
        ("1,2\n0.5,3\n", (2, 2)),
        ("1\n0.5\n0.25\n", (3, 1)),
    ],
)
def test_ordinary_whole_numbers_are_values(write, text, shape):
    assert read_matrix(write(text)).shape == shape


@pytest.mark.parametrize(
    "header",
    [
        "current (uA)",
        "b (mA)",
        "b (mS)",
        "b [kohm]",
        "b in mA",
        "b / mA",
        "b mA",
        "# b_mA",
        "b (MV)",
    ],
)
def test_a_unit_of_the_wrong_kind_above_one_column(write, header):
    with pytest.raises(InputError, match="needs a voltage"):
        read_inputs(write(header + COLUMN))


@pytest.mark.parametrize(
    "line",
    [
        "# amplifier noise (uV) subtracted",
        "Voltages from run 3 (noise in uV removed)",
        '"Voltages from run 3 (noise in uV removed)"',
        "# amplifier noise (uV)",
        "# gain 5 uA/mV",
        "# the scope that we used for this run shows mV",
        "# bias (uA) held fixed",
    ],
)
def test_a_unit_in_passing_rescales_nothing(write, line):
    with pytest.warns(XbarmcWarning, match="read in V: .* mentions"):
        assert read_inputs(write(line + COLUMN)).tolist() == B


@pytest.mark.parametrize("line", ["Input voltage(s)", "# from chip A", "# after the op amp"])
def test_a_word_is_not_a_unit(write, line):
    assert read_inputs(write(line + COLUMN)).tolist() == B


@pytest.mark.parametrize(
    "text",
    [
        "# inputs in mV.\n# noise (uV) subtracted\n100\n200\n50\n",
        "b [mV]\n100\n200\n50\n",
        "# a (mV), b (V), c (mV)\n100,0.2,50\n",
    ],
)
def test_a_plain_statement_rescales(write, text):
    assert read_inputs(write(text)).tolist() == B
