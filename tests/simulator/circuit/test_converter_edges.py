"""Converters on columns that are not built, and on inputs of exactly zero."""

import numpy as np
import pytest

from xbarmc.analytic import predict
from xbarmc.simulator import Converter, Hardware, baseline, noise, simulate

EXACT = noise.Gaussian(0)


@pytest.mark.parametrize("place", ["stage", "tile"])
def test_a_column_that_is_not_built_has_no_say_in_the_range(place):
    hardware = Hardware(noise=EXACT, adc=Converter(1, calibration="least-error"), adc_at=place)
    design = baseline([[1.0, 0.0]], hardware)
    outputs = simulate(design, [0.2], trials=1, keep_outputs=True).outputs
    np.testing.assert_allclose(outputs, [[0.2, 0]], rtol=1e-6)
    assert predict(design, [0.2]).nmse < 1e-12


@pytest.mark.parametrize("rows", [15, 200])
@pytest.mark.parametrize("place", ["stage", "tile"])
def test_a_sign_reads_no_rounding_where_the_dac_gives_zero(rows, place):
    hardware = Hardware(noise=EXACT, dac=Converter(2, 0.2), adc=Converter(1, 0.5), adc_at=place)
    rng = np.random.default_rng(0)
    design = baseline(rng.normal(size=(5, 200)), hardware)
    run = simulate(design, rng.uniform(-0.04, 0.04, (rows, 5)), trials=2, keep_outputs=True)
    np.testing.assert_allclose(run.outputs, -0.5, rtol=1e-6)
