"""The kernel, the reference simulator and ngspice agree on each circuit, but not a wrong one."""

import pickle

import numpy as np
import pytest
from circuit_cases import BATCH, CIRCUITS, STEPS, chain, ngspice
from support import A, B, assert_within, close

from xbarmc.simulator import (
    Converter,
    Design,
    Hardware,
    InputError,
    SimulationError,
    baseline,
    noise,
    save_netlist,
    simulate,
    simulate_literally,
)

TERMS = ("memristor", "tia", "wire")
NOISY = {"noise": noise.Laplace(3e-6), "read_noise": 1e-6, "tia_noise": 2e-3}


def watts(reference):
    """Terms × stages × trials."""
    return np.array([getattr(reference, f"{term}_power") for term in TERMS])


def estimates(run, part):
    return np.array([[getattr(getattr(s, t), part) for s in run.power.stages] for t in TERMS])


def printed_outputs(printed):
    return np.array([volts for name, volts in printed.items() if name.startswith("v(out")])


def printed_watts(printed):
    return np.array([[printed[f"stage{s}_power_{term}"] for s in (1, 2)] for term in TERMS])


def gap(one, other):
    return np.abs(one - other).max() / np.abs(other).max()


@pytest.mark.parametrize("name", CIRCUITS)
def test_without_noise_the_kernel_is_the_reference(name):
    options, change = CIRCUITS[name]
    reference, wrong = (
        simulate_literally(chain(**options | c), BATCH, trials=1) for c in ({}, change)
    )
    for keep_outputs in (False, True):
        run = simulate(design := chain(**options), BATCH, trials=2, keep_outputs=keep_outputs)
        assert estimates(run, "mean") == close(watts(reference)[..., 0], 1e-5)
        errors = reference.outputs[0] - BATCH @ design.matrix
        assert run.mse.mean == close(np.sum(errors**2) / len(BATCH), 1e-4)
    assert gap(run.outputs, reference.outputs) < 1e-6 < 1e-4 < gap(run.outputs, wrong.outputs)


@pytest.mark.parametrize("name", CIRCUITS)
def test_without_noise_ngspice_is_the_reference(name, tmp_path):
    options, change = CIRCUITS[name]
    reference, wrong = (
        simulate_literally(chain(**options | c), BATCH, trials=1).outputs[0] for c in ({}, change)
    )
    row = int(np.abs(reference - wrong).max(axis=1).argmax())
    save_netlist(chain(**options), BATCH, tmp_path / "chip.cir", row=row)
    outputs = printed_outputs(ngspice(tmp_path / "chip.cir"))
    assert gap(outputs, reference[row]) < 1e-7 < 1e-4 < gap(outputs, wrong[row])


@pytest.mark.parametrize("name", CIRCUITS)
def test_ngspice_solves_a_noisy_chip_as_the_kernel_does(name, tmp_path):
    design = chain(**CIRCUITS[name][0] | NOISY)
    point = save_netlist(design, BATCH, tmp_path / "chip.cir", seed=1, row=5)
    printed, stages = ngspice(tmp_path / "chip.cir"), point.power.stages
    assert gap(printed_outputs(printed), point.outputs) < 1e-7
    assert printed_watts(printed) == close(
        np.array([[getattr(s, t) for s in stages] for t in TERMS])
    )
    assert printed["power_source"] == close(point.power.memristor + point.power.wire)


def assert_same_distribution(run, design, batch):
    reference = simulate_literally(design, batch, trials=1000)
    errors = reference.outputs - batch @ design.matrix
    for samples, mean, stderr in [
        (np.sum(errors**2, axis=2).mean(axis=1), run.mse.mean, run.mse.stderr),
        (errors.mean(axis=1).T, run.bias.mean, run.bias.stderr),
        (watts(reference), estimates(run, "mean"), estimates(run, "stderr")),
    ]:
        spread = np.hypot(samples.std(axis=-1) / np.sqrt(1000), stderr)
        assert_within(samples.mean(axis=-1), spread + 1e-15, mean)


@pytest.mark.parametrize(
    "name", ["drivers", "slices on levels", "ADCs on tiles", "stated on slices", "centred"]
)
def test_with_noise_the_kernel_is_distributed_as_the_reference(name):
    options, batch = CIRCUITS[name][0] | NOISY, BATCH[:3]
    run = simulate(chain(**options), batch, trials=4000)
    assert_same_distribution(run, chain(**options), batch)
    with pytest.raises(AssertionError):
        assert_same_distribution(run, chain(**options | {"noise": noise.Laplace(5e-6)}), batch)


def test_a_netlist_takes_the_plain_inputs_of_a_centred_design(tmp_path):
    design = chain(**STEPS)
    save_netlist(design, BATCH, path := tmp_path / "chip.cir")
    lines = path.read_text().splitlines()
    for j in range(7):
        lines[lines.index(f"Vin{j} in{j} 0 {BATCH[0, j]}")] = f"Vin{j} in{j} 0 {BATCH[1, j]}"
    path.write_text("\n".join(lines))
    assert printed_outputs(ngspice(path)) == pytest.approx(BATCH[1] @ design.matrix, abs=1e-10)


def test_an_input_between_two_levels_of_the_dac_falls_the_same_way_in_ngspice(tmp_path):
    hardware = Hardware(noise=noise.Gaussian(0), dac=Converter(4, 0.875))
    stages = baseline(np.eye(4), hardware).stages
    design = Design(np.eye(4), hardware, stages, input_offset=[0.5] * 4)
    point = save_netlist(design, 0.5 + np.array([1, 3, 5, -1]) / 16, tmp_path / "chip.cir")
    assert printed_outputs(ngspice(tmp_path / "chip.cir")) == close(point.outputs)


def test_samples_unpack_into_three_and_keep_the_wires_power():
    """One device of 10 kΩ is in series with 4 kΩ of wire and a driver of 6 kΩ."""
    hardware = Hardware(g_min=0, noise=noise.Gaussian(0), wires=(1e3, 3e3), r_driver=6e3)
    samples = simulate_literally(baseline([[1]], hardware), [0.2], trials=1)
    outputs, memristor, tia = samples = pickle.loads(pickle.dumps(samples))
    found = [value.item() for value in (outputs, memristor, tia, samples.wire_power)]
    assert found == close([0.1, 1e-6, 0.5e-6, 1e-6], 1e-12)


@pytest.mark.parametrize("ohms", [1e-320, 1e-12])
def test_the_reference_loses_no_digits_to_wires_far_below_the_drivers(ohms):
    thin, none = (
        simulate_literally(chain(r_driver=1e3, wires=wires), BATCH, trials=1).outputs
        for wires in (ohms, None)
    )
    assert gap(thin, none) < 1e-12


@pytest.mark.parametrize("name", ["everything", "best on tiles", "per column"])
def test_the_reference_takes_a_matrix_of_zeros(name):
    options = {key: value for key, value in CIRCUITS[name][0].items() if key not in STEPS}
    design = baseline(np.zeros((3, 2)), Hardware(**options))
    assert not simulate_literally(design, B, trials=2).outputs.any()


def test_the_reference_refuses_arrays_that_are_too_large_or_unstable():
    with pytest.raises(InputError, match="tile=32"):
        simulate_literally(baseline(np.ones((33, 32)), Hardware(wires=2)), np.ones(33), trials=1)
    wild = baseline(A, Hardware(noise=noise.Gaussian(100e-6), r_driver=2e4))
    for run in (simulate, simulate_literally):
        with pytest.raises(SimulationError, match=r'negative conductances.*clip="zero"'):
            run(wild, B, trials=200)
