"""Whole networks: a chip's cost, agreement with the peers, the theory, and the power saved.

It reads mnist-12.onnx, resnet8.onnx and their test sets from ../shared/data beside the checkout.
"""

import importlib.util
from pathlib import Path

import numpy as np
from simulators import crosssim_is_there
from threadpoolctl import threadpool_limits
from timing import Race, fastest, row

from xbarmc.analytic._network._least_power import NetworkOptimizer
from xbarmc.simulator import Hardware, Network, map_network, noise, read_model, simulate_network
from xbarmc.simulator._network._trained import torch_threads

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODELS = {
    "MNIST": ("mnist-12.onnx", "mnist_test.npz", 255, 300, (1.85, 2.8)),
    "ResNet-8": ("resnet8.onnx", "cifar10_100.npz", 1, 60, (1.05, 18)),
}
"""The last are the least savings: with scales alone, what rounds to 1.9 and to 1.1."""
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
        rows += speed(name, module, network, x[:3000], 1 if quick else 3)
        if name == "MNIST":
            rows += agreement(module, network, x[:300], y[:300], 32 if quick else 96)
        rows += optimum(name, network, savings, 32 if quick else 96 if name == "ResNet-8" else 256)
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
    """Ours is the public call, with its digital pass and its metering."""
    from network_peers import forward

    def best(own: object, program: object = lambda: None) -> object:
        def work(inputs: np.ndarray, size: int) -> object:
            return lambda: (program(), len(forward(own, inputs, size)))[1]

        trials = {work(x[:500], size): size for size in (25, 100, 500)}
        return work(x, trials[fastest(list(trials))])

    def ours(trials: int) -> object:
        return lambda: simulate_network(design, x, trials=trials, progress=False).inputs * trials

    design = map_network(network, NOISY)
    if name != "MNIST":
        # On so few inputs the metering shows, which only the first 32 chips have.
        race = Race({"32": ours(32), "64": ours(64), "forward": best(module)}, rounds)
        first, both = race.ratio("32", "forward"), race.ratio("64", "forward")
        return [
            row(name, "a chip over a forward pass, first 32", first, "≤ 1.2"),
            row(name, "later chips", 2 * both - first, "≤ 1.2"),
        ]
    others = {key: best(*peer) for key, peer in peers(module).items() if "plain" not in key}
    race = Race({"ours": ours(16), "forward": best(module)} | others, rounds)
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
    """On the calibration inputs. The saving is at an NMSE of 0.01."""
    rows, x = [], network.calibration
    for scheme, least in zip(("baseline", "tuned"), savings, strict=True):
        optimizer = NetworkOptimizer(map_network(network), scheme)
        for nmse in (0.01, 0.05):
            best, work = optimizer.within(nmse), f"{name}, {scheme}, NMSE {nmse}"
            found = simulate_network(best.design, x, trials=trials, progress=False)
            rows += [
                row(work, "saving", best.saving, f"≥ {least}" if nmse == 0.01 else None),
                row(work, "simulated over predicted NMSE", found.nmse.mean / best.nmse),
                row(work, "its standard error", found.nmse.stderr / best.nmse),
                row(work, "simulated over predicted power", found.power.mean / best.power),
            ]
    return rows


if __name__ == "__main__":
    from run import markdown

    with threadpool_limits(1), torch_threads(1):
        print(markdown(run()))
