"""Cases and helpers that several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
A = [[1, -2], [0.5, 3], [-1, 0.25]]
B = [0.1, 0.2, 0.05]


def shared_data(name):
    """A reference data file kept beside the checkout. The test skips where it is absent."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the reference data {name} is not beside this checkout")
    return path


def python(code, *, cwd=None, **environment):
    """The standard output of `code` in a new interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_within(mean, stderr, expected, sigmas=5.0):
    """An estimate lies within its standard errors of `expected`, as it does for almost any seed."""
    excess = np.abs(np.asarray(mean) - expected) - sigmas * np.asarray(stderr)
    assert np.all(excess <= 3e-6 * np.abs(expected)), f"{mean} ± {stderr} is not {expected}"


def assert_mean(samples, expected):
    """The same for the mean over the first axis."""
    assert_within(samples.mean(axis=0), samples.std(axis=0) / len(samples) ** 0.5, expected)


def close(value, rel=1e-6):
    """pytest's default absolute tolerance says nothing about microwatts."""
    return pytest.approx(value, rel=rel, abs=0)
