"""A network's least energy at an NMSE, against the same bits in all layers, as in docs/networks.md.

    python benchmarks/network_energy.py MODEL.onnx INPUTS.npz [--input-scale X] [--nmse X ...]

The inputs are the file's `x`. Each design is confirmed by simulation, and then run on inputs that
did not calibrate it. `--uniform 6/6 7/6` also optimises with those bits of all DACs and ADCs.
"""

import argparse
import time

import numpy as np

from xbarmc import simulator, validation
from xbarmc.simulator._network._model_files import read_model


def measure(name, model, inputs, nmse, args, scheme=None, **converters):
    """Print one design's simulated energy and held-out NMSE, and return the energy."""
    settings = {"supply": args.supply} if args.supply else {}
    costs = simulator.Costs(adc=args.adc_energy)
    hardware = simulator.Hardware(read_time=100e-9, costs=costs, **settings, **converters)
    start = time.process_time()
    report = validation.evaluate_network(
        model, inputs, None, hardware, nmse=nmse, minimize="energy", scheme=scheme,
        input_scale=args.input_scale, class_axis=None, theory=False, trials=args.trials, threads=1,
    )  # fmt: skip
    run, chips = report.run, report.design.all_hardware
    print(
        f"{name} at {nmse:g}: {report.outcome}, {run.energy.total * 1e9:.4g} nJ, held out "
        f"{run.nmse.mean / nmse:.2f} ± {run.nmse.stderr / nmse:.2f} of the limit, "
        f"{time.process_time() - start:.0f} CPU-seconds, bits "
        + " ".join(f"{own.dac.bits}/{own.adc.bits}" for own in chips),
        flush=True,
    )
    return run.energy.total if report.outcome == "met" else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("inputs")
    parser.add_argument("--input-scale", type=float, default=1.0)
    parser.add_argument("--nmse", type=float, nargs="+", default=[0.01, 0.05])
    parser.add_argument("--uniform", nargs="*", default=[], metavar="DAC/ADC")
    parser.add_argument("--supply", type=float)
    parser.add_argument("--adc-energy", type=float)
    parser.add_argument("--trials", type=int, default=24)
    args = parser.parse_args()
    with np.load(args.inputs) as file:
        inputs = file["x"][:800]
    model = read_model(args.model, inputs)
    for nmse in args.nmse:
        least, uniform = measure("chosen", model, inputs, nmse, args), []
        for bits in args.uniform:
            dac, adc = map(int, bits.split("/"))
            uniform.append(measure(bits, model, inputs, nmse, args, "baseline", dac=dac, adc=adc))
        if uniform:
            print(f"gain over the best of those bits: {min(uniform) / least:.2f}")


if __name__ == "__main__":
    main()
