"""Random chains under random effects, for holding right and wrong claims against the verdict."""

from collections import Counter
from functools import reduce
from itertools import pairwise

import numpy as np

from xbarmc.simulator import Converter, Design, Hardware, Stage, Wires, baseline, noise
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._running._simulate import Sampler
from xbarmc.validation._verdict._claims import claims_for
from xbarmc.validation._verdict._judge import Judge
from xbarmc.validation._verdict._validate import report_on

TOLERANCE = 0.02
CLAIMS = ("mse", "nmse", "noise_mse", "power_total", "power_memristor", "power_tia")
_LAWS = [
    *(noise.Gaussian(sigma) for sigma in (0.7e-6, 1e-8, 1e-12, 0.0)),
    *(noise.Uniform(1e-6), noise.Laplace(0.5e-6), noise.StudentT(0.5e-6, 12)),
    noise.LogNormal(noise.Proportional(0.05)),
    *map(noise.preset, noise.PRESETS),
]
_EFFECTS = {
    "clip": ["zero", "range"],
    "levels": [16, 256],
    "stuck": [noise.Stuck(low=0.05, high=0.01)],
    "drift": [
        noise.Drift(86_400, 0.05, compensate=True),
        noise.Drift(3600, 0.05, 0.01),
        noise.Drift(1e6, 0.05, 0.02, compensate=True),
    ],
    "read_noise": [noise.ReadNoise(sigma=0.1e-6), noise.ReadNoise(relative=0.02)],
    "tia_noise": [1e-4],
    "tile": [16, 100],
}
_CIRCUIT = {
    "wires": [Wires(0.1, 0.1, tolerance) for tolerance in (1e-2, 1e-4, 1e-9)],
    "dac": [Converter(8)],
    "adc": [Converter(6), Converter(12)],
}


def draw_case(seed, largest=1024):
    """A chain of 1 to 5 stages, with sides from 4 to `largest`, and a batch for it."""
    rng = np.random.default_rng(seed)

    def pick(values):
        return values[rng.integers(len(values))]

    effects = {name: pick(values) for name, values in _EFFECTS.items() if rng.random() < 0.35}
    effects |= {name: pick(values) for name, values in _CIRCUIT.items() if rng.random() < 0.1}
    hardware = Hardware(noise=pick(_LAWS), v_max=1e6, **effects)
    top = 32 if hardware.wires else largest
    sides = np.geomspace(4, top, 9).round().astype(int)[rng.integers(9, size=2 + seed % 5)]
    offset = pick([0, 0, 1])
    weights = [
        (rng.normal(size=(m, n)) + offset) / (m if offset else m**0.5) for m, n in pairwise(sides)
    ]
    stages = [Stage(w, baseline(w, hardware).stages[0].kappa, pick([1, 1, 2])) for w in weights]
    batch = rng.uniform(pick([0, -0.2]), 0.2, (pick([1, 3]), sides[0]))
    return Design(reduce(np.matmul, weights), hardware, stages), batch


def judge_case(design, batch, seed, most_work=1e10):
    """The verdict on our theory, where it is exact, and those on claims that are off.

    A claim is off by twice the tolerance, either way, or it is zero. The true value is our
    theory's, or where that is approximate the simulation's own.
    """

    problem = Problem(design, batch)

    def judged(**own):
        claims = claims_for(problem, "auto", own)
        return Judge(problem, claims, false_alarm=1e-4, tolerance=TOLERANCE)

    judge, sampler = judged(), Sampler(problem, seed=seed, threads=1)
    theory = judge.claims.prediction
    trials = int(np.clip(most_work / sampler.plan.work, 400, 200_000))
    run = sampler.run(trials, judge.need, progress=False)
    right = report_on(run, judge)
    wrong = Counter()
    for name in CLAIMS:
        found = right.quantities[name]
        truth = found.predicted if theory.exact else found.simulated
        for factor in (0, 1 - 2 * TOLERANCE, 1 + 2 * TOLERANCE):
            if truth and name not in right.exceptions:
                wrong[report_on(run, judged(**{name: truth * factor})).verdict] += 1
    return right if theory.exact else None, wrong
