"""Trained networks: their layers on crossbars, chips and files. PyTorch loads on first use."""

from ._inference import DEFAULT_CHIPS, NetworkRun, accuracy_name, simulate_network
from ._layer_call import Product
from ._mapped import Crossbar, NetworkDesign, as_network_design, map_network
from ._model_files import read_examples, read_model
from ._network_file import load_network, save_network, save_network_conductances
from ._trained import Examples, Handler, Network, as_labels, need_torch, torch_threads

__all__ = [
    "DEFAULT_CHIPS", "Crossbar", "Examples", "Handler", "Network", "NetworkDesign", "NetworkRun",
    "Product", "accuracy_name", "as_labels", "as_network_design", "load_network", "map_network",
    "need_torch", "read_examples", "read_model", "save_network", "save_network_conductances",
    "simulate_network", "torch_threads",
]  # fmt: skip
