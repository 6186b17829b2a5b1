"""Files of target and measured conductance."""

import numpy as np
import pytest

from xbarmc.simulator import InputError, XbarmcWarning
from xbarmc.simulator._io._readers._measurements import read_measurements

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")
PAIRS = [[10e-6, 20e-6, 30e-6], [10.2e-6, 19.7e-6, 31.5e-6]]
MICRO = "10,10.2\n20,19.7\n30,31.5\n"


@pytest.mark.parametrize(
    "content",
    [
        "1e-5,1.02e-5\n2e-5,1.97e-5\n3e-5,3.15e-5\n",
        "target (µS),measured (µS)\n" + MICRO,
        ("target [µS],measured [µS]\n" + MICRO).encode("cp1252"),
        "TARGET (US),MEASURED (ΜS)\n" + MICRO,
        "g_target_uS,g_meas_uS\n" + MICRO,
        "G0 / μS,G / microsiemens\n" + MICRO,
        "target,measured\nuS,uS\n" + MICRO,
        "Chip 3 in uS\ntarget,measured\n" + MICRO,
        "# unit: uS\n" + MICRO,
        "target (uS) measured (nS)\n10 10200\n20 19700\n30 31500\n",
        "# measured_uS target_uS\n10.2 10\n19.7 20\n31.5 30\n",
        "measured,target\n(uS),(uS)\n10.2,10\n19.7,20\n31.5,30\n",
        "10 µS;10,2 µS\n20uS;19,7uS\n0,03 mS;31,5 uS\n",
        "10 uS 10.2 uS\n20 uS 19.7 uS\n30 uS 31.5 uS\n",
        ",a (uS),b (uS)\n0,10,10.2\n1,20,19.7\n2,30,31.5\n",
        "device,Measured (uS),ok,Target (uS)\n7,10.2,yes,10\n8,19.7,,20\n9,31.5,no,30\n",
    ],
)
def test_units_and_column_names(write, content):
    assert np.array(read_measurements(write(content))).tolist() == PAIRS


def test_an_array():
    np.save("pairs.npy", np.transpose(PAIRS))
    assert np.array(read_measurements("pairs.npy")).tolist() == PAIRS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("target (kΩ),measured (kΩ)\n" + MICRO, "needs a conductance"),
        ("target_kohm,measured_kohm\n" + MICRO, "needs a conductance"),
        ("target (us),measured (us)\n" + MICRO, "needs a conductance"),
        ("TARGET (MS),MEASURED (MS)\n" + MICRO, "needs a conductance"),
        ("target (uS),measured\n" + MICRO, "not for every column"),
        ("10uS,10uS\n20uS,5kΩ\n", "line 2, column 2: '5kΩ' is a resistance"),
        ("1e-6,2e-6,3e-6\n", "one column of target and one of measured"),
        ("1e-6,1e-6\n-1e-6,1e-6\n", "pair 2"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(text))


@pytest.mark.parametrize(
    ("text", "message"), [(MICRO, "taken as siemens"), ("10uS,10.2mS\n", "1.02e\\+03-fold")]
)
def test_a_likely_unit_slip_gets_a_warning(write, text, message):
    with pytest.warns(XbarmcWarning, match=message):
        read_measurements(write(text))
