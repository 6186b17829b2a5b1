"""Delimited text: what is read, what is asked about, and what is refused."""

import gzip
import json
import os
import re
import threading

import numpy as np
import pandas as pd
import pytest
from support import A, B

from xbarmc.cli import read_inputs, read_matrix
from xbarmc.simulator import InputError, XbarmcWarning

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")
CLEAN = "1,-2\n0.5,3\n-1,0.25\n"


@pytest.mark.parametrize(
    "text",
    [
        "1;-2\n0,5;3\n-1;0,25",
        "sep=;\r\n1;-2;\r\n0,5;3;\r\n\r\n-1;0,25;\r\n;;\r\n\x1a",
        "1\t-2\r0,5\t3\r-1\t0,25\r",
        "   1,0   -2,0\n   0,5    3,0\n  -1,0   0,25\n",
        "1, −2\n5.0D-01, +3.\n−1, 2.5d-1\n",
        '"1","-2"\n"0,5","3"\n"-1","0,25"\n',
        "１，－２\n０．５，３\n－１，０．２５\n",
        "100%,-200%\n50%,300%\n-100%,25%\n",
        "# weights\n% more\n1,-2 # first\n\n0.5,3\n// last\n-1,0.25\n",
        "Weights of layer 1\n\n1 -2\n0.5 3\n-1 0.25\n",
        "Weights, layer one, run A\n" + CLEAN,
        "Layer 1,\n,\nleft,right\n" + CLEAN + "Exported on 2024-05-01\n",
        '"out\n1","out, 2"\n' + CLEAN,
        "row 1\t1\t-2\nrow 2\t0.5\t3\nrow 3\t-1\t0.25\n",
        ",10,20\na,1,-2\nb,0.5,3\nc,-1,0.25\n",
        ",,\n,x,y\n,1,-2\n,0.5,3\n,-1,0.25\n",
        "x,y,remark\n1,-2,\n0.5,3,checked\n-1,0.25,\n",
        '"V1" "V2"\n"1" 1 -2\n"2" 0.5 3\n"3" -1 0.25\n',
        '"","V1","V2"\n"1",1,-2\n"2",0.5,3\n"3",-1,0.25\n',
        str(np.array(A)),
        repr(np.array(A, dtype=np.float32)),
        json.dumps(A),
        json.dumps(A, indent=2),
        "tensor([[ 1.00, -2.00],\n  [ 0.50,  3.00],\n  [-1.00,  0.25]], requires_grad=True)",
        "[1 -2; 0.5 3; -1 0.25]",
        "% weights\nA = [1 -2 % first\n     0.5 3\n     -1 0.25\n];\n",
        "A = [\n1, -2;\n0.5, 3;\n-1, 0.25];",
        "[1, -2]\n[0.5, 3]\n[-1, 0.25]\n",
        "| a | b |\n| 1 | -2 |\n| 0.5 | 3 |\n| -1 | 0.25 |\n",
    ],
)
def test_a_saved_table_equals_the_clean_one(write, text):
    assert read_matrix(write(text)).tolist() == A


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(write, encoding):
    assert read_matrix(write(f"Größe,Maß\n{CLEAN}".encode(encoding))).tolist() == A


@pytest.mark.parametrize("options", [{}, {"delimiter": ",", "header": "a,b", "footer": "end"}])
@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz", "a.txt.bz2", "a.txt.xz"])
def test_savetxt(name, options):
    np.savetxt(name, A, **options)
    assert read_matrix(name).tolist() == A


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 1), (3, 2), (300, 70)])
@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"index_label": "index"}]
)
def test_pandas_header_and_index_are_skipped(shape, options):
    values = np.random.default_rng(0).standard_normal(shape)
    pd.DataFrame(values).to_csv("a.csv", **options)
    assert np.array_equal(read_matrix("a.csv"), values)


def test_what_is_skipped_is_reported(write):
    name = write("# note\nTitle\n,x,y\na,1,-2\n\nb,0.5,3\n")
    with pytest.warns(XbarmcWarning) as caught:
        read_matrix(name)
    (message,) = [str(warning.message) for warning in caught]
    for part in ("table.csv", "lines 2 to 3", "column 1", "line 5", "comment on line 1"):
        assert part in message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [CLEAN, "1,2,3\n4,5,6\n7,8,9\n", "0,1,2\n", "0,0,1\n0,1,0\n"])
def test_a_clean_file_is_read_in_silence(write, text):
    assert (
        read_matrix(write(text)).tolist()
        == np.loadtxt(text.split(), delimiter=",", ndmin=2).tolist()
    )


def test_a_wide_pandas_header_over_floats_is_skipped():
    values = np.random.default_rng(0).standard_normal((3, 4))
    pd.DataFrame(values).to_csv("a.csv", index=False)
    assert np.array_equal(read_matrix("a.csv"), values)
    assert read_matrix("a.csv", header=False).shape == (4, 4)


@pytest.mark.parametrize(
    ("text", "option", "readings"),
    [
        ("0,1,2\n4,5,6\n", "header", {True: [[4, 5, 6]], False: [[0, 1, 2], [4, 5, 6]]}),
        ("1,2,3\n.5,5,6\n", "header", {True: [[0.5, 5, 6]], False: [[1, 2, 3], [0.5, 5, 6]]}),
        ("My weights\n0 1\n4 5\n", "header", {True: [[4, 5]], False: [[0, 1], [4, 5]]}),
        ("0,.5\n1,.2\n", "labels", {True: [[0.5], [0.2]], False: [[0, 0.5], [1, 0.2]]}),
        ("7,.5\n2,.2\n4,.1\n", "labels", {True: [[0.5], [0.2], [0.1]]}),
        ("a,0,.5\nb,1,.2\n", "labels", {True: [[0.5], [0.2]], False: [[0, 0.5], [1, 0.2]]}),
        ("1,25\n3,5\n", "decimal", {"comma": [[1.25], [3.5]], "point": [[1, 25], [3, 5]]}),
        ("1,234;5\n", "decimal", {"comma": [[1.234, 5]], "point": [[1234, 5]]}),
        ("1.234;0,5\n", "decimal", {"comma": [[1234, 0.5]]}),
    ],
)
def test_a_table_with_two_readings_names_the_option(write, text, option, readings):
    name = write(text)
    with pytest.raises(InputError, match=f"{option}="):
        read_matrix(name)
    for value, expected in readings.items():
        assert read_matrix(name, **{option: value}).tolist() == expected


def test_two_columns_of_digits_are_read_with_a_warning(write):
    with pytest.warns(XbarmcWarning, match='decimal="comma"'):
        assert read_matrix(write("1,2\n3,4\n")).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text", ["1.234,5;2,5\n", '"1,234.5",2.5\n', "1'234.5\t2.5", "1\xa0234,5;2,5"]
)
def test_thousands_that_cannot_be_decimals(write, text):
    assert read_matrix(write(text)).tolist() == [[1234.5, 2.5]]


def test_a_decimal_comma_far_down_is_found(write):
    assert read_matrix(write("5;7\n" * 500 + "0,5;1\n"))[-1].tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("5,2,\n4,5,6\n", "line 1, column 3: the cell is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("5\t\t3\n4\t5\t6\n", "line 1, column 2: the cell is empty"),
        ("x,y\n1.5,\n2.5,\n", "line 2, column 2: the cell is empty"),
        ("x,y\n,1.5\n,2.5\n", "line 2, column 1: the cell is empty"),
        (",x,y\na,,\nb,1,2\n", "line 2, column 2: the cell is empty"),
        ('0.5\n""\n0.2\n', "line 2, column 1: the cell is empty"),
        ("5,2,3\n\n4,5\n7,8,9\n", "line 3, column 3: this row ends at column 2"),
        ("5 2\n4 5 6\n7 8\n", "line 2, column 3: this row ends at column 3"),
        ("nan,nan\n1,2\n", "line 1, column 1: 'nan' is not a finite"),
        ("#N/A,2\n1,2.5\n", "line 1, column 1: '#N/A' is not a finite"),
        ("1.5, #DIV/0!\n1,2\n", "line 1, column 2: '#DIV/0!' is not a finite"),
        ("1.5,2\n3,-inf\n", "line 2, column 2: '-inf' is not a finite"),
        ("1.5,1e999\n", "line 1, column 2: '1e999' is too large"),
        ("1,abc,3\n4,5,6\n", "line 1, column 2: 'abc' is not a number"),
        ("abc,2.5\n4,5\n", "line 1, column 1: 'abc' is not a number"),
        ("1.O,2\n", "line 1, column 1: '1.O' is not a number"),
        ("1.5,1_0\n", "line 1, column 2: '1_0' is not a number"),
        ("(1.5),2\n(2.5),3\n", "line 1, column 1: '(1.5)' is not a number"),
        ("0.5\n0.2\nabc\n", "line 3, column 1: 'abc' is not a number"),
        ("1.5,2uS\n", "line 1, column 2: '2uS' is a conductance"),
        ("a,1.5\nb,2.5\n3,3.5\n", "line 3, column 1: '3' is a number in a column of text"),
        ("a,1.5\nb,2.5\nTotal,4\n", "line 3, column 1: 'Total' seems to sum up"),
        ("1.5,2\nSecond layer\n3,4\n", "line 2, column 1: 'Second layer' interrupts"),
        ('x,y\n"1.5,2\n3,4\n', "line 2: a quote opens"),
        (str(np.ones((50, 50))), "line 1: '...' stands for values"),
        ("[[1, 2], [3, 4]", "does not close"),
        ("[[1, 2],\n [3]]", "line 2, column 2: this row ends"),
        ("[[1,, 2], [3, 4, 5]]", "line 1, column 2: the cell is empty"),
        ("[[[1, 2]], [[3, 4]]]", "one or two axes"),
        ("A = [1 2; 3 4]';", "out of place"),
        ("A = [1 2];\nB = [3 4];", "line 2: 'B = ' is out of place"),
        ("A = 1e-3 * [1.5 2 3 4 5 6\n3 4 5 6 7 8\n3 4 5 6 7 8\n];", "line 1"),
        ("row,col,value\n0,0,1.5\n0,1,2.5\n", "entries by row and column"),
        (",i,j,w\n0,0,0,1.5\n1,0,1,2.5\n", "entries by row and column"),
        ("w\nabout 0.5\n0.2\n0.1\n0.3\n", "line 2, column 1: 'about 0.5' is not a number"),
        ('0.5\n0.2\n""\n', "line 3, column 1: the cell is empty"),
        ("a,b\n", "found no table of numbers"),
        ("\n# nothing\n", "found no table of numbers"),
        ("", "the file is empty"),
        ("1,2\n\0\0\0", "neither text nor"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
    ],
)
def test_a_fault_is_named_with_its_place(write, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_matrix(write(text))


def test_control_characters_do_not_reach_the_terminal(write):
    with pytest.raises(InputError) as caught:
        read_matrix(write("1.5,2\n3,\x1b[2J\n"))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    "text",
    [
        "0.1,0.2,0.05",
        "0.1\n0.2\n0.05\n",
        "0,1\n0,2\n0,05\n",
        ",0\n0,0.1\n1,0.2\n2,0.05\n",
        "100 mV\n0.2 V\n50mV\n",
        "100mV 200 mV 50 mV",
        "voltage (mV)\n100\n200\n50\n",
        "INPUT (MV)\n100\n200\n50\n",
        "input (m V)\n100\n200\n50\n",
        "input in mV,remark\n100,ok\n200,ok\n50,ok\n",
        'Report\n""\ninput (mV)\n100\n200\n50\n',
        "input_mv\n100\n200\n50\n",
        "The voltage that we applied to each word line (mV)\n100\n200\n50\n",
        "[0.1  0.2\n 0.05]",
        "# in mV\nb = [100; 200; 50];",
        "# inputs in mV\n100,200,50\n",
        "Read at 200 mV on the Nano line\n0.1,0.2,0.05\n",
    ],
)
def test_a_vector_in_any_form(write, text):
    assert read_inputs(write(text)).tolist() == B


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n0.1\n0.2\n0.05\n", B),
        ("0\n0.1\n0.2\n", [0, 0.1, 0.2]),
        ("0,0.1\n1,0.2\n2,0.05\n", B),
        ("0,1\n0,2\n0,3\n", [0.1, 0.2, 0.3]),
    ],
)
def test_the_matrix_settles_inputs_that_fit_in_one_way(write, text, expected):
    name = write(text)
    with pytest.raises(InputError, match="say which with"):
        read_inputs(name)
    with pytest.warns(XbarmcWarning, match="alone fits"):
        assert read_inputs(name, length=3).tolist() == expected


def test_inputs_that_fit_in_both_ways_are_refused(write):
    with pytest.raises(InputError, match="header="):
        read_inputs(write("0,1,2\n0.1,0.2,0.05\n"), length=3)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(write):
    os.mkfifo("pipe")
    writer = threading.Thread(target=write, args=(gzip.compress(CLEAN.encode()), "pipe"))
    writer.start()
    assert read_matrix("pipe").tolist() == A
    writer.join()
