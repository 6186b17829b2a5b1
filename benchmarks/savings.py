"""What the `tuned` scheme saves over the optimal baseline, as in docs/tuned.md.

    python benchmarks/savings.py [LAYERS.npz ...] [--nmse X ...] [--no-tia-noise]

Without a file it trains an MLP on scikit-learn's digits and takes its first layer. A file holds
`weights`, `calibration` and `held_out` (volts), each with the same suffix for each layer.
"""

import argparse
import warnings

import numpy as np
from timing import layers_in

from xbarmc import analytic, simulator, validation
from xbarmc.analytic._optimizer._optimize import Optimizer

HEADER = (
    "layer", "NMSE", "flas-tuned", "signs", "+ centring", "+ low rank", "+ descent", "simulated",
    "with 1 mV", "held-out NMSE / limit", "the baseline's",
)  # fmt: skip


def digits_layer():
    try:
        from sklearn.datasets import load_digits
        from sklearn.neural_network import MLPClassifier
    except ImportError:
        raise SystemExit("this needs scikit-learn: pip install scikit-learn") from None
    images, labels = load_digits(return_X_y=True)
    images = images / 16
    model = MLPClassifier((64,), max_iter=1000, random_state=0).fit(images[:1200], labels[:1200])
    print(f"accuracy on the held-out digits: {model.score(images[1200:], labels[1200:]):.1%}\n")
    return {"digits": (model.coefs_[0], 0.2 * images[:1200], 0.2 * images[1200:])}


def simulated_power(best, inputs, nmse):
    check = validation.confirm(best.design, inputs, nmse=nmse, threads=1, progress=False)
    if check.outcome != "met":
        raise SystemExit(f"{best.scheme} is not confirmed at NMSE {nmse}: {check}")
    return check.power.mean


def measure(matrix, inputs, held_out, nmse, tia_noise):
    """A row's figures. An infeasible scheme saves 0 times."""
    base, low_rank = (
        analytic.optimize(matrix, inputs, nmse=nmse, scheme=scheme, held_out=held_out)
        for scheme in ("baseline", "flas-tuned")
    )
    tuner = Optimizer(matrix, inputs, None, "tuned", held_out=held_out)
    tuned = tuner.within(nmse, None) if tia_noise else tuner.least_power(nmse)
    if not base.feasible:
        raise SystemExit(f"the baseline cannot reach NMSE {nmse}, so there is no saving to give")
    signs, centred, ranked, descended = np.cumprod(list(tuned.tuning.gains.values()))
    return [
        base.power / (low_rank.power or np.inf),
        *(signs, centred, max(centred, ranked), descended),
        simulated_power(base, inputs, nmse) / simulated_power(tuned, inputs, nmse),
        tuned.tuning.saving_with_tia_noise or np.nan,
        *(best.held_out_nmse / nmse for best in (tuned, base)),
    ]


def show(name, nmse, figures):
    cells = [f"{x:.3g}" if x > 0 else "infeasible" if x == 0 else "" for x in figures]
    print("|", " | ".join([name, f"{nmse:g}", *cells]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", metavar="LAYERS.npz")
    parser.add_argument("--nmse", type=float, nargs="+", default=[0.05, 0.01])
    parser.add_argument("--no-tia-noise", action="store_true", help="skip the slowest column")
    args = parser.parse_args()
    warnings.simplefilter("ignore", simulator.XbarmcWarning)
    for layers in map(layers_in, args.files) if args.files else [digits_layer()]:
        print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
        for nmse in args.nmse:
            rows = []
            for name, layer in layers.items():
                rows.append(measure(*layer, nmse, not args.no_tia_noise))
                show(f"{name}, {' × '.join(map(str, layer[0].shape))}", nmse, rows[-1])
            for name, summary in (("median", np.median), ("least", np.min), ("most", np.max)):
                if len(rows) > 1:
                    show(name, nmse, summary(rows, axis=0))


if __name__ == "__main__":
    main()
