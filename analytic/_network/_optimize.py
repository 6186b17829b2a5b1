"""The choice between a network's two optimisers."""

from collections.abc import Mapping

from xbarmc.simulator._base import single_threaded_blas
from xbarmc.simulator._model import Hardware, Implied
from xbarmc.simulator._network import Network, NetworkDesign, map_network, torch_threads

from .._optimizer import check_minimize, check_nmse
from ._least_energy import EnergyOptimizer
from ._least_power import NetworkOptimizer, NetworkOptimum

UNSTATED_SCHEME = Implied("baseline")
"""The default scheme, which the least energy takes for "tuned"."""


def optimize_network(
    network: Network,
    hardware: Hardware | None = None,
    *,
    nmse: float,
    scheme: str = UNSTATED_SCHEME,
    minimize: str = "power",
    peak_voltage: float | None = None,
    per_layer: Mapping[str, Hardware] | None = None,
    threads: int | None = None,
) -> NetworkOptimum:
    """The least power or energy for an `nmse` of the outputs, on the calibration inputs.

    The theory is approximate: `validation.evaluate_network` also simulates the design.

    Args:
        network, hardware, peak_voltage, per_layer: As in `simulator.map_network`.
        nmse: The limit on the NMSE of the network's outputs.
        scheme: `"baseline"` chooses each column's scale. `"tuned"` also centres each word line's
            inputs and picks its sign. The default is the first for power, the second for energy.
        minimize: `"power"`, or `"energy"`, which also chooses each layer's converters where none
            are stated, centres only where that pays, and corrects the biases.
        threads: As in `simulator.simulate_network`.

    Returns:
        The design with its NMSE and its watts. For the least energy it also has `energy`, the
        joules of one inference.

    Raises:
        InputError: If the optimiser does not cover the hardware, or the energy has no read time.
    """
    limit = check_nmse(nmse)
    plain = map_network(network, hardware, peak_voltage=peak_voltage, per_layer=per_layer)
    with torch_threads(threads), single_threaded_blas():
        return optimizer_for(plain, scheme, minimize).within(limit)


def optimizer_for(
    plain: NetworkDesign, scheme: str, minimize: str
) -> NetworkOptimizer | EnergyOptimizer:
    """The optimiser of a design from `map_network`, with the arguments of `optimize_network`."""
    if check_minimize(minimize) == "energy":
        return EnergyOptimizer(plain, "tuned" if isinstance(scheme, Implied) else scheme)
    return NetworkOptimizer(plain, str(scheme))
