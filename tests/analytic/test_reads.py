"""The theory of a product that takes several reads, against plain NumPy."""

import numpy as np
import pytest
from encoding_cases import two_reads
from support import close

from xbarmc.analytic import predict
from xbarmc.simulator import Converter, Hardware, baseline, flas, noise
from xbarmc.simulator._model._readout import Readout

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")

MATRIX = np.array([[1, -2], [0.5, 3], [-1, 0.25]])
CODES = np.array([[9, 15, 3], [14, 0, 6]])
BATCH = 0.2 * CODES / 15
DAC = Converter(4, 0.2, signed=False)
SIGMA, READ, TIA = 3e-7, 2e-7, 5e-4
NOISY = {"noise": noise.Gaussian(SIGMA), "read_noise": READ, "tia_noise": TIA, "dac": DAC}


@pytest.fixture(autouse=True)
def _in_two_reads(monkeypatch):
    monkeypatch.setattr(Readout, "reads", two_reads)


def by_hand(design, tiles):
    """Each output's variance, and the memristors' and the TIAs' watts."""
    hardware, kappa = design.hardware, design.stages[0].kappa
    g = hardware.g_min + np.maximum([MATRIX * kappa, -MATRIX * kappa], 0)
    variance, memristor, tia = 2 * SIGMA**2 * np.sum(BATCH**2) / 2, 0, 0
    for digits, weight, duration in ((CODES // 4, 0.8, 1), (CODES % 4, 0.2, 0.5)):
        u = 0.2 * digits / 3
        energy = np.sum(u**2) / 2
        variance += 2 * weight**2 * (READ**2 * energy + len(tiles) * (TIA / hardware.r_tia) ** 2)
        memristor += duration * np.sum(u**2 @ g) / 2
        currents = sum(np.sum((u[:, tile] @ g[:, tile]) ** 2) / 2 for tile in tiles)
        tia += duration * hardware.r_tia * (currents + 4 * (SIGMA**2 + READ**2) * energy)
    return variance / kappa**2, memristor, tia


@pytest.mark.parametrize(
    ("circuit", "exact"),
    [
        ({}, True),
        ({"tile": 2}, True),
        ({"tile": 2, "adc": (30, 2.0)}, True),
        ({"tile": 2, "adc": (30, 2.0), "adc_at": "tile"}, False),
        ({"tile": 2, "wires": 1e-6}, False),
    ],
)
def test_reads_share_programming_noise_and_have_their_own_read_noise_and_power(circuit, exact):
    design = baseline(MATRIX, Hardware(**NOISY, **circuit))
    found = predict(design, BATCH)
    variance, memristor, tia = by_hand(design, [[0, 1], [2]] if circuit else [[0, 1, 2]])
    assert found.variance == close(variance, 1e-6)
    assert (found.mse, found.exact) == (close(variance.sum(), 1e-6), exact)
    assert (found.power.memristor, found.power.tia) == close((memristor, tia), 1e-6)


def test_two_bits_a_read_against_worked_values():
    hardware = Hardware(noise=noise.Gaussian(0), read_noise=READ, dac=DAC)
    assert predict(baseline(MATRIX, hardware), BATCH[0]).mse == close(3.293995e-6)


def test_a_tiles_adc_converts_each_read():
    hardware = Hardware(noise=noise.Gaussian(0), dac=DAC, adc=(3, 0.63), adc_at="tile")
    codes = [np.clip(np.rint(0.2 * d / 3 @ MATRIX / 0.21), -3, 3) for d in np.divmod(CODES, 4)]
    error = 0.21 * (0.8 * codes[0] + 0.2 * codes[1]) - BATCH @ MATRIX
    assert predict(baseline(MATRIX, hardware), BATCH).mse == close(np.sum(error**2) / 2)


def test_the_noise_of_all_reads_reaches_a_second_stage():
    right, hardware = np.array([[2, 1], [0, -1]]), Hardware(**NOISY)
    design = flas(MATRIX @ right, hardware, factors=(MATRIX, right), replicas=(2, 1))
    variance = by_hand(design, [[0, 1, 2]])[0] / 2
    assert predict(design, BATCH).stage_noise[0] == close(np.sum(variance @ right**2))
