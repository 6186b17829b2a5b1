"""A network's chips in plain PyTorch, CrossSim and aihwkit, under Gaussian noise clipped at zero.

Each peer takes a module and the hardware, and gives its own module with a function that programs
it afresh. As in `map_network`, every column uses the full conductance range.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from scipy import stats
from torch import nn

from xbarmc.simulator import Hardware, NetworkRun

Peer = Callable[[nn.Module, Hardware], tuple[nn.Module, Callable[[], object]]]
_MAPPED = (nn.Linear, nn.Conv1d, nn.Conv2d)


def plain(module: nn.Module, hardware: Hardware) -> tuple[nn.Module, Callable[[], None]]:
    own, span = copy.deepcopy(module), hardware.g_max - hardware.g_min
    layers = [
        (part, part.weight.data.clone()) for part in own.modules() if isinstance(part, _MAPPED)
    ]

    def program() -> None:
        for layer, weight in layers:
            kappa = span / _peaks(weight)
            pair = hardware.g_min + kappa * torch.stack([weight, -weight]).relu()
            pair = (pair + hardware.noise.sigma * torch.randn_like(pair)).relu()
            layer.weight.data = (pair[0] - pair[1]) / kappa

    return own, program


def crosssim(module: nn.Module, hardware: Hardware) -> tuple[nn.Module, Callable[[], None]]:
    from simulator.algorithms.dnn.torch.convert import from_torch, reinitialize
    from simulators import crosssim_parameters

    magnitude = hardware.noise.sigma / hardware.g_max
    parameters = crosssim_parameters(hardware, "NormalIndependentDevice", magnitude)
    own = from_torch(_normalised(module), parameters).eval()
    return own, lambda: reinitialize(own)


def aihwkit(module: nn.Module, hardware: Hardware) -> tuple[nn.Module, Callable[[], None]]:
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig
    from simulators import aihwkit_model

    config = TorchInferenceRPUConfig(noise_model=aihwkit_model(hardware), drift_compensation=None)
    config.forward.is_perfect = True
    own = convert_to_analog(_normalised(module), config).eval()
    return own, own.program_analog_weights


def chips(peer: tuple, x: np.ndarray, y: np.ndarray, exact: torch.Tensor, count: int) -> np.ndarray:
    """Each chip's (NMSE, accuracy)."""
    found = []
    for _ in range(count):
        peer[1]()
        outputs = forward(peer[0], x)
        nmse = (outputs - exact).square().sum() / exact.square().sum()
        found.append((float(nmse), np.mean(outputs.argmax(1).numpy() == y)))
    return np.array(found)


def plain_chips(
    module: nn.Module, x: np.ndarray, y: np.ndarray, hardware: Hardware, count: int
) -> np.ndarray:
    torch.manual_seed(0)
    return chips(plain(module, hardware), x, y, forward(module, x), count)


@torch.no_grad()
def forward(module: nn.Module, x: np.ndarray, size: int = 250) -> torch.Tensor:
    return torch.cat([module(batch) for batch in torch.from_numpy(x).split(size)])


def distance(run: NetworkRun, theirs: np.ndarray) -> np.ndarray:
    """How many standard errors apart the NMSEs are, and the accuracies."""
    means, errors = (run.nmse.mean, run.accuracy.simulated), (run.nmse.stderr, run.accuracy.stderr)
    return np.abs(theirs.mean(axis=0) - means) / np.hypot(stats.sem(theirs), errors)


def _peaks(weight: torch.Tensor) -> torch.Tensor:
    return weight.abs().amax(tuple(range(1, weight.ndim)), keepdim=True)


class _Rescaled(nn.Module):
    """Both peers scale a whole matrix, so each column is scaled for them and scaled back."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        peaks = _peaks(layer.weight.data)
        layer.weight.data = (layer.weight.data / peaks).contiguous()
        self.layer, self.peaks = layer, peaks.transpose(0, 1)
        self.bias = 0 if layer.bias is None else layer.bias.data.view(self.peaks.shape)
        layer.bias = None

    def forward(self, x: torch.Tensor, *_weights: object) -> torch.Tensor:
        return self.layer(x).mul_(self.peaks).add_(self.bias)


def _normalised(module: nn.Module) -> nn.Module:
    own = copy.deepcopy(module)
    for parent in list(own.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, _MAPPED):
                setattr(parent, name, _Rescaled(layer))
    return own
