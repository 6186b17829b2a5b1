"""Studies from Python and from files: all mistakes are found before any work."""

import numpy as np
import pytest
from support import A, B

from xbarmc.cli import load_study
from xbarmc.simulator import Hardware, InputError, baseline, noise, simulate
from xbarmc.validation import Study, sweep


def first_mse(study):
    return sweep(study, store="r.db").rows[0]["quantities"]["mse"]["simulated"]


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"rnak": [1]}, {}, "did you mean rank"),
        ({"colour": [1]}, {}, "the keys are scheme"),
        ([("rank", [1])], {}, "must be a dict"),
        ({"rank": 1}, {}, "must be a list"),
        ({"clip": "zero"}, {}, "must be a list"),
        ({"rank": []}, {}, "no values"),
        ({"rank": {"low": 1}}, {}, "cannot be named"),
        ({"rank": [1, 3]}, {}, "at rank = 3: .*usable ranks are 1 to 2"),
        ({"rank": [1], "replicas": [2, 1]}, {}, "a pair"),
        ({"replicas": [(2, 1)]}, {}, "needs a rank"),
        ({"scheme": ["baseline"], "rank": [1]}, {}, "baseline has no rank"),
        ({"scheme": ["flas-tuned"], "rank": [1]}, {}, "give nmse"),
        ({"scheme": ["FLASH"]}, {}, "scheme must be"),
        ({"nmse": [0.1], "rank": [1]}, {}, "optimiser chooses"),
        ({"g_upper": [1e-5, 1e-3]}, {}, "at most g_max"),
        ({"r_tia": [1e3, np.nan]}, {}, "finite"),
        ({"noise": [noise.Custom(lambda g, z, u: g)]}, {}, "cannot be stored"),
        ({"matrix": [A]}, {}, "dict of matrices"),
        ({"seed": range(1001), "r_tia": range(100, 1100)}, {}, "limit is 1,000,000"),
        ({}, {"trials": 1}, "at least 2"),
        ({}, {"theory": "mine"}, "theory must be"),
        ({"seed": [0, 1]}, {"false_alarm": 1e-15}, "share of false_alarm"),
        ({}, {"hardware": lambda sigma: None}, "sigma must be a key"),
        ({"sigma": [1]}, {"hardware": lambda sigma: None}, "must return a Hardware"),
        ({"error": [1]}, {"hardware": lambda error: None}, "is taken"),
    ],
)
def test_mistakes_in_python(grid, options, words):
    with pytest.raises(InputError, match=words):
        Study(A, B, grid, **options)


def test_the_grid_changes_the_given_hardware_or_calls_the_given_function():
    hardware = Hardware(g_max=50e-6, noise=noise.Uniform(2e-6))
    expected = simulate(baseline(A, hardware), B).mse.mean
    named = Study(A, B, {"noise": {"flat": hardware.noise}}, hardware=Hardware(g_max=50e-6))
    made = Study(
        A,
        B,
        {"sigma": np.array([2e-6])},
        hardware=lambda sigma: Hardware(g_max=50e-6, noise=noise.Uniform(sigma)),
    )
    assert first_mse(named) == first_mse(made) == expected
    assert (named.grid, made.grid) == ({"noise": ["flat"]}, {"sigma": [2e-6]})


def test_named_matrices_have_their_own_inputs_and_are_copied(problem):
    matrix, inputs = problem
    expected = simulate(baseline(matrix), inputs).mse.mean
    study = Study({"big": matrix, "small": A}, {"small": B, "big": inputs}, {"seed": [0, 1]})
    matrix *= 2
    inputs *= 2
    assert repr(study) == "<Study of 4 points over matrix × seed>"
    assert first_mse(study) == expected
    with pytest.raises(InputError, match="same names"):
        Study({"big": matrix}, {"small": B}, {})


def test_a_file_means_the_same_as_python(write_study, problem, monkeypatch, tmp_path_factory):
    path = write_study(
        'rank = [3]\nreplicas = ["2,1", [1, 2]]\nr-tia = ["2k"]\nnoise = ["laplace:1uS"]',
        'trials = "1k"\nseed = 4\ng_max = "80uS"',
    )
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    from_file = sweep(load_study(path), store="r.db")
    hardware = Hardware(g_max=80e-6, r_tia=2e3, noise=noise.Laplace(1e-6))
    grid = {"rank": [3], "replicas": [(2, 1), (1, 2)]}
    study = Study(*problem, grid, hardware=hardware, trials=1000, seed=4)
    assert sweep(study, store="r.db").sampled_trials == 0
    row = from_file.rows[1]
    assert (row["r_tia"], row["g_max"], row["replicas"]) == (2e3, 80e-6, [1, 2])


def test_a_file_can_pair_each_matrix_with_its_inputs(folder, problem):
    np.save("small.npy", A)
    (folder / "s.toml").write_text(
        'trials = 9\n[grid]\nmatrix = [{matrix = "A.npy", inputs = "b.npy"},\n'
        '{matrix = "small.npy", random_inputs = 5}]\npeak_voltage = ["100mV", 0.2]'
    )
    rows = sweep(load_study("s.toml"), store="r.db").rows
    assert [(row["matrix"], row["peak_voltage"], row["devices"]) for row in rows] == [
        (name, volts, devices)
        for name, devices in (("A.npy", 1024), ("small.npy", 12))
        for volts in (0.1, 0.2)
    ]


def test_tables_of_one_file_are_told_apart_and_override_nothing(folder, problem):
    grid = "[grid]\nmatrix = [{matrix='A.npy', inputs='b.npy'}, {matrix='A.npy', random_inputs=5}]"
    (folder / "s.toml").write_text(grid)
    assert load_study("s.toml").grid["matrix"][1] == "matrix = A.npy, random_inputs = 5"
    (folder / "s.toml").write_text(f"random_inputs = 9\n{grid}")
    with pytest.raises(InputError, match="random"):
        load_study("s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(write_study, encoding):
    path = write_study('g_max = ["50 µS"]')
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_study(path).grid["g_max"] == [50e-6]


@pytest.mark.parametrize(
    ("grid", "top", "words"),
    [
        ("rnak = [2]", "", "unknown key 'rnak' in [grid]; did you mean rank?"),
        ("rank = [2]", "trails = 10", "did you mean trials?"),
        ("rank = [2]", "[gird]", "did you mean grid?"),
        ("rank = [2]\ntrials = 10", "", "move it above [grid]"),
        ("tolerance = [0.1]", "", "whole study"),
        ("rank = [2]", "rank = 3", "both in the grid"),
        ("", "rank = [2, 3]", "move it under [grid]"),
        ("r_tia = [1e3]\nr-tia = [2e3]", "", "given twice"),
        ('r_tia = ["5k", "5uS"]', "", "is a conductance"),
        ("r_tia = [5k]", "", "not valid TOML"),
        ("rank = [2, 17]", "", "usable ranks are 1 to 16"),
        ("rank = [true]", "", "whole number"),
        ('noise = ["gaussian:1uS", "gausian:1uS"]', "", "no shape, preset or file"),
        ("noise = [1979-05-27]", "", "must be text"),
        ('layout = ["inputs-outputs", "pytorch"]', "", "transpose"),
    ],
)
def test_mistakes_in_a_file_stop_the_command_before_any_work(
    write_study, command, folder, grid, top, words
):
    write_study(grid, top)
    status, output, errors = command()
    assert (status, output) == (2, "")
    assert errors.startswith("xbarmc: error: study.toml: ")
    assert words in errors
    assert not (folder / "r.db").exists()


@pytest.mark.parametrize(
    ("contents", "words"), [(None, "cannot read"), (b"", "describes nothing"), (b"\xb5", "UTF-8")]
)
def test_files_that_are_no_study(folder, contents, words):
    if contents is not None:
        (folder / "s.toml").write_bytes(contents)
    with pytest.raises(InputError, match=words):
        load_study("s.toml")
