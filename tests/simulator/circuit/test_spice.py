"""Netlists, run through real ngspice."""

import json
import re

import numpy as np
import pytest
from circuit_cases import ngspice
from support import A, B, close

from xbarmc.cli import main
from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    Wires,
    baseline,
    flas,
    noise,
    save_netlist,
    simulate,
)

RNG = np.random.default_rng(0)
MATRIX, BATCH = RNG.normal(size=(9, 7)) / 4, RNG.uniform(-0.1, 0.2, (4, 9))
MATRIX[:, 4] = 0

WIRES = Wires(20, 50)
HARDWARE = {
    "wires": Hardware(wires=WIRES),
    "ideal": Hardware(),
    "word lines": Hardware(wires=Wires(30, 0)),
    "bit lines": Hardware(wires=Wires(0, 30)),
    "thin wires": Hardware(wires=Wires(1e-2, 1e-2)),
    "many negative": Hardware(wires=WIRES, noise=noise.Gaussian(20e-6)),
    "open devices": Hardware(wires=WIRES, g_min=0, noise=noise.Gaussian(0)),
    "tiles": Hardware(wires=WIRES, tile=(4, 3)),
    "converters": Hardware(wires=WIRES, dac=Converter(5), adc=Converter(6, 0.1)),
    "one bit": Hardware(wires=WIRES, dac=Converter(1), adc=Converter(1)),
    "variation": Hardware(wires=WIRES, tile=4, variation=(0.1, 0.05, 0.05)),
    "nonlinear": Hardware(nonlinearity=0.15),
    "nonlinear, converted": Hardware(
        nonlinearity=0.15, dac=5, adc=8, tile=4, read_noise=1e-6, variation=(0.1, 0.05, 0.05)
    ),
    "every effect": Hardware(
        noise=noise.preset("pcm-nandakumar"),
        levels=16,
        stuck=noise.Stuck(low=0.05, high=0.05),
        drift=noise.Drift(3600, compensate=True),
        read_noise=noise.PcmReadNoise(),
        tia_noise=1e-3,
        wires=WIRES,
        tile=5,
        adc=Converter(12),
    ),
}
SCHEMES = {"baseline": baseline, "flas": lambda *both: flas(*both, rank=3, replicas=(2, 3))}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", HARDWARE)
def test_ngspice_gives_the_same_outputs_and_power(name, scheme, tmp_path):
    design = SCHEMES[scheme](MATRIX, HARDWARE[name])
    point = save_netlist(design, BATCH, tmp_path / "chip.cir", seed=3, row=2)
    printed = ngspice(tmp_path / "chip.cir")
    assert [printed[f"v(out{k})"] for k in range(7)] == close(point.outputs)
    assert printed["power_total"] == close(point.power.total)
    stages = {f"stage{index}_": power for index, power in enumerate(point.power.stages, 1)}
    for prefix, power in ({"": point.power} | stages).items():
        for term in ("memristor", "tia", "wire"):
            assert printed[f"{prefix}power_{term}"] == close(getattr(power, term))
        assert printed[f"{prefix}power_source"] == close(power.memristor + power.wire)


@pytest.mark.parametrize("name", ["wires", "tiles", "every effect"])
def test_the_chip_is_the_first_that_simulate_draws(name, tmp_path):
    design = SCHEMES["flas"](MATRIX, HARDWARE[name])
    point = save_netlist(design, BATCH[0], tmp_path / "chip.cir", seed=5)
    run = simulate(design, BATCH[0], trials=40, seed=5, keep_outputs=True)
    assert np.array_equal(point.outputs, run.outputs[0])


def test_the_seed_picks_the_devices_and_the_row_only_the_inputs(tmp_path):
    def lines(letters, **options):
        save_netlist(baseline(MATRIX, HARDWARE["wires"]), BATCH, tmp_path / "chip.cir", **options)
        return re.findall(f"^{letters}.*", (tmp_path / "chip.cir").read_text(), re.MULTILINE)

    assert lines("Rm") == lines("Rm", row=1) != lines("Rm", seed=1)
    assert lines("Vin") == lines("Vin", seed=1) != lines("Vin", row=1)


@pytest.mark.parametrize("options", [{"row": 1}, {"row": -1}, {"seed": -1}])
def test_bad_options_leave_an_old_file_alone(options, tmp_path):
    (path := tmp_path / "chip.cir").write_text("old")
    with pytest.raises(InputError, match=next(iter(options))):
        save_netlist(baseline(A), B, path, **options)
    assert path.read_text() == "old"


def test_a_design_too_large_for_spice_is_refused(tmp_path):
    with pytest.raises(InputError, match="netlist holds at most"):
        save_netlist(baseline(np.ones((1025, 1024))), np.ones(1025), tmp_path / "chip.cir")


def test_the_command_saves_prints_and_reports(tmp_path, capsys):
    options = ["spice", "--wire", "2ohm,3ohm", "--rank", "2", "--seed", "4"]
    path = tmp_path / "chip.cir"
    assert main([*options, "--save", str(path)]) == 0
    assert "power_wire" in capsys.readouterr().out
    assert main(options) == 0
    assert capsys.readouterr().out == path.read_text()
    assert main([*options, "--save", str(path), "--json"]) == 0
    result, printed = json.loads(capsys.readouterr().out), ngspice(path)
    assert result["outputs"] == close([printed[f"v(out{k})"] for k in range(24)])
    assert result["power"]["stages"][1]["wire"] == close(printed["stage2_power_wire"])


def test_the_command_refuses_to_mix_or_overwrite(tmp_path, capsys):
    np.save(matrix := tmp_path / "A.npy", A)
    np.save(inputs := tmp_path / "b.npy", B)
    assert main(["spice", "--json"]) == 2
    assert "--save" in capsys.readouterr().err
    assert main(["spice", str(matrix), str(inputs), "--save", str(matrix)]) == 2
    assert np.array_equal(np.load(matrix), A)
