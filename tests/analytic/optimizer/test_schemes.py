"""`optimize` at its edges, and the flas-tuned scheme."""

import numpy as np
import pytest
from support import A, B, close, shared_data

from xbarmc.analytic import optimize, predict
from xbarmc.analytic._optimizer import _schemes
from xbarmc.simulator import Hardware, InputError, flas, noise, paper_example
from xbarmc.validation import confirm

MATRIX, VECTOR = paper_example()
SCHEMES = ["baseline", "flas", "flas-tuned"]


def layer(rows):
    """A full-rank matrix, and inputs that lie near a subspace of three dimensions."""
    rng = np.random.default_rng(0)
    matrix, patterns = rng.standard_normal((16, 16)), rng.uniform(0, 0.07, (3, 16))
    return matrix, rng.random((rows, 3)) @ patterns + rng.normal(0, 0.003, (rows, 16))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "one limit"),
        ({"nmse": 0.1, "power": 1e-4}, "one limit"),
        ({"nmse": 5}, "write 0.05"),
        ({"nmse": 0}, "nmse must be"),
        ({"power": float("nan")}, "finite"),
        ({"nmse": 0.1, "scheme": "svd"}, "flas-tuned"),
        ({"nmse": 0.1, "scheme": "baseline", "factors": (A, A)}, "no factors"),
        ({"nmse": 0.1, "factors": (A, A)}, "do not multiply"),
        ({"nmse": 0.1, "held_out": [0, 0, 0]}, "held-out inputs is zero"),
    ],
)
def test_bad_requests_are_named(options, words):
    with pytest.raises(InputError, match=words):
        optimize(A, B, **options)


@pytest.mark.parametrize("problem", [(np.zeros((3, 2)), B), (A, [0, 0, 0]), ([[1], [-1]], [1, 1])])
def test_a_zero_output_has_no_nmse(problem):
    with pytest.raises(InputError, match="NMSE is undefined"):
        optimize(*problem, nmse=0.1)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
@pytest.mark.parametrize("problem", [([[1, 2, 3]], [0.1]), ([[1], [2], [3]], B)])
def test_no_flas_fits_a_single_row_or_column(problem, scheme):
    for limit in ({"nmse": 0.1}, {"power": 1.0}):
        best = optimize(*problem, Hardware(clip="zero"), scheme=scheme, **limit)
        assert not best.feasible
        assert "device budget" in repr(best)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_factors_beyond_the_budget_are_told_their_rank(scheme):
    factors = [stage.weights for stage in flas(MATRIX, rank=20).stages]
    best = optimize(MATRIX, VECTOR, nmse=0.1, scheme=scheme, factors=factors)
    assert not best.feasible
    assert "have rank 20" in best.notes[0]
    assert "rank 12 or less" in best.notes[0]


@pytest.mark.parametrize("limit", [{"nmse": 0.06}, {"power": 50e-6}])
@pytest.mark.parametrize("clip", ["none", "zero"])
def test_a_stated_v_max_rescales_the_factors(clip, limit):
    free, loose, held = (
        optimize(MATRIX, VECTOR, Hardware(clip=clip, v_max=volts), **limit)
        for volts in (None, 5, 0.2)
    )
    assert loose.power == close(free.power)
    assert held.prediction.peak_voltages[1] == close(0.2)
    assert max(held.prediction.peak_voltages) <= 0.2 < max(free.prediction.peak_voltages)
    assert held.prediction.truncation == close(
        predict(flas(MATRIX, rank=held.rank), VECTOR).truncation
    )
    assert (held.proven, "rescaled" in held.notes[-1]) == (free.proven, True)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_inputs_above_v_max_are_infeasible(scheme):
    for limit in ({"nmse": 0.5}, {"power": 1.0}):
        best = optimize(MATRIX, VECTOR, Hardware(v_max=0.1), scheme=scheme, **limit)
        assert (best.feasible, best.least_nmse) == (False, None)
        assert "scale them down" in best.notes[0]
    assert optimize(MATRIX, VECTOR, Hardware(v_max=VECTOR.max()), nmse=0.5, scheme=scheme).feasible


@pytest.mark.parametrize("scheme", SCHEMES)
def test_zero_columns_are_not_built(scheme):
    pruned = MATRIX * (np.arange(24) % 5 > 0)
    best = optimize(pruned, VECTOR, nmse=0.1, scheme=scheme)
    assert list(best.design.stages[-1].built) == [q for q in range(24) if q % 5]
    assert best.nmse == close(0.1, rel=1e-6)
    assert best.lower_bound is None or best.lower_bound == close(best.power, rel=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("factor", [-1e-4, 1e4])
def test_power_goes_with_the_square_of_the_inputs(scheme, factor):
    one, other = (optimize(MATRIX, VECTOR * f, nmse=0.1, scheme=scheme) for f in (1, factor))
    assert other.power == close(one.power * factor**2, rel=1e-6)


def test_without_noise_only_idle_power_is_left():
    best = optimize(A, B, Hardware(noise=noise.Gaussian(0)), nmse=0.01, scheme="baseline")
    idle = 2 * (2e-6 * np.sum(np.square(B)) + 2 * 5e3 * (1e-6 * sum(B)) ** 2)
    assert best.power == close(idle, rel=1e-6)
    assert confirm(best.design, B, nmse=0.01).outcome == "met"


def test_a_batch_of_copies_is_one_input():
    for scheme in SCHEMES:
        one = optimize(MATRIX, VECTOR, nmse=0.1, scheme=scheme)
        many = optimize(MATRIX, np.tile(VECTOR, (200, 1)), nmse=0.1, scheme=scheme)
        assert many.power == close(one.power, rel=1e-6)
        assert many.notes == one.notes


def test_tuned_matches_the_drive_whatever_the_scale_of_the_matrix():
    matrix, inputs = layer(200)
    one, other = (optimize(matrix * f, inputs, nmse=0.05, scheme="flas-tuned") for f in (1, 100))
    assert other.power == close(one.power, rel=1e-6)
    assert one.prediction.peak_voltages == close([np.abs(inputs).max()] * 2)
    assert (one.proven, one.lower_bound) == (False, None)


def test_tuned_fits_the_inputs_and_scores_others():
    matrix, inputs = layer(400)
    best = optimize(matrix, inputs[:200], nmse=0.05, scheme="flas-tuned", held_out=inputs[200:])
    assert best.power < 0.5 * optimize(matrix, inputs[:200], nmse=0.05, scheme="baseline").power
    assert best.held_out_nmse == predict(best.design, inputs[200:]).nmse
    assert best.held_out_nmse == close(0.05, rel=0.25)
    assert not any("SVD" in note for note in best.notes)
    assert confirm(best.design, inputs[:200], nmse=0.05).outcome == "met"


@pytest.mark.parametrize("rows", [1, 9])
def test_tuned_falls_back_on_few_inputs(rows):
    inputs = np.random.default_rng(0).uniform(0.02, 0.2, (rows, 24))
    best = optimize(MATRIX, inputs, nmse=0.1, scheme="flas-tuned")
    products = [
        np.matmul(*(stage.weights for stage in design.stages))
        for design in (best.design, flas(MATRIX, rank=best.rank))
    ]
    np.testing.assert_allclose(*products, atol=1e-12)
    assert any("plain SVD" in note for note in best.notes)


def test_splits_and_signs_each_pay(monkeypatch):
    powers = [optimize(MATRIX, VECTOR, nmse=0.03, scheme="flas-tuned").power]
    monkeypatch.setattr(_schemes, "SPLITS", (0.5,))
    powers.append(optimize(MATRIX, VECTOR, nmse=0.03, scheme="flas-tuned").power)
    monkeypatch.setattr(_schemes, "_cancelling_signs", lambda _, right: np.ones(len(right)))
    powers.append(optimize(MATRIX, VECTOR, nmse=0.03, scheme="flas-tuned").power)
    assert powers[0] < powers[1] < powers[2]


def test_own_factors_need_not_be_orthogonal():
    left, right = (stage.weights for stage in flas(MATRIX, rank=6).stages)
    mix = np.eye(6) + 0.3 * np.random.default_rng(0).standard_normal((6, 6))
    factors = left @ mix, np.linalg.solve(mix, right)
    best = optimize(MATRIX, VECTOR, nmse=0.06, factors=factors)
    assert np.array_equal(best.design.stages[1].weights, factors[1])
    assert best.proven
    assert best.nmse == close(0.06, rel=1e-6)
    tuned = optimize(MATRIX, VECTOR, nmse=0.06, factors=factors, scheme="flas-tuned")
    assert tuned.prediction.truncation == close(best.prediction.truncation)
    assert tuned.prediction.peak_voltages[1] == close(VECTOR.max())


@pytest.mark.parametrize(("nmse", "direct", "saving"), [(0.05, 236e-6, 0.69), (0.01, 477e-6, 0.45)])
def test_the_digits_layer(nmse, direct, saving):
    data = np.load(shared_data("digits_layer.npz"))
    problem, held_out = (data["weights"], data["calibration"]), data["held_out"]
    base = optimize(*problem, nmse=nmse, scheme="baseline")
    assert base.power == pytest.approx(direct, abs=0.5e-6)
    assert (optimize(*problem, nmse=nmse).power or np.inf) > base.power
    best = optimize(*problem, nmse=nmse, scheme="flas-tuned", held_out=held_out)
    simulated = confirm(best.design, problem[1], nmse=nmse)
    assert simulated.outcome == "met"
    assert simulated.power.mean < (1 - saving) * base.power
    assert best.held_out_nmse < 1.05 * nmse


def test_flas_beats_the_baseline_on_the_digits_layer_at_the_same_voltage():
    data = np.load(shared_data("digits_layer.npz"))
    best = optimize(data["weights"], data["calibration"], Hardware(v_max=0.2), nmse=0.05)
    assert best.power == close(160e-6, 0.005)
