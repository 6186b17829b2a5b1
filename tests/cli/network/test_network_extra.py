"""PyTorch is loaded only for a network, and its absence says what to install."""

import sys

from support import python


def test_nothing_else_loads_pytorch_or_onnx():
    code = """
        import sys
        from xbarmc.simulator import *
        from xbarmc.analytic import *
        from xbarmc.validation import *
        from xbarmc.cli import main
        main(["network", "--help"])
        assert not {"torch", "onnx", "onnxruntime"} & sys.modules.keys()
    """
    assert "--labels" in python(code)


def test_a_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    status, _, err = command("network model.onnx inputs.npy")
    assert (status, 'pip install ".[network]"' in err) == (2, True)
