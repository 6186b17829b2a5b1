"""`xbarmc validate`, `compare` and `fit`, and the options that all commands share."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import A, B, close, python

from xbarmc.cli._hardware import parse_hardware
from xbarmc.cli._main import COMMANDS
from xbarmc.simulator import Converter, Hardware, Wires, baseline, noise, save_design


@pytest.fixture
def files(command):
    np.save("A.npy", A)
    np.save("b.npy", B)
    np.savetxt("A.csv", A, delimiter=",")
    np.save("nan.npy", [[1, np.nan]] * 3)
    np.save("complex.npy", np.array(A) * 1j)
    np.save("short.npy", B[:2])
    save_design(baseline(A, g_upper=20e-6), "design.npz")


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_with_no_files_it_judges_both_schemes_on_the_papers_example(command):
    status, out, err = command("validate --false-alarm 1e-6 --plot run.png")
    assert status == 0
    assert "baseline: 24 inputs × 24 outputs" in out
    assert "flas, rank 8" in out
    assert "7.9%" in out
    assert "warning" not in err
    assert "warning: stage 2 is driven" in command("validate --v-max 0.2V --trials 10").err
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("matrix", ["A.npy", "A.csv"])
def test_json_holds_the_worked_case_and_repeats_itself(command, matrix):
    line = f"validate {matrix} b.npy --rank 1 --replicas 2,3 --noise gaussian:0.5uS --seed 3 --json"
    status, out, _ = command(f"{line} --false-alarm 1e-6 --nmse 0.17")
    result = strict_json(out)
    assert (status, result["verdict"], result["seed"]) == (0, "agrees", 3)
    assert result["quantities"]["mse"]["predicted"] == close(0.03171718495463171)
    for name in ("mse", "power_total", "power_memristor", "power_tia"):
        assert {"predicted", "simulated", "stderr"} <= set(result["quantities"][name])
    assert (result["devices"], result["device_budget"]) == (24, 12)
    assert 0 <= result["designs"][0]["yield"]["value"] <= 1
    assert command(f"validate {' '.join(result['arguments'])}").out == out


@pytest.mark.parametrize(
    ("options", "status"),
    [("--clip zero --theory paper", 1), ("--clip zero --false-alarm 1e-6", 0), ("--trials 50", 3)],
)
def test_the_exit_status_is_the_verdict(command, options, status):
    assert command(f"validate {options}").status == status


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("given", ["A.npy b.npy", "b.npy"])
def test_a_saved_design_runs_as_saved_or_on_changed_hardware(command, given):
    def power(options):
        result = strict_json(command(f"validate {given} --design design.npz --json {options}").out)
        return result["quantities"]["power_tia"]["predicted"]

    assert power("--r-tia 10k") == close(2 * power(""))


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("validate nan.npy b.npy", "NaN"),
        ("validate complex.npy b.npy", "complex"),
        ("validate A.npy short.npy", "transpose"),
        ("validate missing.npy b.npy", "missing.npy"),
        ("validate A.npy b.npy --rank 3", "usable ranks are 1 to 2"),
        ("validate --replicas 2,1", "add --rank"),
        ("validate --rank 2 --replicas 2", "--replicas"),
        ("validate --trials 0", "--trials"),
        ("validate --trials 1e13", "trials"),
        ("validate --seed x", "--seed"),
        ("validate --g-min 5k --g-max 1uS", "g_min"),
        ("validate --r-tia 5uS", "--r-tia"),
        ("validate --noise gauss:1uS", "gaussian"),
        ("validate --noise gaussian", "needs its σ"),
        ("validate --noise pcm-joshi --g-max 100uS", "pcm-joshi is fitted"),
        ("validate --clip yes", "clip"),
        ("validate --compensate-drift", "--drift"),
        ("validate --stuck 5", "0.05"),
        ("validate --tolerance 2", "tolerance"),
        ("validate --plot nowhere/x.png", "no folder"),
        ("validate --plot x.txt", ".png"),
        ("validate --design design.npz", "another matrix"),
        ("validate b.npy --design design.npz --rank 1", "--design fixes"),
        ("validate --frobnicate", "--frobnicate"),
        ("compare --replicas 2,1", "rank"),
        ("compare --noise rram-milo --g-min 1uS", "rram-milo is fitted"),
        ("fit A.csv --save A.csv", "A.csv"),
    ],
)
def test_bad_input_is_one_line_and_status_2(command, line, named):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert err.splitlines()[-1].startswith("xbarmc: error: ")
    assert named in err


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("validate --nmse 5 --trials 10 --v-max 1V", "for 5% write 0.05"),
        ("optimize --power 200 --scheme baseline", "write 200uW"),
        ("validate --rank 4 --trials 10 --v-max 0.1", "stage 2 is driven"),
    ],
)
def test_likely_slips_get_a_fitting_warning(command, line, hint):
    err = command(line).err
    assert hint in err
    assert "flas-tuned" not in err


def test_a_bug_is_not_mistaken_for_a_disagreement(command, monkeypatch):
    monkeypatch.setattr("xbarmc.cli._commands.validate.validate", lambda *_, **__: 1 / 0)
    status, _, err = command("validate")
    assert status == 70
    assert "internal error" in err


def test_a_missing_extra_says_how_to_install_it_before_the_run(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = command("validate --plot x.png")
    assert (status, out) == (2, "")
    assert 'pip install "matplotlib>=' in err


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"g_min": "2uS", "g_max": 5e-5, "r_tia": "1k"},
            {"g_min": 2e-6, "g_max": 5e-5, "r_tia": 1e3},
        ),
        ({"noise": "lognormal:5%"}, {"noise": noise.LogNormal(noise.Proportional(0.05))}),
        ({"noise": "student-t:1uS,6"}, {"noise": noise.StudentT(1e-6, dof=6)}),
        (
            {"noise": "rram-wan", "clip": "range"},
            {"noise": noise.preset("rram-wan"), "clip": "range"},
        ),
        (
            {"stuck": "1%,0.002", "levels": "16"},
            {"stuck": noise.Stuck(low=0.01, high=0.002), "levels": 16},
        ),
        (
            {"drift": "1h,0.05,0.01", "compensate_drift": True},
            {"drift": noise.Drift(3600, 0.05, 0.01, compensate=True)},
        ),
        ({"read_noise": "2%,1nS"}, {"read_noise": noise.ReadNoise(sigma=1e-9, relative=0.02)}),
        ({"tia_noise": "1mV", "v_max": "0.3V"}, {"tia_noise": 1e-3, "v_max": 0.3}),
        ({"wire": "2ohm,0", "wire_tolerance": "1e-6"}, {"wires": Wires(2, 0, 1e-6)}),
        ({"tile": "64x32", "adc": "6,0.5V"}, {"tile": (64, 32), "adc": Converter(6, 0.5)}),
        ({"dac": 8, "wire": "none"}, {"dac": Converter(8)}),
    ],
)
def test_every_hardware_option_reaches_the_hardware(settings, expected):
    assert parse_hardware(settings) == Hardware(**expected)


def test_a_fit_is_accepted_as_noise_and_its_name_stays_text(command):
    rng = np.random.default_rng(0)
    targets = np.repeat([1.0, 10.0, 25.0], 400)
    pairs = np.column_stack([targets, targets * rng.normal(1.02, 0.05, len(targets))])
    np.savetxt("m.csv", pairs, delimiter=",", header="target (uS),measured (uS)", comments="")
    name = "=$a^$\x1b[2J.json"
    status, out, _ = command(f"fit m.csv --save '{name}' --plot fit.svg --csv fit.csv --json")
    assert status == 0
    assert [row["sigma"] / row["target"] for row in strict_json(out)["rows"]] == close(
        [0.05] * 3, 0.2
    )
    status, out, err = command(f"compare --noise '{name}' --rank 4 --csv t.csv --plot t.png")
    assert status == 0
    assert "\x1b" not in out + err
    with open("t.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["model"][:2] for row in rows] == ["'="] * 2
    assert rows[0]["theory"] == "exact"


def test_compare_runs_the_presets_that_fit_the_other_options(command):
    status, out, err = command("compare --rank 4 --g-max 20uS --trials 300 --json")
    assert status == 0
    models = {row["model"] for row in strict_json(out)["rows"]}
    assert models == {"paper", "pcm-nandakumar", "pcm-joshi", "rram-wan"}
    assert "rram-milo is left out" in err


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(command, name):
    assert name in command("--help").out
    status, out, _ = command(f"{name} --help")
    assert status == 0
    assert "--json" in out


def test_help_and_the_formulas_import_nothing_heavy():
    code = """
        import sys
        from xbarmc.cli import main
        main(["--help"])
        early = "numpy" in sys.modules
        main(["validate", "--help"])
        from xbarmc import analytic, simulator, validation
        analytic.predict(simulator.baseline([[1.0]]), [0.1])
        print(early, {"numba", "scipy", "matplotlib", "distributed", "pandas"} & set(sys.modules))
    """
    assert python(code).splitlines()[-1] == "False set()"


def test_help_leads_with_an_example_and_help_all_has_the_rest(command):
    short, whole = (command(f"validate {flag}").out for flag in ("--help", "--help-all"))
    assert short.index("xbarmc validate weights.npy") < short.index("--rank")
    assert len(short.splitlines()) < 80
    assert "--read-noise" not in short
    assert "--read-noise" in whole


def test_the_reports_of_one_command_share_its_false_alarm_rate(command):
    found = json.loads(command("validate --false-alarm 0.01 --trials 10 --json").out)
    assert [report["false_alarm"] for report in found["designs"]] == [0.005, 0.005]
