"""`optimize` against a plain scan of one common upper conductance, under every noise model."""

import itertools

import numpy as np
import pytest
from noise_cases import HARDWARE
from support import close

from xbarmc.analytic import optimize, predict
from xbarmc.analytic._optimizer import _grids, _local_search
from xbarmc.analytic._optimizer._ideal_circuit import IdealSearch
from xbarmc.analytic._optimizer._optimize import Optimizer
from xbarmc.analytic._optimizer._scaling import Constraint
from xbarmc.simulator import Hardware, XbarmcWarning, baseline, flas, noise, paper_example

MATRIX, VECTOR = paper_example()
SLACK = 1 + 1e-6
MISLEADING = {
    "lognormal": Hardware(noise=noise.LogNormal(noise.Proportional(0.1))),
    "stuck": Hardware(stuck=noise.Stuck(low=0.05)),
    "read noise": Hardware(read_noise=noise.ReadNoise(relative=0.1)),
}
UNEVEN = (1e-6, 1.5e-6, 3e-6, 8e-6, 20e-6, 45e-6, 100e-6)
DIGITAL = {
    "weight bits": Hardware(weight_bits=4),
    "slices": Hardware(weight_bits=7, slices=3, tia_noise=1e-3, tile=3),
    "slices, levels": Hardware(weight_bits=5, slices=2, levels=4),
    "slices, drift": Hardware(
        weight_bits=6, slices=2, drift=noise.Drift(1e4, 0.05, compensate=True)
    ),
    "uneven levels": Hardware(levels=UNEVEN),
    "uneven levels, quiet": Hardware(levels=UNEVEN, noise=noise.Gaussian(0.02e-6)),
    "uneven levels, wider range": Hardware(levels=UNEVEN, g_min=0, g_max=150e-6),
}
CHIPS = HARDWARE | DIGITAL
SCHEMES = ("baseline", "flas")
# The noise models take turns at the two schemes, which share the code that knows of them.
CASES = [*zip(HARDWARE, itertools.cycle(SCHEMES)), *itertools.product(DIGITAL, SCHEMES)]


def scanned(matrix, inputs, hardware, scheme, shares):
    """The NMSE and the power of every design in the budget, at each share of the range."""
    (m, n), uppers = matrix.shape, hardware.g_min + (hardware.g_max - hardware.g_min) * shares
    if scheme == "baseline":
        designs = [baseline(matrix, hardware, g_upper=upper) for upper in uppers]
    else:
        designs = [
            flas(matrix, hardware, rank=k, replicas=(left, right), g_upper=upper)
            for k, left, right in itertools.product(range(1, max(m, n)), repeat=3)
            if k * (m * left + n * right) <= m * n
            for upper in uppers
        ]
    found = [predict(design, inputs) for design in designs]
    return np.array([(one.nmse, one.power.total) for one in found]).T


@pytest.mark.parametrize(("name", "scheme"), CASES)
def test_a_plain_scan_never_wins_and_nothing_is_below_the_least_nmse(name, scheme):
    rng, hardware = np.random.default_rng(list(name.encode())), CHIPS[name]
    matrix = rng.standard_normal((4, 5)) * 0.5 ** np.arange(5)
    inputs = rng.uniform(0.02, 0.2, (rng.choice([1, 8]), 4))
    shares = np.geomspace(1e-6, 1, 14) if scheme == "baseline" else np.geomspace(0.01, 1, 4)
    errors, powers = scanned(matrix, inputs, hardware, scheme, shares)
    optimizer = Optimizer(matrix, inputs, hardware, scheme)
    assert optimizer.least_nmse <= errors.min() * SLACK
    limits = errors.min() * SLACK, errors.min() ** rng.uniform(0.2, 0.9)
    for limit in limits if errors.min() < 1 else ():
        best = optimizer.least_power(limit)
        assert best.power <= powers[errors <= limit].min() * SLACK
        assert optimizer.least_nmse / SLACK <= best.nmse <= limit
        if name in DIGITAL:
            assert predict(best.design, inputs).nmse <= limit
    assert not optimizer.least_power(min(optimizer.least_nmse, 1) * 0.999).feasible


@pytest.mark.parametrize("name", MISLEADING)
def test_what_full_range_reaches_is_feasible(name, monkeypatch):
    """The scan is made to leave ranks out, as it does for a large matrix."""
    monkeypatch.setattr(_local_search, "_DENSE", 1)
    errors, _ = scanned(MATRIX, VECTOR, MISLEADING[name], "flas", np.ones(1))
    assert optimize(MATRIX, VECTOR, MISLEADING[name], nmse=errors.min() * SLACK).feasible


@pytest.mark.parametrize(
    "name", ["all effects", "pcm, compensated, stuck", "slices", "uneven levels"]
)
def test_the_scan_agrees_with_predict(name):
    optimizer = IdealSearch(MATRIX, VECTOR, CHIPS[name], "flas")
    starts = optimizer._scan.starts(Constraint(0.5 * optimizer.signal))
    starts += optimizer._scan.most_accurate()
    assert max(max(start.replicas) for start in starts) > 1
    for start in starts:
        assert (start.mse, start.power) == close(optimizer._measure(start), 1e-4)


@pytest.mark.parametrize(
    ("scheme", "hardware"),
    [
        ("baseline", Hardware(noise="rram-wan")),
        ("baseline", DIGITAL["slices, drift"]),
        ("flas", Hardware(noise="pcm-joshi")),
    ],
)
def test_interpolated_tables_lose_nothing(scheme, hardware, monkeypatch):
    """Only a large matrix has them, so a small one is made to count as large."""
    rows, found = np.random.default_rng(0).uniform(0.02, 0.2, (40, 24)), []
    for large in (1, np.inf):
        monkeypatch.setattr(_grids, "_LARGE", large)
        optimizer = Optimizer(MATRIX, rows, hardware, scheme)
        best = optimizer.least_power(0.15)
        found.append((best.power, optimizer.least_error(best.power).nmse))
        assert best.nmse <= 0.15
    assert np.all(np.divide(*found) <= 1.001)


def test_interpolation_is_exact_for_the_papers_powers_of_a_scale_and_for_no_other():
    nodes, points, blend = _grids.interpolation(6.0, 9, 33)
    for power in range(-2, 3):
        assert blend @ nodes**power == close(points**power, 1e-9)
    assert blend @ nodes**3 != close(points**3, 1e-3)


def test_a_rank_that_the_papers_model_overlooks():
    best = optimize(MATRIX, VECTOR, MISLEADING["lognormal"], nmse=0.016)
    assert (best.rank, best.replicas) == (8, (1, 2))


def test_an_optimum_far_down_the_range_is_found_and_warned_of():
    hardware = Hardware(noise=noise.preset("sonos-agrawal"), g_min=10e-12)
    common = predict(baseline(MATRIX, hardware, g_upper=21.4e-12), VECTOR)
    with pytest.warns(XbarmcWarning, match="no one can program"):
        best = optimize(MATRIX, VECTOR, hardware, nmse=0.06, scheme="baseline")
    assert common.nmse <= 0.06
    assert best.power < common.power.total
    assert optimize(MATRIX, VECTOR, nmse=0.06, scheme="baseline").notes == ()
