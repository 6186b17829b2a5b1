"""Whole networks: a chip's cost, agreement with the peers, the theory, and the power saved.

It reads mnist-12.onnx, resnet8.onnx and their test sets from ../shared/data beside the checkout.
Name any of `PARTS` on the command line to run only those. Times are CPU times, on one thread.
"""

import importlib.util
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from simulators import crosssim_is_there
from threadpoolctl import threadpool_limits
from timing import Race, row, seconds_per_unit

from xbarmc.analytic._network._least_power import NetworkOptimizer
from xbarmc.simulator import Hardware, Network, map_network, noise, read_model, simulate_network
from xbarmc.simulator._network._trained import torch_threads

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODELS = {
    "MNIST": ("mnist-12.onnx", "mnist_test.npz", 255, 300, (1.85, 2.8)),
    "ResNet-8": ("resnet8.onnx", "cifar10_100.npz", 1, 60, (1.05, 18)),
}
"""The last are the least savings: with scales alone, what rounds to 1.9 and to 1.1."""
STATUS = Path("/proc/self/status")
NOISY = Hardware(noise=noise.Gaussian(5e-6), clip="zero")
EFFECTS = {
    "programming noise": ({}, 1.25),
    "8-bit converters on 64-row tiles": ({"dac": 8, "adc": 8, "adc_at": "tile", "tile": 64}, 4),
    "TIA noise": ({"tia_noise": 1e-4}, 3),
    "1 Ω wires on 64 × 64 tiles": ({"wires": 1, "tile": 64}, 5),
    "read noise": ({"read_noise": 1e-6}, 60),
}
"""Each with the most forward passes that a chip of ResNet-8 should cost."""


def run(quick: bool = False, parts: list[str] | None = None) -> list[dict]:
    if not (importlib.util.find_spec("onnx2pytorch") and DATA.exists()):
        return []
    return [found for name in parts or PARTS for found in PARTS[name](quick)]


def opened(name: str) -> tuple[object, Network, np.ndarray, np.ndarray]:
    model, data, divisor, calibration, _ = MODELS[name]
    with np.load(DATA / data) as file:
        x, y = (file["x"] / divisor).astype(np.float32), file["y"]
    module = read_model(DATA / model, x)
    return module, Network(module, x[:calibration]), x, y


def peers(module: object, hardware: Hardware = NOISY) -> dict:
    """Those that are installed and that `network_peers` can give this hardware."""
    import network_peers

    found = {"plain PyTorch": network_peers.plain} if hardware == NOISY else {}
    if importlib.util.find_spec("simulator") and crosssim_is_there():
        found["CrossSim"] = network_peers.crosssim
    if importlib.util.find_spec("aihwkit"):
        found["aihwkit"] = network_peers.aihwkit
    built = {name: build(module, hardware) for name, build in found.items()}
    return {name: peer for name, peer in built.items() if peer}


def ours(design: object, x: np.ndarray, trials: int = 32) -> object:
    """The public call, with its set-up, its digital pass and its metering. The unit is a chip."""
    return lambda: simulate_network(design, x, trials=trials, threads=1, progress=False).trials


def theirs(x: np.ndarray, module: object, program: object = lambda: None, chips: int = 1) -> object:
    """A peer's chips, or plain forward passes, at the fastest of some batch sizes."""
    from network_peers import forward

    def work(size: int, count: int) -> object:
        return lambda: len([(program(), forward(module, x, size))[0] for _ in range(count)])

    sizes = {min(len(x), size) for size in (25, 100, 1024)}
    work(len(x), 1)()
    if len(sizes) == 1:
        return work(len(x), chips)
    best = min(sizes, key=lambda size: seconds_per_unit(work(size, chips), time.process_time))
    return work(best, chips)


def race(contenders: dict, quick: bool) -> Race:
    return Race(contenders, 1 if quick else 3, time.process_time)


def effects(quick: bool) -> list[dict]:
    """A chip of ResNet-8 on 100 images under each effect. Where slow, a peer runs one."""
    module, network, x, _ = opened("ResNet-8")
    rows, plain = [], theirs(x, module, chips=8)
    for name, (options, most) in EFFECTS.items():
        hardware, work = replace(NOISY, **options), f"ResNet-8, {name}"
        trials = 2 if hardware.read_noise else 32
        times = race(
            {"ours": ours(map_network(network, hardware), x, trials), "plain": plain}, quick
        )
        rows.append(row(work, "forward passes a chip", times.ratio("ours", "plain"), f"≤ {most}"))
        for key, (peer, program) in peers(module, hardware).items():
            share = 100 if hardware.read_noise or hardware.wires else 1
            steps = {"program": lambda work=program: (work(), 1)[1]}
            own = race(steps | {"read": theirs(x[: len(x) // share], peer)}, quick or share > 1)
            seconds = own.seconds("program") + share * own.seconds("read")
            rows.append(row(work, f"× {key}", seconds / times.seconds("ours")))
    return rows


def linear_layers(layers: int, width: int = 2048) -> object:
    from torch import nn

    return nn.Sequential(*(x for _ in range(layers) for x in (nn.Linear(width, width), nn.ReLU())))


def linear(quick: bool) -> list[dict]:
    """Three layers with 12.6 million weights, against peers that draw both devices of each."""
    module, rows = linear_layers(3), []
    x = np.random.default_rng(0).random((1024, 2048), np.float32)
    design, others = map_network(Network(module, x[:64]), NOISY), peers(module)
    for count, least in ((1024, 1.25), (64, 3)):
        contenders = {key: theirs(x[:count], *peer) for key, peer in others.items()}
        times = race(
            {"ours": ours(design, x[:count], 16 if count > 64 else 32)} | contenders, quick
        )
        for key in others:
            target = f"≥ {least}" if "plain" in key else None
            rows.append(
                row(f"linear, {count} inputs", f"× {key}", times.ratio(key, "ours"), target)
            )
    return rows


def _footprint(layers: int | None) -> tuple[int, float, float, float]:
    """Weights, peak bytes before the model exists and at the end, and the seconds of a chip.

    It runs in a process of its own: on so many linear layers, or for None on ResNet-18.
    """
    import torch

    def job(module: object, x: np.ndarray, calibration: int) -> tuple[int, float]:
        design = map_network(Network(module, x[:calibration]))
        return design.devices // 2, seconds_per_unit(ours(design, x, 4), time.process_time)

    def most() -> float:
        """`getrusage` would start from the parent's peak."""
        return 1024 * int(STATUS.read_text().partition("VmHWM:")[2].split()[0])

    torch.set_num_threads(1)
    random = np.random.default_rng(0).random
    job(linear_layers(1, 64), random((8, 64), np.float32), 8)
    before = most()
    if layers is None:
        from network_peers import resnet18

        weights, seconds = job(resnet18(), random((32, 3, 224, 224), np.float32), 32)
    else:
        weights, seconds = job(linear_layers(layers), random((64, 2048), np.float32), 64)
    return weights, before, most(), seconds


def memory(quick: bool) -> list[dict]:
    """The whole process's peak, with the user's own copy of the model, on the paper's hardware."""
    rows, cases = [], {"12.6 million weights": 3} | ({} if quick else {"126 million weights": 30})
    if not quick:
        cases["ResNet-18 at 224 × 224"] = None
    for name, layers in cases.items() if STATUS.exists() else ():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            weights, before, most, seconds = pool.submit(_footprint, layers).result()
        rows.append(row(name, "GB", most / 1e9, "≤ 4" if layers else "≤ 2"))
        if layers:
            rows.append(row(name, "bytes a weight", (most - before) / weights, "≤ 32"))
            rows.append(row(name, "ns a weight and chip", seconds / weights * 1e9))
    return rows


def mnist(quick: bool) -> list[dict]:
    module, network, x, y = opened("MNIST")
    others = {key: theirs(x[:3000], *peer) for key, peer in peers(module).items()}
    own = {"ours": ours(map_network(network, NOISY), x[:3000], 16)}
    times = race(own | {"forward": theirs(x[:3000], module)} | others, quick)
    return [
        row("MNIST", "forward passes a chip", times.ratio("ours", "forward"), "≤ 1.2"),
        *(row("MNIST", f"× {key}", times.ratio(key, "ours")) for key in others),
        *agreement(module, network, x[:300], y[:300], 32 if quick else 96),
    ]


def savings(quick: bool) -> list[dict]:
    trials = {"MNIST": 32 if quick else 256, "ResNet-8": 32 if quick else 96}
    return [x for n in MODELS for x in optimum(n, opened(n)[1], MODELS[n][-1], trials[n])]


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
        found = chips(peer, x, y, forward(module, x), count)
        rows += [
            row(name, "NMSE", found[:, 0].mean()),
            row(name, "accuracy, %", 100 * found[:, 1].mean()),
        ]
        rows.append(row(name, "standard errors apart, at most", distance(run, found).max(), "≤ 4"))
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


PARTS = {part.__name__: part for part in (effects, linear, memory, mnist, savings)}

if __name__ == "__main__":
    from run import markdown

    with threadpool_limits(1), torch_threads(1):
        print(markdown(run(parts=sys.argv[1:])))
