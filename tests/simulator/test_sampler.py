"""The random numbers behind every verdict: the generator, the transform and their statistics."""

import numba
import numpy as np
import pytest
from scipy import stats
from support import assert_mean

from xbarmc.simulator import Hardware, baseline, simulate
from xbarmc.simulator._sampling._vectors._random import (
    box_muller,
    expm1,
    fill_bits,
    log,
    seed_state,
)
from xbarmc.simulator._sampling._vectors._simd import LANES, load, start, store

TAIL_END = np.sqrt(62 * np.log(2))


@numba.njit
def transform(cells):
    box_muller(start(cells), len(cells))


@numba.njit
def log_and_expm1(values, logs, exponentials):
    for i in range(len(values)):
        store(start(logs), i, log(load(start(values), i)))
        store(start(exponentials), i, expm1(load(start(values), i)))


def raw_bits(state, vectors):
    bits = np.empty((vectors, LANES), np.float32)
    fill_bits(state, bits)
    return bits


def normals(state, vectors):
    cells = raw_bits(state, vectors)
    transform(cells)
    return cells


def assert_independent(a, b):
    """Neither the values nor their squares are correlated, in any pair of columns."""
    for x, y in ((a, b), (a**2 - 1, b**2 - 1)):
        x, y = (np.float64(v) / v.std() for v in (x, y))
        assert np.abs(x.T @ y).max() < 5.7 * np.sqrt(len(x))


def test_generator_gives_the_published_sfc64_output():
    """The first words of NumPy's SFC64 test set, which has the seed 0xdeadbeaf."""
    state = np.repeat(np.random.SFC64(0xDEADBEAF).state["state"]["state"], LANES // 2)
    words = raw_bits(state.reshape(4, -1), 4).view(np.uint64)
    published = [0xA475F55FBB6BC638, 0xB2D594B6C29D971C, 0x275BC4ECE4484FB1, 0x569BE72D9B3492FB]
    assert (np.array(published, np.uint64) == words.T).all()


def test_each_generator_follows_numpy_across_calls():
    state = seed_state(5, 1, 2)
    references = [np.random.SFC64() for _ in state.T]
    for reference, words in zip(references, state.T, strict=True):
        reference.state = reference.state | {"state": {"state": words.copy()}}
    ours = np.concatenate([raw_bits(state, count) for count in (1, 700, 299)]).view(np.uint64)
    assert np.array_equal(ours.T, [reference.random_raw(1000) for reference in references])


def test_transform_matches_box_muller_in_float64():
    bits = raw_bits(seed_state(1), 1 << 17).view(np.int32)
    edges = [0, 1, 2, -1, -2, 2**31 - 1, -(2**31), 2**30, -(2**30), 0x5A827980, 0x257D8680]
    bits[: 2 * len(edges) : 2] = np.array(edges)[:, None]
    bits[1 : 2 * len(edges) : 2, : len(edges)] = edges
    u = -np.float64(np.float32(bits[0::2] | np.int32(-(2**31) + 1))) / 2**31
    radius = np.sqrt(-2 * np.log(u)) * np.where(bits[1::2] & 1, -1, 1)
    angle = np.pi / 2 * bits[1::2] / 2**31
    cells = bits.view(np.float32)
    transform(cells)
    assert np.all(np.abs(cells[0::2] - radius * np.sin(angle)) <= 1.2e-6 * np.abs(radius))
    assert np.all(np.abs(cells[1::2] - radius * np.cos(angle)) <= 1.2e-6 * np.abs(radius))
    assert np.abs(cells).max() == pytest.approx(TAIL_END, rel=1e-6)


def test_log_and_expm1_match_float64():
    values = np.float32(np.geomspace(1e-30, 80, 4096 * LANES).reshape(-1, LANES))
    logs, grown, decayed = np.empty((3, *values.shape), np.float32)
    log_and_expm1(-values, logs, decayed)
    log_and_expm1(values, logs, grown)
    exact = np.float64(values)
    np.testing.assert_allclose(logs, np.log(exact), rtol=5e-7)
    np.testing.assert_allclose(decayed, np.expm1(-exact), rtol=5e-7)
    np.testing.assert_allclose(grown, np.expm1(exact), rtol=1e-6)


def test_moments_and_distribution():
    z = np.float64(normals(seed_state(2), 1 << 18)).ravel()
    power = np.ones_like(z)
    for moment in (0, 1, 0, 3, 0, 15):
        power *= z
        assert_mean(power, moment)
    assert stats.kstest(z[: 1 << 21], "norm").pvalue > 1e-6


def test_both_tails_are_right_out_to_five_sigma():
    state, far, rounds, vectors = seed_state(3), [], 2048, 1 << 14
    for _ in range(rounds):
        z = normals(state, vectors)
        far.append(z[np.abs(z) > 3])
    far = np.concatenate(far)
    for threshold in (3, 3.5, 4, 4.5, 5):
        expected = rounds * vectors * LANES * stats.norm.sf(threshold)
        for count in ((far > threshold).sum(), (far < -threshold).sum()):
            assert abs(count - expected) < 5 * np.sqrt(expected)


def test_lanes_are_independent():
    z = normals(seed_state(4), 1 << 18)
    for lane in range(1, LANES):
        assert_independent(z[:, :lane], z[:, lane : lane + 1])


@pytest.mark.parametrize("lag", [1, 2, 3])
def test_the_two_devices_of_a_pair_and_their_neighbours_are_independent(lag):
    z = normals(seed_state(5), 1 << 19)
    assert_independent(z[0:-4:2], z[lag : lag - 4 : 2])


@pytest.mark.parametrize("other", [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)])
def test_seeds_blocks_stages_and_columns_are_independent(other):
    assert_independent(
        normals(seed_state(0, 0, 0, 0), 1 << 17), normals(seed_state(*other), 1 << 17)
    )


def test_first_draws_of_neighbouring_streams_are_independent():
    first = np.array([normals(seed_state(0, block), 2)[0] for block in range(4000)])
    assert_independent(first[:-1], first[1:])


def test_a_run_draws_normal_errors_that_do_not_repeat_from_block_to_block():
    design = baseline([[1.0]], Hardware())
    errors = simulate(design, [0.1], trials=1 << 16, keep_outputs=True).outputs[:, 0] - 0.1
    z = errors / (0.1 * np.sqrt(2) * design.hardware.noise.sigma / design.stages[0].kappa[0])
    assert stats.kstest(z, "norm").pvalue > 1e-6
    correlations = np.fft.irfft(np.abs(np.fft.rfft(z)) ** 2)[1:-1]
    assert np.abs(correlations).max() < 7 * np.sqrt(2 * len(z))
