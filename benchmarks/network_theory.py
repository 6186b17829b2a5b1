"""The theory of networks against simulation: NMSE, accuracy, spread, yield and the range check.

It trains five small models on scikit-learn's digits, and reads the MNIST model and ResNet-8 as
`networks.py` does. Name any of `MODELS` on the command line to run only those.
"""

import sys
from functools import cache

import networks
import numpy as np
import torch
from timing import row
from torch import nn

from xbarmc.analytic import predict_network
from xbarmc.simulator import Hardware, Network, map_network, noise, simulate_network
from xbarmc.simulator._network._fresh_chips import simulate_means

AIMS = (0.01, 0.1, 0.4)
"""The first-order NMSEs for which the Gaussian noise is chosen."""
HARDWARE = {name: Hardware(noise=name) for name in noise.PRESETS} | {
    "6-bit converters": Hardware(dac=6, adc=6),
    "4-bit converters, pcm-joshi": Hardware(noise="pcm-joshi", dac=4, adc=4),
    "1% stuck": Hardware(stuck=0.01),
}


class Transformer(nn.Module):
    """Each row of an image is a token."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(8, 32), nn.Linear(32, 10)
        self.places = nn.Parameter(0.3 * torch.randn(8, 32))
        layer = nn.TransformerEncoderLayer(32, 4, 64, 0, "gelu", batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.encoder(self.embed(x[:, 0]) + self.places).mean(1))


def perceptron(step: type) -> nn.Module:
    layers = nn.Linear(64, 64), step(), nn.Linear(64, 48), step(), nn.Linear(48, 10)
    return nn.Sequential(nn.Flatten(), *layers)


def convolutional() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 12, 3, padding=1), nn.BatchNorm2d(12), nn.ReLU(), nn.MaxPool2d(2),
        nn.Conv2d(12, 24, 3, padding=1), nn.ReLU(), nn.Flatten(), nn.Linear(384, 10),
    )  # fmt: skip


SMALL = {
    "ReLU perceptron": lambda: perceptron(nn.ReLU),
    "small CNN": convolutional,
    "tanh perceptron": lambda: perceptron(nn.Tanh),
    "GELU perceptron": lambda: perceptron(nn.GELU),
    "transformer": Transformer,
}
MODELS = (*networks.MODELS, *SMALL, "perceptron with softmax")
WITH_HARDWARE = "small CNN"
CHIPS = dict.fromkeys((*networks.MODELS, WITH_HARDWARE), 96) | {"transformer": 48}


@cache
def opened(name: str) -> tuple[Network, np.ndarray, np.ndarray]:
    """A calibrated network and its test set."""
    from sklearn.datasets import load_digits

    if name in networks.MODELS:
        _, network, x, y = networks.opened(name)
        return network, x[:1000], y[:1000]
    digits = load_digits()
    x, y = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    torch.manual_seed(0)
    model = SMALL.get(name, SMALL["ReLU perceptron"])()
    optimizer = torch.optim.Adam(model.parameters(), 0.005)
    for some in torch.randint(400, len(x), (400, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[some]), y[some]).backward()
        optimizer.step()
    model = model if name in SMALL else nn.Sequential(model, nn.Softmax(1))
    return Network(model, x[:300]), x[:400].numpy(), y[:400].numpy()


def case(name: str, label: str, hardware: Hardware, chips: int) -> list[dict]:
    network, x, y = opened(name)
    design = map_network(network, hardware)
    theory = predict_network(design, x, y, progress=False)
    run = simulate_network(design, x, y, trials=chips, progress=False).accuracy
    nmse = simulate_means(design, 4 * chips, 1, inputs=design.network.examples(x)).nmse
    lost, least = 100 * (run.digital - run.simulated), max(run.digital - 0.01, 0)
    figures = [
        ("NMSE", nmse.mean),
        ("its standard error, %", 100 * nmse.stderr / nmse.mean),
        ("theory over simulation", theory.nmse / nmse.mean),
        ("without the shift", (theory.nmse - theory.shift) / nmse.mean),
        ("probes over simulation", theory.probed / nmse.mean),
        ("in range", theory.in_range),
        ("points lost", lost),
        ("their standard error", 100 * run.stderr),
        ("spread", 100 * run.stderr * chips**0.5),
        ("yield", run.yield_at(least).value),
        ("NMSE off, %", 100 * abs(theory.nmse / nmse.mean - 1), "≤ 15"),
    ]
    if (own := theory.accuracy) is not None:
        expected = 100 * (run.digital - own.mean)
        figures += [
            ("points by theory", expected),
            ("spread by theory", 100 * own.spread),
            ("yield by theory", own.yield_at(least)),
            ("loss off, in allowances", abs(expected - lost) / max(0.5, lost / 4), "≤ 1"),
        ]
    return [row(f"{name}, {label}", *figure) for figure in figures]


def measured(name: str, quick: bool) -> list[dict]:
    network, x, _ = opened(name)
    chips = 32 if quick else CHIPS.get(name, 256)
    plain = predict_network(map_network(network), x, progress=False)
    sigmas = [Hardware().noise.sigma * (aim / sum(plain.layers.values())) ** 0.5 for aim in AIMS]
    cases = {f"{1e6 * sigma:.2g} µS": Hardware(noise=noise.Gaussian(sigma)) for sigma in sigmas}
    cases |= HARDWARE if name == WITH_HARDWARE else {}
    return [found for label, own in cases.items() for found in case(name, label, own, chips)]


def run(quick: bool = False, names: list[str] | None = None) -> list[dict]:
    there = [name for name in MODELS if name not in networks.MODELS or networks.DATA.exists()]
    return [found for name in names or there for found in measured(name, quick)]


if __name__ == "__main__":
    from run import markdown

    torch.set_num_threads(1)
    print(markdown(run(names=sys.argv[1:])))
