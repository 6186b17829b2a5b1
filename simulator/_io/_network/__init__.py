"""Models and their inputs from files, and the stored designs of networks."""

from ._model_files import read_examples, read_model
from ._network_file import load_network, save_network, save_network_conductances

__all__ = [
    "load_network", "read_examples", "read_model", "save_network", "save_network_conductances",
]  # fmt: skip
