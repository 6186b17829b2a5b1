"""The wire solver against badcrossbar, where it is installed, and SciPy's sparse direct solve.

A chip is a differential pair, so two arrays. Everything runs on one thread. The tests use
`solve_nodes` as their reference: it is nodal analysis, and shares nothing with the solver.
"""

import logging
import statistics
import time
import tracemalloc
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from xbarmc.simulator import (
    Design,
    Hardware,
    Stage,
    Wires,
    baseline,
    noise,
    sample_conductances,
    simulate,
    target_conductances,
)


def solve_nodes(g, volts, r_word, r_bit):
    """One array's column currents, and its (memristor, wire) watts, for one input vector."""
    size = g.size
    word, bit = np.arange(2 * size).reshape(2, *g.shape)
    sources, ground = 2 * size + np.arange(len(g)), 2 * size + len(g)
    if not r_word:
        word = np.broadcast_to(sources[:, None], g.shape)
    if not r_bit:
        bit = np.full(g.shape, ground)
    before = np.column_stack([sources, word[:, :-1]])
    below = np.vstack([bit[1:], np.full(g.shape[1], ground)])
    one, other = np.ravel([word, before, bit]), np.ravel([bit, word, below])
    segments = [1 / ohms if ohms else 0.0 for ohms in (r_word, r_bit)]
    siemens = np.concatenate([g.ravel(), np.repeat(segments, size)])
    places = np.concatenate([one, other, one, other]), np.concatenate([one, other, other, one])
    laplacian = sparse.csc_array((np.outer([1, 1, -1, -1], siemens).ravel(), places))
    nodes = np.concatenate([np.zeros(2 * size), volts, [0.0]])
    free = slice(0 if r_word else size, 2 * size if r_bit else size)
    if r_word or r_bit:
        # The fastest of SuperLU's orderings on these grids.
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        nodes[free] = splu(laplacian[free, free], **settings).solve(-(laplacian @ nodes)[free])
    across = nodes[one] - nodes[other]
    heat = siemens * across**2
    currents = (g * across[:size].reshape(g.shape)).sum(axis=0)
    return currents, heat[:size].sum(), heat[size:].sum()


def peers():
    """Each gives an array's column currents from (conductances, volts, ohms a segment)."""
    found = {"SciPy's sparse LU": lambda g, volts, ohms: solve_nodes(g, volts, ohms, ohms)[0]}
    try:
        with warnings.catch_warnings(record=True):
            import badcrossbar
    except ImportError:
        return found
    logging.getLogger("badcrossbar").setLevel(logging.ERROR)

    def compute(g, volts, ohms):
        with np.errstate(divide="ignore"):
            resistances = 1 / g
        least = {"node_voltages": False, "all_currents": False}
        return badcrossbar.compute(volts[:, None], resistances, ohms, **least).currents.output[0]

    return found | {"badcrossbar": compute}


def problem(size, ohms, **options):
    """Weights of both signs over the full range. badcrossbar takes no negative conductance."""
    rng = np.random.default_rng(0)
    hardware = Hardware(wires=Wires(ohms, ohms), clip="zero", **options)
    return baseline(rng.uniform(-1, 1, (size, size)), hardware), rng.uniform(0.02, 0.2, size)


def seconds(function, *arguments, **options):
    begun = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - begun


def row(work, figure, value, target=None):
    return {"work": work, "figure": figure, "value": float(value), "target": target}


def side_by_side(size, ohms, trials, rounds):
    design, volts = problem(size, ohms)
    chip = np.maximum(sample_conductances(design.hardware, target_conductances(design)[0])[0], 0)
    simulate(design, volts, trials=2)
    others, ours = peers(), []
    ratios = {name: [] for name in others}
    for _ in range(rounds):
        ours.append(seconds(simulate, design, volts, trials=trials, threads=1) / trials)
        for name, solve in others.items():
            ratios[name].append(sum(seconds(solve, g, volts, ohms) for g in chip) / ours[-1])
    work = f"wires, {size} × {size}, {ohms} Ω"
    target = "≥ 30" if size == 64 else None
    return [row(work, "chips a second", 1 / statistics.median(ours))] + [
        row(work, f"times faster than {name}", statistics.median(values), target)
        for name, values in ratios.items()
    ]


def one_array(size, ohms):
    """Conductances spread evenly over 1–100 µS, the inputs, and the solver's column currents."""
    rng = np.random.default_rng(0)
    g, volts = rng.uniform(1e-6, 100e-6, (size, size)), rng.uniform(0.02, 0.2, size)
    hardware = Hardware(g_min=0, noise=noise.Gaussian(0), wires=Wires(ohms, ohms))
    run = simulate(Design(g, hardware, [Stage(g, 1)]), volts, trials=2, keep_outputs=True)
    return g, volts, run.outputs[0]


def accuracy(size, ohms):
    g, volts, currents = one_array(size, ohms)
    error = np.abs(currents / solve_nodes(g, volts, ohms, ohms)[0] - 1).max()
    work = f"wires, {size} × {size}, {ohms} Ω"
    return [
        row(work, "worst relative difference from the direct solve", error, "≤ 1e-9"),
        row(work, "% of the current lost", 100 * (1 - currents.sum() / (volts @ g).sum())),
    ]


def memory(size):
    design, volts = problem(size, 2)
    tracemalloc.start()
    simulate(design, volts, trials=16, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return row(f"wires, {size} × {size}, 2 Ω", "bytes a memristor", peak / design.devices)


def run(quick: bool = False) -> list[dict]:
    """The wire solver's figures, one a row."""
    with threadpool_limits(1):
        rows = side_by_side(64, 2, *((256, 3) if quick else (2048, 9))) + accuracy(64, 2)
        if not quick:
            rows += side_by_side(256, 2, 32, 3) + accuracy(512, 10)
            design, volts = problem(512, 10)
            taken = seconds(simulate, design, volts, trials=16, threads=1)
            rows.append(row("wires, 512 × 512, 10 Ω", "chips a second", 16 / taken))
        return rows + [memory(size) for size in ((128,) if quick else (128, 512))]


if __name__ == "__main__":
    for item in run():
        print(f"{item['work']}: {item['value']:.3g} {item['figure']}")
