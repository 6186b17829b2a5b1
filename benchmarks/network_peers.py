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


def crosssim(module: nn.Module, hardware: Hardware) -> tuple[nn.Module, Callable[[], None]] | None:
    """It has no TIA noise. Its converters are not calibrated here, so only their time compares."""
    from simulator.algorithms.dnn.torch.convert import from_torch, reinitialize
    from simulators import crosssim_parameters

    if hardware.tia_noise:
        return None
    magnitude = hardware.noise.sigma / hardware.g_max
    parameters = crosssim_parameters(hardware, "NormalIndependentDevice", magnitude)
    xbar = parameters.xbar
    if hardware.tile:
        parameters.core.rows_max, parameters.core.cols_max = hardware.tile
    if hardware.adc:
        xbar.adc.mvm.model, xbar.adc.mvm.bits = "SignMagnitudeADC", hardware.adc.bits
        xbar.dac.mvm.model, xbar.dac.mvm.bits = "SignMagnitudeDAC", hardware.dac.bits
        xbar.adc.mvm.adc_range_option = "MAX"
    if hardware.read_noise:
        read = xbar.device.read_noise
        read.enable, read.model = True, "NormalIndependentDevice"
        read.magnitude = hardware.read_noise.sigma / hardware.g_max
    if hardware.wires:
        wires = xbar.array.parasitics
        wires.enable, wires.Rp_row, wires.Rp_col = True, hardware.wires.r_word, hardware.wires.r_bit
    own = from_torch(_normalised(module), parameters).eval()
    return own, lambda: reinitialize(own)


def aihwkit(module: nn.Module, hardware: Hardware) -> tuple[nn.Module, Callable[[], None]] | None:
    """It neither solves wires nor draws each device's read noise. Its output noise stands for the
    TIAs'. That and its converters are not calibrated here, so only their time compares."""
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig
    from aihwkit.simulator.parameters.enums import BoundManagementType, NoiseManagementType
    from simulators import aihwkit_model

    if hardware.wires or hardware.read_noise:
        return None
    config = TorchInferenceRPUConfig(noise_model=aihwkit_model(hardware), drift_compensation=None)
    read = config.forward
    read.is_perfect = not (hardware.adc or hardware.tia_noise)
    read.bound_management = BoundManagementType.NONE
    read.noise_management = NoiseManagementType.NONE
    read.out_noise = hardware.tia_noise or 0.0
    read.inp_res, read.out_res = (2**c.bits - 2 if c else -1 for c in (hardware.dac, hardware.adc))
    if hardware.tile:
        config.mapping.max_input_size = hardware.tile[0]
    own = convert_to_analog(_normalised(module), config).eval()
    return own, own.program_analog_weights


def resnet18() -> nn.Module:
    """The usual 11.7 million weights, untrained."""
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    stem = _normed(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 1000)
    return nn.Sequential(*stem, *map(_Block, widths[:-1], widths[1:]), *head)


def _normed(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        first = _normed(inputs, outputs, 3, outputs // inputs)
        self.main = nn.Sequential(first, nn.ReLU(), _normed(outputs, outputs, 3, 1))
        self.skip = nn.Identity() if inputs == outputs else _normed(inputs, outputs, 1, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.main(x) + self.skip(x))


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
