"""Networks, and their inputs and labels, from files. Nothing is ever unpickled."""

import importlib.util
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import InputError, printable
from .._readers import detect_format, read_array, read_labels, read_npz, reading, split_spec
from ._examples import Examples
from ._onnx import onnx_module
from ._trained import keep_random_state

_PICKLES = (".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".bin", ".joblib")


@keep_random_state()
def read_model(spec: str | os.PathLike[str], inputs: Any) -> Any:
    """The `torch.nn.Module` of an ONNX file, or the one that `file.py:function` returns.

    An ONNX model is run on a few of `inputs` in ONNX Runtime too, and refused if the two differ.
    So is one whose run passes a limit of time or memory. A Python file is run, so it must be one
    that you trust. The global random states and the warnings filters are left as they were.
    """
    path, key = split_spec(spec)
    name, suffix = printable(path), path.suffix.lower()
    if not path.is_file():
        raise InputError(f"there is no file {name}; check the name and the folder")
    if suffix in _PICKLES:
        raise InputError(
            f"{name} is a pickle, and loading one can run any code; export the model to ONNX, or "
            "give file.py:function, where the function builds the module and loads its weights"
        )
    if suffix != ".py" and key is not None:
        raise InputError(f"{name} holds one model; leave out ':{printable(key)}'")
    with warnings.catch_warnings():
        return _built_by(path, key) if suffix == ".py" else onnx_module(path, Examples.of(inputs))


def _built_by(path: Path, function: str | None) -> Any:
    name = printable(path)
    if function is None:
        raise InputError(f"name the function that returns the module, as in {name}:build")
    found = importlib.util.spec_from_file_location("_network_model", path)
    assert found is not None
    assert found.loader is not None
    folder, search, loaded = path.resolve().parent, sys.path.copy(), set(sys.modules)
    sys.modules[found.name] = source = importlib.util.module_from_spec(found)
    # As for a script, the file's neighbours can be imported.
    sys.path.insert(0, str(folder))
    try:
        found.loader.exec_module(source)
        if callable(build := getattr(source, function, None)):
            return build()
    except (Exception, SystemExit) as error:
        cause = printable(f"{type(error).__name__}: {error}")
        raise InputError(f"{name}:{printable(function)} fails ({cause})") from error
    finally:
        sys.path[:] = search
        sys.modules.pop(found.name, None)
        if folder not in (Path(entry).resolve() for entry in search):
            _forget_modules(folder, set(sys.modules) - loaded)
    raise InputError(f"{name} has no function {printable(function)}; check the name")


def _forget_modules(folder: Path, names: set[str]) -> None:
    """Drop those that came from `folder`, or another model's `layers.py` would be this one's."""
    for name in names:
        package = folder / name.partition(".")[0]
        origin = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or package)
        own = origin == package.with_suffix(".py") or origin.is_relative_to(package)
        if own and origin.exists():
            del sys.modules[name]


def read_examples(spec: str | os.PathLike[str], *, labels_of: int | None = None) -> NDArray[Any]:
    """An array of any shape. NumPy's files keep their type, and a .npy file stays on the disk.

    For a file of labels, `labels_of` is the number of inputs.
    """
    path = split_spec(spec)[0]
    with reading(spec, role=None) as request:
        kind = detect_format(request)
        if kind == ".npy" and request.path == path and request.key is None:
            try:
                return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
            except ValueError:
                return read_array(request)  # It says what is wrong.
        if kind == ".npz":
            return np.asarray(read_npz(request))
        return read_array(request) if labels_of is None else read_labels(request, labels_of)
