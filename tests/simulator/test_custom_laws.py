"""A user's law is sampled as it is at the time of the run, and by the run's seed alone."""

import random
import sys
from types import ModuleType

import numba
import numpy as np
import pytest
from numpy.random import normal
from support import A, B, assert_mean, close

from xbarmc.analytic import predict
from xbarmc.simulator import (
    Hardware,
    InputError,
    baseline,
    noise,
    sample_conductances,
    simulate,
    simulate_literally,
)
from xbarmc.simulator._base._user_code import snapshot
from xbarmc.simulator._sampling._kernel._steps import custom

SIGMA = 1e-6
SIGMAS = np.array([1e-6])
SETTINGS = ModuleType("settings")
SETTINGS.sigma = 1e-6
RNG = np.random.default_rng(0)


def reads_a_global(g, z, u):
    return g + SIGMA * z


def plain_helper(z):
    return SIGMA * z


@numba.njit
def compiled_helper(z, depth):
    return SIGMA * z if depth == 0 else compiled_helper(z, depth - 1)


@numba.njit("float64(int64)")
def truncated(x):
    return x


def test_error_and_theory_follow_a_global(monkeypatch):
    law = noise.Custom(reads_a_global, lambda g: g, lambda g: SIGMA**2)
    design = baseline(A, Hardware(noise=law))
    before = simulate(design, B, trials=200).mse.mean, predict(design, B).mse
    monkeypatch.setattr(sys.modules[__name__], "SIGMA", 2e-6)
    assert simulate(design, B, trials=200).mse.mean == close(4 * before[0], 1e-4)
    assert predict(design, B).mse == close(4 * before[1])


def test_every_way_to_reach_a_value_is_followed(monkeypatch):
    enclosed = 1e-6

    def draw(g, z, u):
        spread = enclosed + SIGMAS[0] + SETTINGS.sigma
        return g + spread * z + plain_helper(z) + compiled_helper(z, 1)

    hardware = Hardware(noise=noise.Custom(draw))
    before = sample_conductances(hardware, [5e-5], trials=100).std()
    assert compiled_helper(1.0, 1) == SIGMA
    seen = {snapshot(draw)}
    enclosed = 3e-6
    seen.add(snapshot(draw))
    SIGMAS[0] *= 3
    seen.add(snapshot(draw))
    for owner, name in ((SETTINGS, "sigma"), (sys.modules[__name__], "SIGMA")):
        monkeypatch.setattr(owner, name, 3e-6)
        seen.add(snapshot(draw))
    after = sample_conductances(hardware, [5e-5], trials=100).std()
    reference = simulate_literally(baseline(A, hardware), B, trials=500).outputs[:, 0]
    SIGMAS[0] /= 3
    assert len(seen) == 5
    assert after == close(3 * before, 1e-4)
    expected = predict(baseline(A, Hardware(noise=noise.Gaussian(15e-6))), B).mse
    assert_mean(((reference - np.array(B) @ A) ** 2).sum(axis=1), expected)


def test_an_unchanged_law_is_compiled_once():
    assert custom(reads_a_global, 1e-4) is custom(reads_a_global, 1e-4)


def test_a_compiled_helper_keeps_its_types():
    assert snapshot(lambda g, z, u: truncated(g)).function(2.5, 0, 0) == 2


def random_helper():
    return np.random.rand()


@pytest.mark.parametrize(
    "draw",
    [
        lambda g, z, u: g + 1e-6 * np.random.randn(),
        lambda g, z, u: g + normal(0, 1e-6),
        lambda g, z, u: g + random.gauss(0, 1e-6),
        lambda g, z, u: g + RNG.normal(0, 1e-6),
        lambda g, z, u: g * random_helper(),
    ],
)
def test_random_numbers_of_its_own_are_refused(draw):
    with pytest.raises(InputError, match="use its normal z and its uniform u"):
        noise.Custom(draw)
