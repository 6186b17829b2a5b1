"""Files of measurements give the right pairs, or a refusal that names the cause."""

import re

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from xbarmc.simulator import InputError, XbarmcWarning, read_measurements

pytestmark = pytest.mark.filterwarnings("error")
TARGETS = [4] * 5 + [50] * 5
MEASURED = [4.25, 3.875, 4.125, 3.75, 4.0625, 51.25, 48.75, 50.625, 49.375, 50.125]


def rows(form):
    """The measurements, with t and m in µS, rt and rm in kΩ, i in µA at 0.25 V, and an index n."""
    return "".join(
        form.format(t=t, m=m, rt=1e3 / t, rm=1e3 / m, i=m / 4, n=n) + "\n"
        for n, (t, m) in enumerate(zip(TARGETS, MEASURED, strict=True), 1)
    )


def levels(form):
    return "".join(form.format(*it) + "\n" for it in zip(MEASURED[:5], MEASURED[5:], strict=True))


def check(name, **options):
    found = read_measurements(name, **options)
    np.testing.assert_allclose([*found], np.array([TARGETS, MEASURED]) * 1e-6, rtol=1e-12)
    return found


PLAIN, SWAPPED, HEADER = rows("{t},{m}"), rows("{m},{t}"), "target (uS),measured (uS)\n"


@pytest.mark.parametrize(
    "content",
    [
        rows("{t}e-6,{m}e-6"),
        HEADER + PLAIN,
        ("target [µS],measured [µS]\n" + PLAIN).encode("cp1252"),
        "TARGET (US),MEASURED (ΜS)\n" + PLAIN,
        "g_target_us,g_meas_us\n" + PLAIN,
        "G0 / μS,G / microsiemens\n" + PLAIN,
        "Chip 3 in uS\ntarget,measured\n" + PLAIN,
        "# unit: uS\n" + PLAIN,
        "target (uS) measured (nS)\n" + rows("{t} {m}e3"),
        rows("{t} µS;{m} µS").replace(".", ","),
        rows("{t} uS {m}e-3 mS"),
        ",a (uS),b (uS)\n" + rows("{n},{t},{m}"),
        ",0,1\n" + rows("{n},{t}e-6,{m}e-6"),
        '"target_uS" "measured_uS"\n' + rows('"{n}" {t} {m}'),
        "device,Measured (uS),ok,Target (uS)\n" + rows("{n},{m},yes,{t}"),
        # The measurement first.
        "readback (uS),written (uS)\n" + SWAPPED,
        "G (uS),setpoint (uS)\n" + SWAPPED,
        "# measured_uS;target_uS\n# wafer 2\n" + rows("{m} {t}"),
        "Measured G   Target G\n" + rows("{m}e-6   {t}e-6"),
        "Measured G (uS) Target G (uS)\n" + rows("{m} {t}"),
        "Actual\tWritten\n(uS)\t(uS)\nwafer 2\twafer 2\n" + rows("{m}\t{t}"),
        "Measured by,Ada\nGset (uS),G (uS)\n" + PLAIN,
        # Names with further words.
        *(
            f"target (uS),{name} (uS)\n" + PLAIN
            for name in (
                "measured avg",
                "mean read",
                "measured at time 1s",
                "measured median",
                "measured at room temperature",
                "Measured (25 °C)",
                "measured after delay",
            )
        ),
        "target avg (uS),measured n=1 (uS)\n" + PLAIN,
        "target,measured at time 1s\n" + rows("{t}e-6,{m}e-6"),
        "target (uS),measured avg (uS),measured (uS)\n" + rows("{t},7,{m}"),
        "target (uS),measured mean (uS),G (uS)\n" + rows("{t},7,{m}"),
        "target,measured,T (K)\n" + rows("{t}e-6,{m}e-6,30{n}"),
        "device,target,measured\n-,uS,uS\n" + rows("d{n},{t},{m}"),
        # Other quantities.
        "target (kΩ),measured (kohm)\n" + rows("{rt},{rm}"),
        "Rmeas,Rtarget\n" + rows("{rm}e3,{rt}e3"),
        "target (uS),R (kOhm)\n" + rows("{t},{rm}"),
        "Read voltage (mV),250\ntarget (uS),current (uA)\n" + rows("{t},{i}"),
        "# Vread = 0.25 V\nG_target_uS,I_meas_A\n" + rows("{t},{i}e-6"),
        "target (uS),I @ 0.25 V (uA)\n" + rows("{t},{i}"),
        "target (uS),V_read (V),I_read (uA)\n" + rows("{t},-0.25,-{i}"),
        "# Vread = 0.25 V\n# G_set;I_final\n" + rows("{t}e-6;{i}e-6"),
        rows("{t}e-6,S,{rm},kohm"),
        "cell  target_uS  meas_uS\n" + rows("c{n}  {t}  {m}").replace(".", ","),
        "G_target,I_meas,G\n" + rows("{t}e-6,{i}e-6,{m}e-6"),
        "target (uS),I_meas (uA),G_meas (uS)\n" + rows("{t},{i},{m}"),
        "meas_time_ms,target_ms,meas_ms,meas_std_ms\n" + rows("5,{t}e-3,{m}e-3,1e-4"),
        "target,measured,unit\n" + rows("{t}e-3,{m}e-3,mS"),
        "target,unit,measured,unit\n" + rows("{t},uS,{rm},kohm"),
        # Preambles.
        "Gain,3\nOperator,Ada\nSize,10,10\n" + HEADER + PLAIN,
        "Title, read\n" + "Parameter, Measurement.Stop, On\n" * 300 + "Dimension1, 10, 10\n"
        "DataName, Gset, G1\n" + rows("DataValue, {t}e-6, {m}e-6"),
        # One column for each target.
        "4e-6,5e-5\n" + levels("{}e-6,{}e-6"),
        "4 uS,50 uS\n" + levels("{},{}"),
        "4 US,50 US\n" + levels("{},{}"),
        "cycle,G_4uS,G_50uS\n" + levels("7,{},{}"),
        "target 250 kohm (uS),target 20 kohm (uS)\n" + levels("{},{}"),
        "target (uS),4,50\n" + levels("cell,{},{}"),
    ],
    ids=lambda content: repr(content[:40]),
)
def test_what_labs_record_is_read_in_silence(write, content):
    check(write(content))


def test_the_result_names_its_columns_and_units(write):
    found = check(write("I (uA),G_target\n" + rows("{i},{t}e-6")), read_voltage="250mV")
    assert str(found) == (
        "10 measurements; target: column 2 'G_target' in S (no unit is stated); "
        "measured: column 1 'I (uA)' in uA, read at 250 mV"
    )


def test_levels_may_be_measured_unequally_often(write):
    found = read_measurements(write("4 uS,50 uS\n" + levels("{},{}") + ",50.5\n,49.5\n"))
    assert np.unique(found.targets, return_counts=True)[1].tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (PLAIN, "unlikely in S", {"unit": "uS"}),
        ("R_target,R_meas\n" + rows("{rt},{rm}"), "unlikely in Ω", {"unit": "kohm"}),
        ("target (uS),measured\n" + PLAIN, "not for every column", {"unit": "uS"}),
        ("Target (MS),Measured (MS)\n" + rows("{t}e-3,{m}e-3"), "unclear", {"unit": "mS,mS"}),
        (
            "target,I_meas (uA)\n" + rows("{t}e-6,{i}"),
            "has none",
            {"unit": "S", "read_voltage": 0.25},
        ),
        ("target (uS),I (uA)\n" + rows("{t},{i}"), "read voltage", {"read_voltage": 0.25}),
        (rows("{m}e-6,{t}e-6"), "neither names nor values", {"target": 2}),
        ("0,1\n" + rows("{t}e-6,{m}e-6"), "pandas", {"header": True}),
        ("4.001e-6,5.001e-5\n" + levels("{}e-6,{}e-6"), "could give their targets", None),
        ("4 uS,50 uS\n" + levels("{}e-6,{}e-6"), "far from its target", {"unit": "S"}),
        (
            "target (uS),meas 1 s (uS),meas 1 h (uS)\n" + rows("{t},7,{m}"),
            "3 'meas 1 h (uS)'",
            {"measured": "1 h"},
        ),
        ("low (uS),high (uS)\n" + levels("{},{}"), "head each column with its target", None),
        (HEADER + rows("{t},{m},25.5"), "2 names and the rows have 3", None),
        (HEADER + rows("{t},{m}").replace(".", ","), "commas mark decimals", None),
        (HEADER + PLAIN + "4,4,5\n", "line 12: this row has 3 cells", None),
        (
            HEADER + "4,\n" + PLAIN,
            "column 2: the cell is empty; if nothing was measured, delete",
            None,
        ),
        (HEADER + "4,nan\n" + PLAIN, "if nothing was measured, delete the row", None),
        (HEADER + "4,fail\n" + PLAIN, "line 2, column 2: 'fail' is not a number", None),
        ("id," + HEADER + "a,4,fail\n" + rows("d{n},{t},{m}"), "line 2, column 3: 'fail'", None),
        (HEADER + "fail,4\n" + PLAIN, "line 2, column 1: 'fail' is not a number", None),
        (HEADER + PLAIN + "Second chip\n" + PLAIN, "line 12", None),
        (
            HEADER + PLAIN + f"{sum(TARGETS)},{sum(MEASURED)}\n",
            "line 12: this row is the sum",
            None,
        ),
        (HEADER + PLAIN + "4,5kΩ\n", "line 12, column 2: '5kΩ' is a resistance", None),
        (HEADER + "-1,1\n" + PLAIN, "pair 1", None),
        ("R_target,R_meas\n1e4,9.91e37\n2e4,2e4\n", "line 2, column 2: 9.91e+37 Ω", None),
        ("R_target,R_meas\n1e4,1e4\n2e4,0\n", "line 3, column 2: 0 Ω", None),
        ("target (uS),measured std (uS)\n" + PLAIN, "cannot tell", None),
        ("target (uS),read count\n" + PLAIN, "cannot tell", None),
        ("target (uS),mean (uS)\n4,4.1\n9,9.2\n50,51\n", "nothing of the spread", None),
        ("target (uS),mean (uS),std err (uS)\n4,4.1,1\n9,9.2,1\n", "nothing of the spread", None),
        ("target (kohm),mean (kohm),sd (kohm)\n4,4.1,1\n9,9.2,1\n", "of a resistance", None),
        (HEADER + PLAIN + "# after 1 h\n" + PLAIN, "may change what the rows below mean", None),
        (
            "set (us),final (us)\n" + PLAIN,
            "(a time)",
            {"target": 1, "measured": 2, "unit": "uS,uS"},
        ),
        (HEADER + PLAIN + "# measured,target\n" + SWAPPED, "line 12: '# measured,target'", None),
        (HEADER + PLAIN + "# now in nS\n" + PLAIN, "may change what the rows below mean", None),
        ("target (uS),temperature\n" + PLAIN, "cannot tell", None),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause_and_its_advice_works(write, text, message, options):
    with pytest.raises(InputError, match=re.escape(message)):
        read_measurements(write(text))
    if options:
        check(write(text), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "mS"}, "the file says uS"),
        ({"unit": "mV"}, "must be a unit of conductance"),
        ({"target": 3}, "fits 0 columns"),
        ({"target": "uS"}, "fits 2 columns"),
        ({"target": 1, "measured": 1}, "cannot tell"),
        ({"read_voltage": 0.2}, "no effect"),
    ],
)
def test_options_that_do_not_fit(write, options, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(HEADER + PLAIN), **options)


@pytest.mark.parametrize(
    "last", ["Mean,27,27.1", "Std. dev.,23,23.2", "Total,270,270", "End of run"]
)
def test_a_summary_is_skipped_and_reported(write, last):
    with pytest.warns(XbarmcWarning, match="skipped as no measurement: line 12"):
        check(write("cell," + HEADER + rows("c{n},{t},{m}") + last))


def test_unnamed_scattered_targets_come_first_with_a_warning(write):
    with pytest.warns(XbarmcWarning, match="first column as the target"):
        found = read_measurements(write("1.04e-5,1.02e-5\n2e-5,1.97e-5\n3e-5,3.15e-5\n"))
    assert found.targets.tolist() == [1.04e-5, 2e-5, 3e-5]


@pytest.mark.parametrize(
    "name", ["delay (s)", "DELAY (MS)", "wait_us", "bake (s)", "read time (ms)", "t [h]", "age"]
)
@pytest.mark.parametrize("options", [{}, {"target": 1}])
def test_a_time_is_no_target(write, name, options):
    with pytest.raises(InputError):
        read_measurements(write(f"{name},G_read (uS)\n" + PLAIN), **options)


@pytest.mark.parametrize(
    ("name", "early", "late", "seconds"),
    [
        ("time (s)", "1", "60", [1, 60]),
        ("Zeit (min)", "1", "60", [60, 3600]),
        ("delay_ms", "1", "60", [0.001, 0.06]),
        ("t", "0", "1e5", [0, 1e5]),
        ("time (s)", "0.5", '"100,000.0"', [0.5, 1e5]),
        ("when", "1 s", "2h", [1, 7200]),
        ("date", "2024-01-01", "2024-02-01", None),
    ],
)
def test_times_are_kept_and_never_pooled_in_silence(write, name, early, late, seconds):
    first = f"{name}," + HEADER + rows(early + ",{t},{m}")
    check(write(first))
    with pytest.warns(XbarmcWarning, match="has 2 times.*pooled"):
        found = read_measurements(write(first + rows(late + ",{t},{m}")))
    assert found.to_dict().get("times") == (seconds and np.repeat(seconds, 10).tolist())


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("4 uS at 1 s,50 uS at 1 h\n" + levels("{},{}"), [1] * 5 + [3600] * 5),
        ("time (s),4 uS,50 uS\n1,4.1,\n9,4.2,51\n", [1, 9, 9]),
        ("time,4 uS,50 uS\n0,4.1,50.2\n1,4.2,51\n", [0, 1, 0, 1]),
    ],
)
def test_times_beside_a_column_for_each_target(write, text, seconds):
    with pytest.warns(XbarmcWarning, match="has 2 times"):
        assert read_measurements(write(text)).times.tolist() == seconds


def test_an_unnamed_column_could_be_a_time(write):
    with pytest.warns(XbarmcWarning, match=r"unnamed columns \(1\) vary and could be times"):
        check(write(rows("{n}0,{t}e-6,{m}e-6")), target=2, measured=3)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("target (uS),mean (uS),std (uS)", "{t},{m},{s}"),
        ("target (uS),mean (uS),std (uS)\n-,-,-", "{t},{m},{s}"),
        ("level (uS),Average (uS),Standard deviation (nS)", "{t},{m},{s}e3"),
        ("sigma,G_mean_uS,G_target_uS", "{s},{m},{t}"),
        ("target (uS),measured (uS),σ (%)", "{t},{m},5"),
        ("target (uS),I_mean @ 1 V (uA),I_std @ 1 V (uA)", "{t},{m},{s}"),
        ("target,count,mean,std,min,50%,max", "{t}e-6,9,{m}e-6,{s}e-6,0,{m}e-6,1e-4"),
    ],
)
def test_a_summary_gives_means_and_deviations(write, header, form):
    expected = [(10, 10.2, 0.51), (20, 19.8, 0.99), (40, 39.6, 1.98)]
    text = "\n".join([header, *(form.format(t=t, m=m, s=s) for t, m, s in expected)])
    found = read_measurements(write(text))
    np.testing.assert_allclose(np.c_[found.targets, found.measured, found.sigma] * 1e6, expected)
    assert found.to_dict().get("counts") == ([9] * 3 if "count" in header else None)
    with pytest.warns(XbarmcWarning, match="leave out its deviations"):
        tuple(found)


def test_arrays_by_position_and_by_name():
    targets, measured = np.array([TARGETS, MEASURED]) * 1e-6
    np.save("pairs.npy", np.c_[targets, measured])
    np.savez("a.npz", time=np.ones(10), measured=measured, target=targets, gain=3)
    np.savez("b.npz", x=measured, y=targets)
    scipy.io.savemat(
        "a.mat", {"R_meas": 1 / measured.reshape(2, 5), "G_target": targets.reshape(2, 5)}
    )
    with h5py.File("a.h5", "w") as file:
        file.update({"run/target_uS": TARGETS, "run/measured_uS": MEASURED})
    for name in ("pairs.npy", "a.npz", "a.mat", "a.h5"):
        check(name)
    check("b.npz", target="y")
    with pytest.raises(InputError, match="target="):
        read_measurements("b.npz")


def test_a_sheet_with_units_in_its_formats():
    pd.DataFrame({"measured": MEASURED, "target": TARGETS}).to_excel(
        "a.xlsx", startrow=2, startcol=1
    )
    book = openpyxl.load_workbook("a.xlsx")
    for row in book.active["C4:D13"]:
        for cell in row:
            cell.number_format = '0.00 "µS"'
    book.save("a.xlsx")
    check("a.xlsx")
