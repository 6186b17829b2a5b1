"""Wires against Qucs and against nodal analysis, and the solves that must fail."""

import json
import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from nodal import cholesky_inverse, solve_nodes, transfer_by_lines
from support import A, B, close, python, shared_data
from wires import one_array, problem

from xbarmc.simulator import (
    Design,
    Hardware,
    InputError,
    SimulationError,
    Stage,
    Wires,
    baseline,
    noise,
    simulate,
    target_conductances,
)
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._sampling._circuit._programmed import StageSampler
from xbarmc.simulator._sampling._circuit._solver import Solver
from xbarmc.simulator._sampling._plan import Plan
from xbarmc.simulator._sampling._vectors._random import seed_state

EXACT = noise.Gaussian(0)


def one_chip(design, inputs):
    return simulate(design, inputs, trials=2, keep_outputs=True)


def by_nodes(design, volts):
    """The outputs and the (memristor, TIA, wire) watts of a chip with no noise, tile by tile."""
    hardware, watts = design.hardware, np.zeros(3)
    for stage, pair in zip(design.stages, target_conductances(design), strict=True):
        height, width = hardware.tile or stage.weights.shape
        outputs = np.zeros(len(stage.kappa))
        for top, columns, side in (
            (top, columns, side)
            for top in range(0, len(volts), height)
            for columns in stage.panels(width)
            for side in (0, 1)
        ):
            lines, wires = slice(top, top + height), hardware.wires
            g = pair[side, lines][:, columns]
            currents, memristor, wire = solve_nodes(g, volts[lines], wires.r_word, wires.r_bit)
            outputs[columns] += (-1) ** side * currents / stage.kappa[columns]
            watts += stage.replicas * np.array(
                [memristor, hardware.r_tia * currents @ currents, wire]
            )
        volts = outputs
    return volts, watts


def parts(power):
    return [power.memristor.mean, power.tia.mean, power.wire.mean]


@pytest.mark.filterwarnings("ignore:g_max = 1 is in siemens")
def test_all_qucs_cases():
    cases = json.loads(shared_data("qucs_cases.json").read_text())
    assert len(cases) == 33
    for case in cases:
        g, wires = np.array(case["conductance_S"]), Wires(case["r_word_ohm"], case["r_bit_ohm"])
        hardware = Hardware(g_min=0, g_max=1, noise=EXACT, wires=wires)
        run = one_chip(Design(g, hardware, [Stage(g, 1)]), case["input_V"])
        assert run.outputs[0] == close(case["output_A"], 1e-9), case["name"]


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (5, 4), (13, 29)])
@pytest.mark.parametrize("ohms", [(1, 2), (300, 70), (0, 40), (40, 0), (1e5, 1e5)])
def test_an_array_matches_nodal_analysis(shape, ohms):
    rng = np.random.default_rng(1)
    design = baseline(rng.normal(size=shape), Hardware(noise=EXACT, wires=Wires(*ohms)))
    volts = rng.uniform(-0.1, 0.2, shape[0])
    run, (outputs, watts) = one_chip(design, volts), by_nodes(design, volts)
    assert np.abs(run.outputs - outputs).max() <= 1e-9 * np.abs(outputs).max()
    assert parts(run.power) == close(watts, 1e-8)
    assert run.power.total.mean == close(watts.sum(), 1e-8)
    assert run.mse.mean == close(np.sum((outputs - volts @ design.matrix) ** 2), 1e-5)


@pytest.mark.parametrize("tile", [None, (4, 3), (1, 1), (100, 2)])
@pytest.mark.parametrize("rows", [1, 3, 25])
@pytest.mark.parametrize("keep_outputs", [False, True])
def test_a_chain_of_tiles_matches_nodal_analysis_on_a_batch(tile, rows, keep_outputs):
    rng = np.random.default_rng(2)
    sizes = (6, 4, 3) if tile == (1, 1) and rows > 3 else (9, 7, 5, 6)
    weights = [rng.uniform(-0.5, 0.5, shape) for shape in pairwise(sizes)]
    weights[0][:, 2] = weights[-1][:, 0] = weights[0][:4, 1] = 0
    stages = [Stage(w, 150e-6, replicas) for w, replicas in zip(weights, (2, 1, 3), strict=False)]
    hardware = Hardware(noise=EXACT, wires=Wires(30, 80), tile=tile, levels=64)
    design = Design(np.linalg.multi_dot(weights), hardware, stages)
    batch = rng.uniform(-0.1, 0.2, (rows, sizes[0]))
    run = simulate(design, batch, trials=2, keep_outputs=keep_outputs)
    outputs, watts = map(np.array, zip(*(by_nodes(design, row) for row in batch), strict=True))
    errors = outputs - batch @ design.matrix
    assert parts(run.power) == close(watts.mean(axis=0), 1e-8)
    assert run.mse.mean == close(np.sum(errors**2) / rows)
    assert run.bias.mean == close(errors.mean(axis=0))
    if keep_outputs:
        assert np.abs(run.outputs - outputs).max() <= 1e-9 * np.abs(outputs).max()
        assert not run.outputs[..., 0].any()


@pytest.fixture
def solve_with(monkeypatch):
    """Chooses the solver, whatever it costs."""

    def choose(name):
        monkeypatch.setattr(Solver, "is_direct", lambda *_: name == "direct")

    return choose


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (5, 4), (13, 29), (37, 10)])
@pytest.mark.parametrize("ohms", [(1, 2), (300, 70), (0, 40), (40, 0), (1e5, 1e5)])
def test_the_direct_solve_matches_nodal_analysis(solve_with, shape, ohms):
    solve_with("direct")
    test_an_array_matches_nodal_analysis(shape, ohms)


@pytest.mark.parametrize(
    "options",
    [
        {"wires": Wires(20, 50), "r_driver": 300, "noise": noise.Gaussian(5e-6)},
        {"r_driver": 300, "tia_noise": 1e-4},
        {"wires": Wires(20), "tile": (8, 5), "dac": 6, "read_noise": 1e-6},
    ],
)
def test_both_solvers_give_the_same_chips(solve_with, options):
    rng = np.random.default_rng(7)
    weights = [rng.uniform(-0.3, 0.3, shape) for shape in ((11, 9), (9, 6))]
    design = Design(np.dot(*weights), Hardware(**options), [Stage(w, 3e-4, 2) for w in weights])
    batch, runs = rng.uniform(-0.1, 0.2, (14, 11)), []
    for name in ("direct", "iterative"):
        solve_with(name)
        runs.append(simulate(design, batch, trials=37, keep_outputs=True))
    direct, iterative = runs
    assert 0 < np.abs(direct.outputs - iterative.outputs).max() <= 1e-9 * direct.outputs.max()
    assert parts(direct.power) == close(parts(iterative.power), 1e-8)


def test_many_rows_are_solved_directly_where_that_keeps_its_digits():
    def direct_from(lines, columns, *wires):
        targets = np.full((2, lines, columns), 0.2)
        return Solver(Hardware(wires=Wires(*wires)), targets, 1.0, lambda: None).direct_from

    assert 2 < direct_from(576, 64, 2) < 128
    assert 2 < direct_from(64, 64, 1) < 128
    assert direct_from(64, 64, 1e-9) == direct_from(64, 64, 1e15) == np.inf
    assert direct_from(64, 64, 0.01, 0.01, 1e-13) == direct_from(4096, 64, 2) == np.inf


@pytest.mark.parametrize(("solver", "rows"), [("iterative", 1), ("direct", 48)])
def test_a_single_trial_is_the_first_chip_and_solves_no_sixteen(solve_with, solver, rows):
    solve_with(solver)
    design, volts = problem(48, 5)
    batch = volts * np.random.default_rng(8).random((rows, 48))
    one, many = (simulate(design, batch, trials=n, keep_outputs=True) for n in (1, 20))
    assert np.array_equal(one.outputs[0], many.outputs[0])
    solver = Solver(design.hardware, np.full((2, 48, 48), 0.5), 1.0, lambda: None)
    currents, _ = solver.solve(np.zeros((1, 2, 48, 48, 16), "f4"), batch[None, ..., None], 1)
    assert currents[..., 0].all()
    assert not currents[..., 4:].any()


def test_a_kept_chip_has_the_same_outputs_and_power_with_both_solvers(solve_with):
    rng = np.random.default_rng(9)
    design = baseline(rng.normal(size=(20, 9)), Hardware(wires=Wires(30), r_driver=99, tile=(8, 5)))
    batch, found = rng.uniform(-0.1, 0.2, (30, 20)), []
    for name in ("direct", "iterative"):
        solve_with(name)
        chip = StageSampler(Problem.of(design, batch).readouts[0]).program((0,))
        found.append(chip.read(batch, seed_state(0), metered=True))
    (outputs, watts), (expected, expected_watts) = found
    assert np.abs(outputs - expected).max() <= 1e-9 * expected.max()
    assert watts == close(expected_watts, 1e-8)
    assert not np.array_equal(watts, expected_watts), "one solver gave both"


def test_the_direct_solve_names_instability_and_nan(solve_with):
    solve_with("direct")
    test_negative_conductances_that_make_the_circuit_unstable_are_an_error()
    test_a_noise_law_that_gives_nan_is_named()


def test_the_benchmarks_peer_solves_the_same_circuit():
    g, volts, currents = one_array(12, 20)
    assert volts @ transfer_by_lines(g, 20) == close(currents, 1e-9)
    assert volts @ transfer_by_lines(g, 20, cholesky_inverse) == close(currents, 1e-9)


def test_a_long_batch_gives_each_row_what_it_gives_alone():
    rng = np.random.default_rng(5)
    hardware = Hardware(wires=Wires(5, 5))
    stages = [Stage(rng.uniform(-0.1, 0.1, shape), 9e-4) for shape in ((48, 48), (48, 2))]
    design = Design(np.ones((48, 2)), hardware, stages)
    batch = rng.uniform(0, 0.2, (2000, 48))
    whole, some = (
        simulate(design, rows, trials=16, keep_outputs=True).outputs for rows in (batch, batch[:48])
    )
    assert np.abs(whole[:, :48] - some).max() <= 1e-9 * np.abs(some).max()


def test_one_device_in_series_with_its_two_segments():
    hardware = Hardware(g_min=0, noise=EXACT, wires=Wires(1e3, 3e3))
    run, amperes = one_chip(baseline([[1]], hardware), [0.14]), 0.14 / 14e3
    assert run.outputs[0] == close([amperes / 100e-6], 1e-12)
    assert parts(run.power) == close(amperes**2 * np.array([10e3, 5e3, 4e3]), 1e-12)


def test_the_sources_deliver_what_memristors_and_wires_dissipate():
    """Under one common voltage the sources deliver it times all the current that leaves."""
    g = np.random.default_rng(3).uniform(1e-6, 100e-6, (40, 30))
    hardware = Hardware(g_min=0, noise=EXACT, wires=Wires(10, 4))
    run = one_chip(Design(g, hardware, [Stage(g, 1)]), np.full(40, 0.2))
    dissipated = run.power.memristor.mean + run.power.wire.mean
    assert dissipated == close(0.2 * run.outputs[0].sum(), 1e-9)


def test_two_ohms_cost_a_64_by_64_array_22_percent_of_its_current():
    g, volts, currents = one_array(64, 2)
    assert currents == close(solve_nodes(g, volts, 2, 2)[0], 1e-9)
    assert 1 - currents.sum() / (volts @ g).sum() == pytest.approx(0.22, abs=0.01)


def test_a_heavily_loaded_array_converges():
    """The load goes as ohms times size squared, so this is that of 512 × 512 with 10 Ω."""
    g, volts, currents = one_array(64, 640)
    assert currents == close(solve_nodes(g, volts, 640, 640)[0], 1e-9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-11])
def test_the_tolerance_is_met_and_not_ignored(tolerance):
    rng = np.random.default_rng(4)
    hardware = Hardware(noise=EXACT, wires=Wires(200, 200, tolerance))
    design, volts = baseline(rng.random((20, 20)), hardware), rng.uniform(0, 0.2, 20)
    error = np.abs(one_chip(design, volts).outputs[0] / by_nodes(design, volts)[0] - 1).max()
    assert 1e-4 * tolerance < error < tolerance


@pytest.mark.parametrize("ohms", [1e-320, 1e-200, 1e-12])
def test_vanishing_wires_are_ideal(ohms):
    run = one_chip(baseline(A, Hardware(noise=EXACT, wires=Wires(ohms, ohms))), B)
    assert run.outputs[0] == close([0.15, 0.4125], 1e-12)


@pytest.mark.parametrize("scale", [1e-20, 1e-4, 1e4])
def test_the_size_of_the_inputs_changes_only_units(scale):
    design, volts = baseline(A, Hardware(wires=Wires(50, 50))), np.array([0.1, -0.2, 0.05])
    one, other = (simulate(design, volts * s, trials=64) for s in (1, scale))
    assert other.nmse.mean == close(one.nmse.mean)
    assert other.power.wire.mean == close(one.power.wire.mean * scale**2)


def test_negative_conductances_that_make_the_circuit_unstable_are_an_error():
    wild = {"noise": noise.Gaussian(100e-6), "wires": Wires(2e4, 2e4)}
    with pytest.raises(SimulationError, match=r'negative conductances.*clip="zero"'):
        simulate(baseline(A, Hardware(**wild)), B, trials=200)
    assert simulate(baseline(A, Hardware(**wild, clip="zero")), B, trials=200).mse.mean > 0


@pytest.mark.parametrize("ohms", [1e15, 1e300])
def test_a_solve_that_cannot_meet_its_tolerance_is_an_error(ohms):
    with pytest.raises(SimulationError, match="does not converge to 1e-09"):
        one_chip(baseline(A, Hardware(noise=EXACT, wires=Wires(ohms, ohms))), B)


def test_drivers_that_leave_no_digits_are_named_in_the_error():
    with pytest.raises(SimulationError, match=r"array with drivers of 1e\+18 Ω does not converge"):
        one_chip(baseline(A, Hardware(noise=EXACT, r_driver=1e18)), B)


@pytest.mark.parametrize("ohms", [1e-3, 100, 1e5])
def test_a_driver_and_its_whole_word_line_divide_the_voltage(ohms):
    rng = np.random.default_rng(6)
    g, volts = rng.uniform(1e-6, 100e-6, (70, 300)), rng.uniform(-0.1, 0.2, 70)
    hardware = Hardware(g_min=0, noise=EXACT, r_driver=ohms)
    run, load = one_chip(Design(g, hardware, [Stage(g, 1)]), volts), g.sum(axis=1)
    left = volts / (1 + ohms * load)
    assert run.outputs[0] == close(left @ g, 1e-8)
    assert run.power.wire.mean == close(ohms * np.sum((left * load) ** 2), 1e-8)


def test_a_noise_law_that_gives_nan_is_named():
    hardware = Hardware(noise=noise.Custom(lambda g, z, u: np.nan), wires=Wires(2, 2))
    with pytest.raises(SimulationError, match="noise law"):
        one_chip(baseline(A, hardware), B)


def test_an_array_too_large_to_solve_asks_for_tiles():
    with pytest.raises(InputError, match="tile=512"):
        one_chip(baseline(np.ones((2049, 2048)), Hardware(wires=Wires(2, 2))), np.ones(2049))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_long_solve_can_be_cancelled_part_way(solve_with, solver):
    solve_with(solver)
    design, volts = problem(256, 10)
    checks = []

    def check():
        checks.append(None)
        if len(checks) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Plan(Problem.of(design, volts)).sample(0, 0, 16, check=check)


def test_memory_follows_the_array_and_not_the_trials():
    def peak(size, trials):
        design, volts = problem(size, 0.1)
        tracemalloc.start()
        simulate(design, volts, trials=trials, threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2, 2)
    assert peak(128, 128) < 1.1 * peak(128, 32)
    assert peak(256, 16) < 4.2 * peak(128, 16)


@pytest.mark.parametrize("direct", [True, False])
def test_the_solver_stays_inside_its_arrays_with_the_jit_off(direct):
    code = f"""
        from xbarmc.simulator._sampling._circuit._solver import Solver
        Solver.is_direct = lambda *_: {direct}
        from xbarmc.simulator import *
        hardware = Hardware(noise=noise.Gaussian(0), wires=Wires(30, 80))
        run = simulate(baseline({A}, hardware), [{B}] * 2, trials=17, keep_outputs=True)
        print(*run.outputs[-1, -1])
    """
    outputs = [float(word) for word in python(code, NUMBA_DISABLE_JIT="1").split()]
    design = baseline(A, Hardware(wires=Wires(30, 80)))
    assert outputs == close(by_nodes(design, np.array(B))[0], 1e-9)
