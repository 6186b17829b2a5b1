"""A trained network, and how its layers are put on crossbars. PyTorch loads on first use."""

from ._examples import Examples, as_labels, has_classes, shape_text
from ._layer_call import Product
from ._mapped import (
    Crossbar,
    NetworkDesign,
    as_network,
    as_network_design,
    map_network,
    total_energy,
)
from ._trained import Handler, Network, keep_random_state, need_torch, torch_threads

__all__ = [
    "Crossbar", "Examples", "Handler", "Network", "NetworkDesign", "Product", "as_labels",
    "as_network", "as_network_design", "has_classes", "keep_random_state", "map_network",
    "need_torch", "shape_text", "torch_threads", "total_energy",
]  # fmt: skip
