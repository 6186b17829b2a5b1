"""A product is a list of reads: an encoding that only `Readout.reads` knows, against NumPy."""

import numpy as np
import pytest
from support import assert_within, close

from xbarmc.simulator import (
    Converter,
    Design,
    Hardware,
    InputError,
    Network,
    Stage,
    baseline,
    map_network,
    noise,
    save_netlist,
    simulate,
    simulate_network,
)
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._model._readout import Read, Readout
from xbarmc.simulator._sampling._circuit._programmed import StageSampler
from xbarmc.simulator._sampling._vectors._random import seed_state

RNG = np.random.default_rng(0)
MATRIX, SECOND = RNG.normal(size=(6, 3)), RNG.normal(size=(3, 2))
BATCH = RNG.uniform(-0.2, 0.2, (60, 6))
EXACT = noise.Gaussian(0)
WEIGHTS = 0.5, -2.0


def split(volts):
    """The positive inputs doubled, and then the negative ones halved."""
    return 2 * np.maximum(volts, 0), np.maximum(-volts, 0) / 2


@pytest.fixture(params=[(0.5, 0.5), (0.25, 3.0)], ids=["equal", "unequal"])
def durations(request, monkeypatch):
    def reads(self, inputs):
        return list(map(Read, split(self.driven(inputs)), WEIGHTS, request.param))

    monkeypatch.setattr(Readout, "reads", reads)
    return request.param


def rounded(volts, converter):
    step = converter.full_scale / (2 ** (converter.bits - 1) - 1)
    return np.rint(np.clip(volts, -converter.full_scale, converter.full_scale) / step) * step


def in_numpy(design, x, durations):
    """The outputs, and the mean watts in memristors and TIAs, with ideal wires and no noise."""
    hardware, watts = design.hardware, np.zeros(2)
    height = hardware.tile[0] if hardware.tile else len(MATRIX)
    x = rounded(x, hardware.dac) if hardware.dac else x
    for stage in design.stages:
        held = stage.weights * stage.kappa
        g, total = hardware.g_min + np.maximum([held, -held], 0), 0
        for volts, weight, duration in zip(split(x), WEIGHTS, durations, strict=True):
            for lines in (slice(top, top + height) for top in range(0, len(held), height)):
                currents = volts[:, lines] @ g[:, lines]
                terms = np.sum(volts[:, lines] ** 2 @ g[:, lines]), np.sum(currents**2)
                watts += stage.replicas * duration * np.multiply(terms, [1, hardware.r_tia])
                part = (currents[0] - currents[1]) / stage.kappa
                own = hardware.adc and hardware.adc_at == "tile"
                total += weight * (rounded(part, hardware.adc) if own else part)
        x = rounded(total, hardware.adc) if hardware.adc and not own else total
    return x, watts / len(x)


def by_plan(design, chips):
    """Each chip's outputs, and the mean watts in memristors and TIAs."""
    run = simulate(design, BATCH, trials=chips, keep_outputs=True, threads=1)
    return run.outputs, [run.power.memristor.mean, run.power.tia.mean]


def by_kept_chips(design, chips):
    samplers = [StageSampler(readout) for readout in Problem.of(design, BATCH).readouts]
    outputs, watts, state = [], 0, seed_state(1)
    for chip in range(chips):
        volts = BATCH
        for index, sampler in enumerate(samplers):
            volts, power = sampler.program((0, chip), (index,)).read(volts, state, metered=True)
            watts += power[:2] / chips / len(BATCH)
        outputs.append(volts)
    return np.array(outputs), watts


CIRCUITS = {
    "plain": {},
    "converters": {
        "dac": Converter(4, 0.2),
        "adc": Converter(5, 0.7),
        "adc_at": "stage",
        "tile": 4,
    },
    "ADCs on tiles": {"adc": Converter(5, 0.7), "adc_at": "tile", "tile": 4},
    "faint wires": {"wires": 1e-6, "tile": (4, 2)},
}


@pytest.mark.parametrize("way", [by_plan, by_kept_chips])
@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("name", CIRCUITS)
def test_outputs_add_with_the_weights_and_power_with_the_durations(durations, name, stages, way):
    hardware = Hardware(noise=EXACT, **CIRCUITS[name])
    design = baseline(MATRIX, hardware)
    if stages == 2:
        replicas = 1 if hardware.adc_at == "tile" else 2
        second = Stage(SECOND, baseline(SECOND, hardware).stages[0].kappa, replicas)
        design = Design(MATRIX @ SECOND, hardware, [*design.stages, second])
    (outputs, watts), (wanted, power) = way(design, 16), in_numpy(design, BATCH, durations)
    assert np.abs(outputs - wanted).max() < 1e-5
    assert watts == close(power, 1e-5)
    assert watts != close(in_numpy(design, BATCH, (1, 1))[1], 0.05)


@pytest.mark.parametrize("way", [by_plan, by_kept_chips])
@pytest.mark.parametrize("wires", [None, 1e-6])
@pytest.mark.parametrize("kind", ["programming", "read", "TIA"])
def test_reads_share_their_devices_but_not_their_noise(durations, monkeypatch, kind, wires, way):
    # Two reads of the same volts: shared errors add with (Σw)² = 1, and fresh ones with Σw² = 5.
    monkeypatch.setattr(
        Readout, "reads", lambda _, x: [Read(x, 2.0, durations[0]), Read(x, -1.0, durations[1])]
    )
    squares = np.mean(np.sum(BATCH**2, axis=1))
    options, amperes_squared = {
        "programming": ({"noise": noise.Gaussian(1e-6)}, 1e-12 * squares),
        "read": ({"read_noise": 1e-6}, 5 * 1e-12 * squares),
        "TIA": ({"tia_noise": 1e-3}, 5 * (1e-3 / Hardware().r_tia) ** 2),
    }[kind]
    design = baseline(MATRIX, Hardware(**{"noise": EXACT, "wires": wires} | options))
    errors = np.square(way(design, 192)[0] - BATCH @ MATRIX).sum(axis=2).mean(axis=1)
    wanted = 2 * amperes_squared * np.sum(design.stages[0].kappa ** -2.0)
    assert_within(errors.mean(), errors.std() / len(errors) ** 0.5, wanted)
    assert errors.std() / len(errors) ** 0.5 < 0.05 * wanted


def test_a_batch_is_not_replaced_by_its_triangle(durations):
    design = baseline(MATRIX, Hardware(noise=EXACT))
    power = simulate(design, BATCH, trials=2).power
    assert [power.memristor.mean, power.tia.mean] == close(in_numpy(design, BATCH, durations)[1])


def test_a_later_stage_encodes_each_chips_own_inputs(durations):
    hardware = Hardware(noise=noise.Gaussian(2e-5))
    stages = [baseline(matrix, hardware).stages[0] for matrix in (MATRIX, SECOND)]
    design = Design(MATRIX @ SECOND, hardware, stages)
    one, other = (
        np.square(way(design, 320)[0] - BATCH @ design.matrix).mean(axis=(1, 2))
        for way in (by_plan, by_kept_chips)
    )
    assert_within(one.mean(), np.hypot(one.std(), other.std()) / 320**0.5, other.mean())


def test_a_network_makes_every_read(durations):
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(6, 3, bias=False)
    design = map_network(Network(module, BATCH[:8]), Hardware(noise=EXACT))
    (matrix,) = design.designs["weight"]
    run = simulate_network(design, BATCH[:8], trials=1)
    watts = in_numpy(matrix, BATCH[:8] * matrix.input_scale, durations)[1]
    assert run.power.mean == close(watts.sum(), 1e-5)
    assert run.nmse.mean < 1e-10
    assert run.layers[0].peak_voltage == close(2 * BATCH[:8].max() * matrix.input_scale)


def test_a_netlist_refuses_several_reads(durations, tmp_path):
    with pytest.raises(InputError, match="input encoding makes several"):
        save_netlist(baseline(MATRIX), BATCH, tmp_path / "chip.cir")


@pytest.mark.parametrize("options", [{}, {"read_noise": 1e-6, "tia_noise": 1e-3}, {"wires": 2}])
def test_a_kept_chip_reads_any_number_of_rows(options):
    (readout,) = Problem.of(baseline(MATRIX, Hardware(**options)), BATCH).readouts
    chip, state = StageSampler(readout).program((0,)), seed_state(0)
    for rows in (0, 1, 17):
        outputs, _ = chip.read(BATCH[:rows], state, metered=True)
        assert outputs == pytest.approx(BATCH[:rows] @ MATRIX, abs=0.1)
