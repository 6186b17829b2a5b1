"""Holds fitted noise models against chips built from readings that the fit never saw.

    python benchmarks/measured_chips.py FILE

FILE is technology C of A. Levy's RRAM-Relaxation-Master-Model as a table without a header. Its
columns are address, time, resistance, conductance, conductance after programming, level and nominal
time. Half of the cells are fitted. Each device of a real chip then takes the change of one of the
other half's cells, among those that were programmed nearest to its target. The table gives each
fit's difference from those chips, as a mean over random halves with its standard error.
"""

import argparse

import numpy as np

from xbarmc.simulator import Hardware, baseline, noise, paper_example, simulate, target_conductances
from xbarmc.validation import fit_noise

TIMES, NEAREST, CHIPS, SPLITS = (0.01, 1.0, 1e5), 400, 4000, 32
G_MIN, G_MAX = 2e-6, 38e-6
"""The range leaves room for cells on both sides of every target."""


def real_chips(design, inputs, targets, changes, rng):
    """Each chip's NMSE, from cells with these `targets` and `changes` since programming."""
    (stage,), order = design.stages, np.argsort(targets)
    (wanted,) = target_conductances(design)
    first = np.searchsorted(targets[order], wanted) - NEAREST // 2
    first = np.clip(first, 0, len(order) - NEAREST)
    held = wanted + changes[order][first + rng.integers(NEAREST, size=(CHIPS, *wanted.shape))]
    exact = inputs @ design.matrix
    outputs = inputs @ (held[:, 0] - held[:, 1]) / stage.kappa
    return np.square(outputs - exact).sum(axis=1) / np.square(exact).sum()


def one_split(data, seed):
    """For each time: the mean NMSE and its 95th percentile of real, measured and Gaussian chips."""
    rng, (matrix, inputs) = np.random.default_rng(seed), paper_example()
    cells = np.unique(data[:, 0])
    fitted = np.isin(data[:, 0], rng.permutation(cells)[: len(cells) // 2])
    _, _, _, measured, targets, _, times = data.T
    fit = fit_noise(targets[fitted], measured[fitted], times=times[fitted], keep_shape=True)
    found = []
    for time in TIMES:
        unseen, figures = ~fitted & (times == time), []
        for shape in (noise.Measured, noise.Gaussian):
            hardware = Hardware(noise=shape(fit.table), drift=time, g_min=G_MIN, g_max=G_MAX)
            design = baseline(matrix, hardware)
            run = simulate(design, inputs, trials=4 * CHIPS, seed=seed, threads=1, progress=False)
            figures.append((run.nmse.mean, run.chips.nmse_quantile(0.95).value))
        real = real_chips(design, inputs, targets[unseen], (measured - targets)[unseen], rng)
        found.append([(real.mean(), np.quantile(real, 0.95)), *figures])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    data = np.loadtxt(parser.parse_args().file)
    figures = np.array([one_split(data, seed) for seed in range(SPLITS)])
    # The ratio shows the shape alone, without the chance in each half's σ.
    figures = np.concatenate([figures, figures[..., 1:] / figures[..., :1]], axis=-1)
    print("| Time | Figure | Held-out cells | Measured shape | Gaussian |\n|---|---|---|---|---|")
    for time, (real, *fits) in zip(TIMES, figures.transpose(1, 2, 3, 0), strict=True):
        for index, name in enumerate(("NMSE", "95th percentile", "their ratio")):
            errors = [100 * (fit[index] / real[index] - 1) for fit in fits]
            cells = [f"{e.mean():+.1f}% ± {e.std(ddof=1) / SPLITS**0.5:.1f}" for e in errors]
            print(f"| {time:g} s | {name} | {real[index].mean():.3g} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
