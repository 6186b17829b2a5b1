"""The optimiser against two outside solvers, under the paper's noise."""

import numpy as np
import pytest
from enumeration import enumerate_with_slsqp, triples
from support import close

from xbarmc.analytic import optimize, predict
from xbarmc.analytic._optimizer import _branch_and_bound
from xbarmc.simulator import Hardware, baseline, noise, paper_example, target_conductances


def case(seed, shape=(8, 7), decay=1.2, rows=1, low=0.02):
    rng = np.random.default_rng(seed)
    u, _, vt = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    matrix = u * 3 * np.exp(-decay * np.arange(min(shape))) @ vt
    return matrix, rng.uniform(low, 0.2, (rows, shape[0]))


def least_nmse(matrix, inputs, hardware, scheme="flas"):
    return optimize(matrix, inputs, hardware, nmse=1e-20, scheme=scheme).least_nmse


def at_bound(design):
    tops = np.concatenate([pair.max(axis=(0, 1)) for pair in target_conductances(design)])
    return np.isclose(tops, design.hardware.g_max, rtol=1e-9, atol=0)


NOISY = Hardware(noise=noise.Gaussian(5e-6))
CASES = {
    "one input": (*case(0), Hardware(), 30),
    "batch": (*case(1, rows=20), Hardware(r_tia=20e3), 5),
    "signed inputs": (*case(2, rows=3, low=-0.2), Hardware(), 10),
    "no offset": (*case(3, (6, 9)), Hardware(g_min=0), 10),
    "replication": (*case(4, decay=3), NOISY, 1.3),
    "replication, tall": (*case(5, (12, 5), decay=3, rows=4), NOISY, 1.2),
}


def solved(name):
    matrix, inputs, hardware, slack = CASES[name]
    nmse = min(slack * least_nmse(matrix, inputs, hardware), 0.5)
    return matrix, inputs, hardware, nmse, optimize(matrix, inputs, hardware, nmse=nmse)


@pytest.mark.parametrize("name", CASES)
def test_flas_matches_enumeration_with_slsqp(name):
    matrix, inputs, hardware, nmse, best = solved(name)
    reference = enumerate_with_slsqp(matrix, inputs, hardware, nmse)
    assert best.power == close(reference, rel=1e-6)
    assert best.proven
    assert best.power * (1 - 1e-6) <= best.lower_bound <= best.power
    assert predict(best.design, inputs).nmse <= nmse
    assert best.design.devices <= best.design.device_budget
    if name.startswith("replication"):
        assert best.replicas != (1, 1)
        assert 0 < at_bound(best.design).mean() < 1


def geometric_program(cp, triple, limit):
    """P2 for one triple, written out as posynomials in the shares of the range."""
    hardware, (t_left, t_right), k = triple.hardware, triple.replicas, len(triple.right)
    r, g, pair = hardware.r_tia, hardware.g_min, triple.pair
    first, second = cp.Variable(k, pos=True), cp.Variable(triple.right.shape[1], pos=True)

    def stage(moments, scaled, shares):
        size, own, sums = np.abs(scaled), np.diag(moments), moments.sum(axis=0)
        idle = len(scaled.T) * ((2 * g + r * pair) * own.sum() + 2 * r * g**2 * sums.sum())
        b = own @ size + 2 * r * g * sums @ size
        a = r / 2 * np.sum(size * (moments @ size) + scaled * (moments @ scaled), axis=0)
        return idle + b @ shares + a @ shares**2

    left, right = triple.left * triple.top[:k], triple.right * triple.top[k:]
    variance = cp.multiply(pair * triple.moments.trace() / t_left / triple.top[:k] ** 2, first**-2)
    power = t_left * stage(triple.moments, left, first)
    power += t_right * stage(triple.voltages, right, second)
    for line, unit in enumerate(np.eye(k)):
        power += t_right * variance[line] * stage(np.diag(unit), right, second)
    energy = triple.voltages.trace() + cp.sum(variance)
    error = triple.rho @ variance + energy * ((pair / t_right / triple.top[k:] ** 2) @ second**-2)
    limits = [error <= limit - triple.truncation, first <= 1, second <= 1]
    return cp.Problem(cp.Minimize(power), limits).solve(gp=True, solver="CLARABEL")


@pytest.mark.parametrize("name", ["batch", "replication"])
def test_flas_matches_cvxpy(name):
    cp = pytest.importorskip("cvxpy")
    matrix, inputs, hardware, nmse, best = solved(name)
    limit = nmse * np.mean(np.sum((inputs @ matrix) ** 2, axis=1))
    powers = [
        geometric_program(cp, triple, limit)
        for triple in triples(matrix, inputs, hardware)
        if triple.mse(0 * triple.top)[0] <= limit
    ]
    assert best.power == close(min(powers), rel=1e-6)


@pytest.mark.parametrize(("slack", "bounded"), [(1.05, True), (50, False)])
def test_baseline_matches_cvxpy(slack, bounded):
    cp = pytest.importorskip("cvxpy")
    (matrix, inputs), hardware = case(6, low=-0.2), Hardware(g_min=30e-6, r_tia=50e3)
    full = baseline(matrix, hardware)
    nmse, x, top = slack * predict(full, inputs).nmse, inputs[0], full.stages[0].kappa
    best = optimize(matrix, inputs, hardware, nmse=nmse, scheme="baseline")
    shares, r, sigma = cp.Variable(len(top)), hardware.r_tia, hardware.noise.sigma
    power = 2 * len(top) * r * sigma**2 * (x @ x)
    for part in (np.maximum(matrix, 0) * top, np.maximum(-matrix, 0) * top):
        currents = hardware.g_min * x.sum() + cp.multiply(x @ part, shares)
        power += len(top) * hardware.g_min * (x @ x) + x**2 @ part @ shares
        power += cp.sum_squares(currents * 1e5) * r * 1e-10
    weights = 2 * sigma**2 * (x @ x) / top**2 / (nmse * np.sum((x @ matrix) ** 2))
    problem = cp.Problem(cp.Minimize(power * 1e5), [weights @ shares**-2 <= 1, shares <= 1])
    assert best.power == close(problem.solve(solver="CLARABEL") / 1e5, rel=1e-6)
    assert best.proven
    assert best.nmse <= nmse
    assert at_bound(best.design).any() == bounded


def test_negative_coefficients_never_give_a_false_proof():
    """A large g_min · r_T with signed inputs makes P2 non-convex; many starts find no better."""
    hardware, rng, proofs = Hardware(g_min=50e-6, r_tia=300e3), np.random.default_rng(0), []
    for seed in range(12):
        matrix, inputs = case(seed, (5, 5), decay=0.7, low=-0.2)
        best = optimize(matrix, inputs, hardware, nmse=0.5)
        if not best.feasible:
            continue
        limit = 0.5 * np.sum((inputs @ matrix) ** 2)
        reference = min(
            triple.solve(limit, start)
            for triple in triples(matrix, inputs, hardware)
            if triple.mse(0 * triple.top)[0] <= limit
            for start in (None, *rng.uniform(-4, 0, (2, len(triple.top))))
        )
        assert best.lower_bound <= reference * (1 + 1e-6)
        assert best.power <= reference * (1 + 1e-6)
        assert best.proven or "local" in best.notes[0]
        proofs.append(best.proven)
    assert set(proofs) == {True, False}


def test_an_unconverged_solve_is_not_called_proven(monkeypatch):
    matrix, inputs = paper_example()
    true = optimize(matrix, inputs, nmse=0.06)
    monkeypatch.setattr(_branch_and_bound, "_MAX_PASSES", 1)
    cut_short = optimize(matrix, inputs, nmse=0.06)
    assert not cut_short.proven
    assert cut_short.nmse <= 0.06
    assert cut_short.lower_bound <= true.power < cut_short.power


@pytest.mark.parametrize("name", ["one input", "replication"])
def test_a_power_limit_is_the_reverse_question(name):
    matrix, inputs, hardware, nmse, best = solved(name)
    reverse = optimize(matrix, inputs, hardware, power=best.power)
    assert reverse.proven
    assert reverse.power <= best.power
    assert reverse.nmse == close(nmse, rel=1e-5)


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
def test_the_least_nmse_is_the_edge_of_what_is_feasible(scheme):
    matrix, inputs, hardware, _ = CASES["replication"]
    least = least_nmse(matrix, inputs, hardware, scheme)
    below = optimize(matrix, inputs, hardware, nmse=least * (1 - 1e-6), scheme=scheme)
    assert (below.feasible, below.proven, below.design, below.power) == (False, True, None, None)
    typed_back = float(below.notes[0].split()[-1])
    for nmse in (least, typed_back):
        assert optimize(matrix, inputs, hardware, nmse=nmse, scheme=scheme).feasible
    rich = optimize(matrix, inputs, hardware, power=1.0, scheme=scheme)
    assert rich.nmse == close(least, rel=1e-6)
    poor = optimize(matrix, inputs, hardware, power=1e-12, scheme=scheme)
    assert not poor.feasible
    assert optimize(matrix, inputs, hardware, power=poor.least_power * 1.01, scheme=scheme).feasible


def test_least_nmse_matches_enumeration():
    matrix, inputs, hardware, _ = CASES["replication, tall"]
    errors = [t.mse(0 * t.top)[0] for t in triples(matrix, inputs, hardware)]
    signal = np.mean(np.sum((inputs @ matrix) ** 2, axis=1))
    assert least_nmse(matrix, inputs, hardware) == close(min(errors) / signal, rel=1e-9)
