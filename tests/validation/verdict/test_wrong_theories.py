"""Negative controls: the paper's FLAS formulas with one mistake each, which must be rejected."""

import numpy as np
import pytest
from support import A, B

from xbarmc.analytic import predict
from xbarmc.simulator import Hardware, baseline, flas, noise
from xbarmc.validation import assert_agrees, validate


def formulas(design, b, mistake=None):
    """Theorems 3 and 4, written out afresh."""
    chip, (left, right) = design.hardware, design.stages
    tau2 = chip.noise.sigma**2
    pair = tau2 if mistake == "pair variance τ²" else 2 * tau2
    t_left, t_right = (1, 1) if mistake == "replicas share noise" else design.replicas
    mu, c = b @ left.weights, pair * (b @ b) / t_left / left.kappa**2
    q_right = mu @ mu + (0 if mistake == "no stage-1 noise in Q_R" else c.sum())
    mse = c @ (right.weights**2).sum(axis=1) + pair * q_right / t_right * (right.kappa**-2).sum()
    if mistake != "no truncation":
        mse += np.sum((mu @ right.weights - b @ design.matrix) ** 2)

    memristor = tia = 0
    for stage, mean, variance in ((left, b, 0 * b), (right, mu, c)):
        excess = np.maximum([stage.weights * stage.kappa, -stage.weights * stage.kappa], 0)
        g, squares = chip.g_min + excess, mean**2 + variance
        heated = excess if mistake == "no g_min in memristor power" else g
        memristor += stage.replicas * np.sum(squares @ heated)
        scatter = 2 * len(stage.kappa) * tau2 * squares.sum()
        scatter *= {"no noise in TIA power": 0, "power after averaging": 1 / stage.replicas}.get(
            mistake, 1
        )
        currents = np.sum((mean @ g) ** 2) + np.sum(variance @ g**2) + scatter
        tia += stage.replicas * chip.r_tia * currents
    return {"mse": mse, "power_memristor": memristor, "power_tia": tia}


def case(sigma):
    hardware = Hardware(noise=noise.Gaussian(sigma), g_min=5e-6)
    return flas(A, hardware, rank=1, replicas=(2, 3)), np.array(B)


@pytest.mark.parametrize(
    ("mistake", "sigma", "quantity"),
    [
        ("pair variance τ²", 0.5e-6, "noise_mse"),
        ("no stage-1 noise in Q_R", 40e-6, "noise_mse"),
        ("replicas share noise", 0.5e-6, "noise_mse"),
        ("power after averaging", 20e-6, "power_tia"),
        ("no g_min in memristor power", 0.5e-6, "power_memristor"),
        ("no noise in TIA power", 20e-6, "power_tia"),
        ("no truncation", 0.5e-6, "mse"),
    ],
)
def test_a_wrong_theory_is_rejected_where_the_right_one_passes(mistake, sigma, quantity):
    design, b = case(sigma)
    assert_agrees(design, b, **formulas(design, b))
    wrong = formulas(design, b, mistake)
    assert validate(design, b, **wrong).quantities[quantity].verdict == "disagrees"
    with pytest.raises(AssertionError, match="prediction disagrees"):
        assert_agrees(design, b, **wrong)


@pytest.mark.parametrize(
    "hardware",
    [
        Hardware(noise=noise.Gaussian(1e-10)),
        Hardware(noise=noise.Gaussian(1e-8), levels=8),
        Hardware(noise=noise.Gaussian(1e-8), g_min=0, clip="zero"),
    ],
    ids=["tiny σ", "levels", "clipping"],
)
def test_truncation_cannot_hide_a_wrong_noise_term(hardware):
    design = flas(A, hardware, rank=1)
    theory = predict(design, B)
    assert theory.noise_mse < 1e-5 * theory.mse
    assert validate(design, B, mse=theory.mse).verdict == "agrees"
    assert validate(design, B, mse=theory.mse + 0.05 * theory.noise_mse).verdict == "disagrees"


@pytest.mark.parametrize(
    "hardware",
    [
        Hardware(noise=noise.Gaussian(1e-15)),
        Hardware(noise=noise.Gaussian(noise.Table([1e-6, 1e-4], [1e-12] * 2, [1e-12] * 2))),
        Hardware(drift=noise.Drift(1e4, nu=0.05, compensate=True)),
    ],
    ids=["tiny σ", "tiny bias", "compensated drift"],
)
def test_the_allowance_for_rounding_does_not_pass_a_wrong_theory(hardware):
    design = baseline(A, hardware)
    mse = predict(design, B).mse
    verdicts = [validate(design, B, mse=mse * factor).verdict for factor in (1, 1.03)]
    assert verdicts == ["agrees", "disagrees"]
