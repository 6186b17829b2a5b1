"""Tables that are hard to read: each command reads them, or gives advice that works there."""

import re

import numpy as np
import pytest

from xbarmc.simulator import InputError, XbarmcWarning, read_inputs
from xbarmc.simulator._network._model_files import read_examples

CLASSES = [0, 2, 2, 1, 0, 1]
DOUBTFUL = [
    "0,1\n1,2\n3,4\n",
    "0,1.5\n1,2.5\n2,3.5\n",
    "1,25\n2,50\n",
    "1,234;2\n3;4\n",
    "1.5;2,5\n3;4\n",
    ",5\n7,2\n3,4\n",
    "1,2\nx,4\n5,6\n",
    "a,1\n7,2\nc,3\nd,4\n",
    "1\n2\n3,5\n4\n",
    "target (uS),measured (uS)\n" + "1,1.1\n" * 5,
    "target,I_read\n1,2\n1,3\n",
]


@pytest.mark.parametrize(
    "line",
    [
        "fit table.csv",
        "validate table.csv b.npy",
        "optimize A.npy table.csv --nmse 0.1",
        "compare table.csv b.npy",
        "frontier A.npy table.csv",
        "spice table.csv b.npy",
        "network none.onnx table.csv",
        "network none.onnx A.npy --labels table.csv",
        "network none.onnx A.npy --calibration table.csv",
    ],
)
def test_every_option_that_an_error_suggests_exists(command, write, monkeypatch, line):
    monkeypatch.setattr("xbarmc.cli._commands.network.need_torch", lambda: None)
    monkeypatch.setattr("xbarmc.cli._commands.network.torch_threads", lambda _: np.errstate())
    np.save("A.npy", np.ones((9, 9)))
    np.save("b.npy", np.ones(9))
    name, about_table = line.split()[0], 0
    known = {*re.findall(r"--[a-z-]+", command(f"{name} --help-all").out)}
    # There it names a file, and is no answer to a question.
    known -= {"--labels"} if name == "network" else set()
    for text in DOUBTFUL:
        write(text)
        status, _, err = command(line)
        about_table += "error: table.csv" in err
        assert status == 2
        assert {*re.findall(r"--[a-z-]+", err)} <= known, err
    assert about_table >= 5


@pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "{c}"),
        ("0", "{c}"),
        ("label", "{c}.0"),
        (",0", "{n},{c}"),
        ("ImageId,Label", "{m},{c}"),
        ("ImageId;Label", "10{n};{c}"),
        ("Label,ImageId", "{c},{m}"),
        ("file,label", "image{n}.png,{c}"),
        ("", "{n},{c}"),
        ("", "{m} {c}"),
    ],
)
def test_labels_are_read_as_people_save_them(write, header, form):
    rows = (form.format(c=c, n=n, m=n + 1) for n, c in enumerate(CLASSES))
    name = write("\n".join([header, *rows]))
    assert read_examples(name, labels_of=6).ravel().tolist() == CLASSES


def test_labels_that_fit_in_no_reading_are_refused(write):
    with pytest.raises(InputError, match="a header of words"):
        read_examples(write("\n".join(map(str, CLASSES))), labels_of=3)


def test_a_fault_in_every_reading_is_named(write):
    with pytest.raises(InputError, match="line 3, column 2: 'NaN'"):
        read_examples(write("ImageId,Label\n1,2\n2,NaN\n3,0\n4,1\n"), labels_of=4)


@pytest.mark.parametrize("none", ["-", "[-]", "—", "n/a", ""])
def test_a_row_of_units_may_have_a_gap(write, none):
    with pytest.warns(XbarmcWarning, match="read in mV"):
        inputs = read_inputs(write(f"sample,a,b\n{none},mV,mV\ns1,100,200\ns2,20,150\n"))
    assert inputs.tolist() == [[0.1, 0.2], [0.02, 0.15]]
