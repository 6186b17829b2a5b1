"""Results behave alike, and can be printed to streams that hold few characters."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from support import A, B, python

from xbarmc import analytic, cli, simulator, validation
from xbarmc.simulator import Hardware, noise

DESIGN = simulator.baseline(A)
STUDY = validation.Study(
    {"<b>": A}, B, {"tile": [1, 2]}, hardware=Hardware(clip="zero"), trials=300
)
RESULTS = {
    "run": lambda: simulator.simulate(DESIGN, B, trials=1),
    "prediction": lambda: analytic.predict(DESIGN, B),
    "confirmation": lambda: validation.confirm(DESIGN, B, nmse=0.1, trials=300),
    "chip": lambda: simulator.save_netlist(DESIGN, B, "chip.cir"),
    "sweep": lambda: validation.sweep(pickle.loads(pickle.dumps(STUDY)), store="study.db"),
    "report": lambda: validation.validate(
        simulator.baseline(A, Hardware(clip="zero")), B, theory="paper", trials=300
    ),
    "optimum": lambda: analytic.optimize([[1.0]], [0.1], nmse=0.1),
    "frontier": lambda: validation.frontier([[1.0]], [0.1], nmse=[0.1], trials=300),
    "tia_sweep": lambda: validation.tia_sweep(A, B, r_tia=[1e3], trials=300),
    "models": lambda: validation.compare([[1.0]], [0.1], {"<b>": noise.Gaussian(0)}, trials=300),
    "fit": lambda: validation.fit_noise([1, 1, 1, 2, 2, 2], [1, 1.1, 0.9, 2, 2.1, 1.9], knots=2),
    "paper": lambda: validation.reproduce_paper(draws=1, trials=300),
}


@pytest.fixture(params=RESULTS)
def result(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return made(request.param)


@cache
def made(name):
    return RESULTS[name]()


def test_it_prints_to_a_western_windows_stream_and_has_a_short_repr(result):
    text = f"{result}{result!r}"
    assert text.encode("cp1252", "replace").decode("cp1252") == text
    assert repr(result).startswith(f"<{type(result).__name__} ")
    assert len(repr(result)) < 120


def test_it_is_exported_and_gives_strict_json_before_and_after_pickling(result):
    assert any(type(result) in vars(m).values() for m in (simulator, analytic)) or (
        getattr(validation, type(result).__name__) is type(result)
    )
    text = json.dumps(result.to_dict(), allow_nan=False)
    assert json.dumps(pickle.loads(pickle.dumps(result)).to_dict()) == text


def test_a_notebook_shows_its_tables_and_keeps_names_as_text(result):
    page = result._repr_html_()
    assert "<b>" not in page
    if hasattr(result, "records"):
        assert "<th>" in page
        first, *others = result.records()
        assert all(row.keys() == first.keys() for row in others)


@pytest.mark.parametrize(
    ("name", "count"),
    [("report", 2), ("frontier", 1), ("tia_sweep", 2), ("models", 3), ("fit", 2), ("paper", 2)],
)
def test_it_plots_on_the_axes_given(name, count):
    from matplotlib.figure import Figure

    figure = Figure()
    made(name).plot(ax=figure.subplots(1, count))
    assert any(ax.get_xlabel() for ax in figure.axes)


def test_a_study_from_a_file_pickles(tmp_path):
    (tmp_path / "study.toml").write_text("[grid]\nrank = [2, 4]\nwire = [1, 2]")
    study = pickle.loads(pickle.dumps(cli.load_study(tmp_path / "study.toml")))
    assert study.grid == {"rank": [2, 4], "wire": [1, 2]}


def test_compare_runs_any_scheme():
    models, schemes = {"paper": Hardware()}, ["baseline", "flas", "flas-tuned"]
    table = validation.compare(*simulator.paper_example(), models, schemes=schemes, trials=300)
    cheapest = min(table.records(), key=lambda row: row["power_total_simulated"])
    assert [row["scheme"] for row in table.rows] == schemes
    assert {row["winner"] for row in table.rows} == {cheapest["scheme"]}
    with pytest.raises(simulator.InputError, match="give nmse in place of rank"):
        validation.compare(A, B, models, schemes="flas-tuned", rank=1)


def test_errors_name_arguments_in_python_and_flags_in_the_command(command):
    np.save("kernel.npy", np.ones((2, 2, 2)))
    assert "pass --layout pytorch" in command("validate kernel.npy --random-inputs 1").err
    with pytest.raises(simulator.InputError, match='pass layout="pytorch"'):
        simulator.read_matrix("kernel.npy")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_command_spells_out_what_its_stream_lacks(encoding):
    code = """
        import io, sys
        from xbarmc.cli import main
        out, sys.stdout = sys.stdout, io.TextIOWrapper(io.BytesIO(), ENCODING)
        main(["validate", "--help"]), main(["validate", "--trials", "300"])
        print(ascii(sys.stdout.buffer.getvalue().decode(ENCODING)), file=out)
    """
    text = python(code.replace("ENCODING", repr(encoding)))
    assert "sigma" in text
    assert "\\\\u" not in text
