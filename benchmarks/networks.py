"""Whole networks: a chip's cost, agreement with the peers, the theory, and the power saved.

It reads mnist-12.onnx, resnet8.onnx and their test sets from ../shared/data beside the checkout.
"""

import importlib.util
from pathlib import Path

import numpy as np
from simulators import crosssim_is_there
from timing import Race, fastest, row

from xbarmc.analytic import optimize_network, predict_network
from xbarmc.simulator import Hardware, Network, map_network, noise, read_model, simulate_network

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODELS = {
    "MNIST": ("mnist-12.onnx", "mnist_test.npz", 255, 300, (1.9, 2.8)),
    "ResNet-8": ("resnet8.onnx", "cifar10_100.npz", 1, 60, (1.1, 18)),
}
NOISY = Hardware(noise=noise.Gaussian(5e-6), clip="zero")


def run(quick: bool = False) -> list[dict]:
    if not (importlib.util.find_spec("onnx2pytorch") and DATA.exists()):
        return []
    rows = []
    for name, (model, data, divisor, calibration, savings) in MODELS.items():
        with np.load(DATA / data) as file:
            x, y = (file["x"] / divisor).astype(np.float32), file["y"]
        module = read_model(DATA / model, x)
        network = Network(module, x[:calibration])
        if name == "MNIST":
            rows += speed(name, module, network, x[: 4000 if quick else None], 1 if quick else 3)
            rows += agreement(module, network, x[:300], y[:300], 48 if quick else 160)
        rows += optimum(name, network, savings, 32 if quick else 128)
    return rows


def peers(module: object) -> dict:
    import network_peers

    found = {"plain PyTorch": network_peers.plain}
    if importlib.util.find_spec("simulator") and crosssim_is_there():
        found["CrossSim"] = network_peers.crosssim
    if importlib.util.find_spec("aihwkit"):
        found["aihwkit"] = network_peers.aihwkit
    return {name: build(module, NOISY) for name, build in found.items()}


def speed(name: str, module: object, network: Network, x: np.ndarray, rounds: int) -> list[dict]:
    """Ours is the public call for 16 chips, with its digital pass and its metering."""
    from network_peers import forward

    def best(own: object, program: object = lambda: None) -> object:
        def work(inputs: np.ndarray, size: int) -> object:
            return lambda: (program(), len(forward(own, inputs, size)))[1]

        trials = {work(x[:1000], size): size for size in (50, 200, 1000)}
        return work(x, trials[fastest(list(trials))])

    design = map_network(network, NOISY)
    others = {key: best(*peer) for key, peer in peers(module).items() if "plain" not in key}
    ours = {"ours": lambda: simulate_network(design, x, trials=16, progress=False).trials * len(x)}
    race = Race(ours | {"forward": best(module)} | others, rounds)
    return [
        row(name, "a chip over a forward pass", race.ratio("ours", "forward"), "≤ 1.2"),
        *(row(name, f"× {key}", race.ratio(key, "ours")) for key in others),
    ]


def agreement(
    module: object, network: Network, x: np.ndarray, y: np.ndarray, count: int
) -> list[dict]:
    import torch
    from network_peers import chips, distance, forward

    torch.manual_seed(0)
    np.random.seed(0)  # CrossSim draws from the global generator.
    run = simulate_network(map_network(network, NOISY), x, y, trials=2 * count, progress=False)
    rows = [
        row("xbarmc", "NMSE", run.nmse.mean),
        row("xbarmc", "accuracy, %", 100 * run.accuracy.simulated),
    ]
    for name, peer in peers(module).items():
        theirs = chips(peer, x, y, forward(module, x), count)
        rows += [
            row(name, "NMSE", theirs[:, 0].mean()),
            row(name, "accuracy, %", 100 * theirs[:, 1].mean()),
        ]
        rows.append(row(name, "standard errors apart, at most", distance(run, theirs).max(), "≤ 4"))
    return rows


def optimum(name: str, network: Network, savings: tuple[float, float], trials: int) -> list[dict]:
    """On the calibration inputs, at an NMSE of 0.01."""
    rows, x = [], network.calibration
    for scheme, least in zip(("baseline", "tuned"), savings, strict=True):
        best, work = optimize_network(network, nmse=0.01, scheme=scheme), f"{name}, {scheme}"
        found = simulate_network(best.design, x, trials=trials, progress=False).nmse
        predicted = predict_network(best.design, x, progress=False).nmse
        rows += [
            row(work, "times less power than one range", best.saving, f"≥ {least}"),
            row(work, "simulated over predicted NMSE", found.mean / predicted),
            row(work, "its standard error", found.stderr / predicted),
        ]
    return rows
