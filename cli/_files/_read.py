"""Matrices and inputs from files."""

from pathlib import Path
from typing import Any

import numpy as np

from ...simulator._checks import Array, as_matrix, real_array
from ...simulator._errors import InputError


def split_spec(spec: Any) -> tuple[Path, str | None]:
    return Path(spec), None


def _read(spec: Any) -> Array:
    try:
        npy = str(spec).endswith(".npy")
        return real_array(
            str(spec), np.load(spec) if npy else np.loadtxt(spec, delimiter=",", ndmin=2)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {spec}: {error}") from error


def read_matrix(spec: Any, **options: Any) -> Array:
    return as_matrix(_read(spec))


def read_inputs(spec: Any, **options: Any) -> Array:
    return _read(spec)
