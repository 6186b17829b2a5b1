"""Results can be printed to streams that hold few characters."""

import pytest
from support import A, B, python

from xbarmc import analytic, simulator, validation
from xbarmc.simulator import Hardware, noise

RESULTS = {
    "report": lambda: validation.validate(
        simulator.baseline(A, Hardware(clip="zero")), B, theory="paper", trials=300
    ),
    "optimum": lambda: analytic.optimize([[1.0]], [0.1], nmse=0.1),
    "frontier": lambda: validation.frontier([[1.0]], [0.1], nmse=[0.1], trials=300),
    "tia_sweep": lambda: validation.tia_sweep(A, B, r_tia=[1e3], trials=300),
    "models": lambda: validation.compare([[1.0]], [0.1], {"a": noise.Gaussian(0)}, trials=300),
    "fit": lambda: validation.fit_noise([1, 1, 1, 2, 2, 2], [1, 1.1, 0.9, 2, 2.1, 1.9], knots=2),
    "paper": lambda: validation.reproduce_paper(draws=1, trials=300),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_prints_to_a_western_windows_stream(name):
    text = str(RESULTS[name]())
    assert text.encode("cp1252", "replace").decode("cp1252") == text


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
