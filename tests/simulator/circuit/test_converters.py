"""What DACs and ADCs do to voltages."""

from contextlib import nullcontext

import numpy as np
import pytest
from support import A, B, close

from xbarmc.simulator import (
    Converter,
    Design,
    Hardware,
    InputError,
    SimulationError,
    Stage,
    Wires,
    XbarmcWarning,
    baseline,
    noise,
    simulate,
)

EXACT = noise.Gaussian(0)


def through(volts, weight=1.0, **options):
    """One noise-free weight's output for each voltage."""
    design = baseline([[weight]], Hardware(noise=EXACT, **options))
    return simulate(design, np.c_[volts], trials=2, keep_outputs=True).outputs[0, :, 0]


@pytest.mark.parametrize("name", ["dac", "adc"])
@pytest.mark.parametrize(
    ("converter", "expected"),
    [
        (Converter(3, 0.3), [-0.3, -0.1, 0, 0, 0.1, 0.2, 0.3]),
        (Converter(2, 0.2), [-0.2, -0.2, 0, 0, 0, 0.2, 0.2]),
        (Converter(1, 0.2), [-0.2, -0.2, -0.2, 0.2, 0.2, 0.2, 0.2]),
        (Converter(3), [-0.6, -0.2, 0, 0, 0, 0.2, 0.4]),
    ],
)
def test_rounding_saturation_and_calibration(name, converter, expected):
    outputs = through([-0.6, -0.14, 0, 0.04, 0.06, 0.16, 0.45], **{name: converter})
    assert outputs == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("wires", [None, Wires(2, 2)])
@pytest.mark.parametrize("law", [EXACT, noise.Gaussian(1e-6)])
def test_a_six_bit_adc_gives_exactly_its_63_levels(wires, law):
    design = baseline([[0.1874]], Hardware(noise=law, wires=wires, adc=Converter(6, 0.03)))
    run = simulate(design, np.c_[np.linspace(-0.2, 0.2, 2001)], trials=20, keep_outputs=True)
    assert np.unique(run.outputs) == close(np.arange(-31, 32) / 31 * 0.03, 1e-15)


def test_the_statistics_are_those_of_the_converted_outputs():
    batch = np.random.default_rng(0).uniform(-0.2, 0.2, (11, 3))
    design = baseline(A, Hardware(dac=Converter(4), adc=Converter(5)))
    errors = simulate(design, batch, trials=50, keep_outputs=True).outputs - batch @ A
    run = simulate(design, batch, trials=50)
    assert run.mse.mean == close(np.mean(np.sum(errors**2, axis=2)), 1e-9)
    assert run.bias.mean == close(errors.mean(axis=(0, 1)), 1e-9)


def test_a_fine_adc_adds_a_twelfth_of_its_step_squared():
    volts = np.linspace(-0.2, 0.2, 20_001)
    errors = through(volts, 3.0, adc=Converter(8)) - 3 * volts
    assert np.mean(errors**2) == close((0.6 / 127) ** 2 / 12, 0.01)


def test_power_follows_the_voltages_that_the_dac_gives():
    rounded, ideal = (
        simulate(baseline(A, Hardware(dac=dac)), volts, trials=32).power
        for dac, volts in ((Converter(3, 0.3), [0.12, 0.17, 0.9]), (None, [0.1, 0.2, 0.3]))
    )
    assert rounded.memristor.mean == close(ideal.memristor.mean)
    assert rounded.tia.mean == close(ideal.tia.mean)


def test_each_stage_has_an_adc_with_a_range_of_its_own():
    """Stage 1 gives 0.9 and 0.4, which become 0.9 and 0.3. Stage 2's noise-free peak is 0.3."""
    stages = [Stage([[9, 4]], 1e-5), Stage([[1 / 3, 0], [0, 0.575]], 1e-5)]
    design = Design([[3, 2.3]], Hardware(noise=EXACT, adc=Converter(3)), stages)
    outputs = simulate(design, [0.1], trials=2, keep_outputs=True).outputs[0]
    assert outputs == close([0.3, 0.2])
    coarse = Design([[3, 2.3]], Hardware(noise=EXACT, adc=Converter(2)), stages)
    assert simulate(coarse, [0.1], trials=2, keep_outputs=True).outputs[0] == close([0.3, 0])


def test_a_column_that_is_not_built_has_no_adc():
    design = baseline([[1, 0], [2, 0]], Hardware(adc=Converter(1, 0.5)))
    outputs = simulate(design, [0.1, 0.1], trials=20, keep_outputs=True).outputs
    assert np.array_equal(outputs, [[0.5, 0]] * 20)


def test_a_row_of_zeros_is_not_read_as_positive():
    batch = np.random.default_rng(1).uniform(-0.2, 0.2, (8, 3))
    batch[:2] = 0
    design = baseline(A, Hardware(wires=Wires(2, 2), adc=Converter(1, 0.5)))
    assert np.all(simulate(design, batch, trials=20, keep_outputs=True).outputs[:, :2] == -0.5)


def test_an_adc_does_not_hide_a_nan():
    hardware = Hardware(noise=noise.Custom(lambda g, z, u: np.nan), adc=Converter(1))
    with pytest.raises(SimulationError, match="not finite"):
        simulate(baseline(A, hardware), B, trials=2)


@pytest.mark.parametrize("arguments", [(0,), (-1,), (33,), (2.5,), (8, 0), (8, -1), (8, np.nan)])
def test_bad_converters_are_refused(arguments):
    with pytest.raises(InputError):
        Converter(*arguments)


@pytest.mark.parametrize(
    ("converters", "peaks", "advice"),
    [
        ({"dac": Converter(1, 1.0)}, (1.0, 0.5), "lower the DAC's"),
        ({"adc": Converter(1, 0.8)}, (0.2, 0.8), "lower the ADC's"),
        ({"dac": Converter(8, 0.1)}, (0.1, 0.05), None),
        ({"adc": Converter(8, 0.04)}, (0.2, 0.04), None),
        ({"dac": Converter(1, 0.4), "adc": Converter(8)}, (0.4, 0.1), None),
    ],
)
def test_peak_voltages_are_those_that_the_converters_drive(converters, peaks, advice):
    hardware = Hardware(noise=EXACT, v_max=0.5, **converters)
    design = Design([[0.5]], hardware, [Stage([[0.5]], 1e-5), Stage([[1.0]], 1e-5)])
    with pytest.warns(XbarmcWarning, match=advice) if advice else nullcontext():
        run = simulate(design, [0.2], trials=2)
    assert run.peak_voltages == close(peaks)
    for volts, power, pair in zip(peaks, run.power.stages, (7e-6, 12e-6), strict=True):
        assert power.memristor.mean == close(volts**2 * pair, 1e-5)
