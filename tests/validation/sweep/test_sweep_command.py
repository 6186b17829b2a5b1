"""Tables, plots, progress and exit statuses."""

import json
import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import A, B, close, python

from xbarmc.simulator._base import _progress
from xbarmc.validation import Study, sweep

GRID = 'scheme = ["baseline", "flas"]\nrank = [2, 4]\nr_tia = ["1k", "5k"]'


def test_json_and_tables_hold_the_same_rows_in_grid_order(write_study, command):
    write_study(GRID)
    status, output, _ = command("--json", "--csv", "t.csv", "--records", "t.json", "--seed", "3")
    result = json.loads(output)
    assert (status, result["verdict"], result["seed"]) == (0, "agrees", 3)
    assert result["settings"]["grid"]["r_tia"] == ["1k", "5k"]
    assert [(row["rank"], row["r_tia"]) for row in result["rows"]] == [
        (rank, ohms) for rank in (None, 2, 4) for ohms in (1e3, 5e3)
    ]
    tables = pd.read_csv("t.csv"), pd.read_json("t.json", precise_float=True)
    for table in tables:
        for part in ("simulated", "stderr", "predicted"):
            expected = [row["quantities"]["power_total"][part] for row in result["rows"]]
            assert list(table[f"power_total_{part}"]) == close(expected, 1e-9)
        assert list(table["mse_verdict"]) == ["agrees"] * 6
        assert list(table["replicas"][2:]) == ["1,1"] * 4


@pytest.mark.parametrize(
    ("grid", "top", "status", "words"),
    [
        ("rank = [2]", "trials = 10", 0, "verdict: inconclusive"),
        ('clip = ["none", "zero"]', 'theory = "paper"', 1, "disagrees at clip = zero: in mse"),
        ('g_min = ["1uS", "50uS"]\ng_max = ["20uS", "99uS"]', "", 2, "must be below g_max"),
    ],
)
def test_the_exit_status_shows_disagreement_and_failure(
    write_study, command, grid, top, status, words
):
    write_study(grid, top)
    found, output, _ = command("--csv", "t.csv", "--plot", "p.svg")
    assert found == status
    assert words in output
    assert pd.read_csv("t.csv")["error"].notna().sum() == (status == 2)


def test_options_replace_the_files_settings(write_study, command):
    write_study("rank = [2]", 'trials = 99\nr_tia = "1k"')
    (row,) = json.loads(command("--json", "--trials", "50", "--r-tia", "2k")[1])["rows"]
    assert (row["trials"], row["r_tia"]) == (50, 2e3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--plot p.png --x rnk", "did you mean rank"),
        ("--plot p.png --y power", "did you mean power_t"),
        ("--y nmse", "without --plot"),
        ("--csv A.npy", "also an input"),
        ("--csv r.db", "named twice"),
        ("--store study.toml", "also an input"),
        ("--r-tia 2k", "both in the grid"),
        ("--threads 2 --scheduler tcp://127.0.0.1:1", "no effect on Dask"),
    ],
)
def test_bad_options_are_refused_before_any_work(write_study, command, folder, options, words):
    write_study(GRID)
    status, _, errors = command(*options.split())
    assert status == 2
    assert words in errors
    assert not (folder / "r.db").exists()


def test_a_file_name_stays_text(folder, problem, command):
    shutil.copy("A.npy", "=$x^$.npy")
    grid = 'matrix = ["=$x^$.npy", "A.npy"]'
    (folder / "study.toml").write_text(f'inputs = "b.npy"\ntrials = 9\n[grid]\n{grid}')
    assert command("--csv", "t.csv", "--plot", "p.png")[0] == 0
    assert pd.read_csv("t.csv")["matrix"][0] == "'=$x^$.npy"


def test_progress_shows_the_time_remaining(write_study, command, monkeypatch):
    monkeypatch.setattr(_progress, "_COMMAND_PATIENCE", -1)
    write_study(GRID)
    assert "/600k trials [00:0" in command("--progress")[2]


@pytest.mark.filterwarnings("ignore:at .* a stage is driven")
def test_the_plot_has_a_curve_for_each_other_setting():
    grid = {"scheme": ["baseline", "flas"], "rank": [2, 1], "clip": ["zero"]}
    result = sweep(Study(A, B, grid, trials=50), store="r.db")
    power = [row["quantities"]["power_total"]["simulated"] for row in result.rows]
    ax = Figure().subplots()
    assert result.plot(ax, y="power_total") is ax
    curves = {bars.get_label(): bars.lines[0].get_xydata().tolist() for bars in ax.containers}
    assert curves == {
        "scheme = baseline": [[1, power[0]], [2, power[0]]],
        "scheme = flas": [[1, power[2]], [2, power[1]]],
    }
    ticks = result.plot(Figure().subplots(), x="scheme").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == grid["scheme"]


def test_making_a_study_imports_nothing_heavy():
    code = (
        "import sys; from xbarmc.validation import Study, sweep; Study([[1]], [0.1], {});"
        "print({'numba', 'sqlite3', 'distributed', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert python(code) == "set()\n"
