"""PyTorch is loaded only for a network, and its absence says what to install."""

import sys

import pytest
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
    assert (status, "extra called network" in err, '"torch>=' in err) == (2, True, True)


@pytest.mark.parametrize(("stated", "seen"), [(None, "1"), ("0", "0")])
def test_onnx_runtime_is_first_imported_without_its_telemetry(stated, seen, tmp_path):
    """The import is stopped once it has been seen, so the runtime never starts."""
    from network_cases import awkward_onnx

    code = f"""
        import os, sys
        import numpy as np
        del os.environ["ORT_DISABLE_TELEMETRY"]
        os.environ.update({{"ORT_DISABLE_TELEMETRY": {stated!r}}} if {stated!r} else {{}})

        class Watch:
            def find_spec(self, name, *_):
                if name == "onnxruntime":
                    print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
                    os._exit(0)

        sys.meta_path.insert(0, Watch())
        from xbarmc.simulator import read_model
        read_model({str(awkward_onnx(tmp_path / "model.onnx"))!r}, np.ones((2, 1, 8, 8)))
    """
    assert python(code).strip() == seen
