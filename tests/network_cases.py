"""Small networks for the tests. Importing this skips a test file where PyTorch is absent."""

from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="networks need the extra called network")
nn = torch.nn
torch.set_num_threads(1)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.norm = nn.Conv2d(1, 6, 3, padding=1), nn.BatchNorm2d(6)
        self.block, self.head = nn.Conv2d(6, 6, 3, padding=1, groups=2), nn.Linear(96, 10)

    def forward(self, x):
        x = self.norm(self.stem(x)).relu_()
        x = torch.relu(x + self.block(x))
        return self.head(nn.functional.avg_pool2d(x, 2).flatten(1))


@cache
def trained():
    """A residual network trained on scikit-learn's digits, with 300 other images and labels."""
    digits = pytest.importorskip("sklearn.datasets").load_digits()
    x, y = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    torch.manual_seed(0)
    module, rate = Residual(), 0.3
    for step in range(150):
        some = torch.randint(300, len(x), (64,))
        module.zero_grad()
        nn.functional.cross_entropy(module(x[some]), y[some]).backward()
        for weight in module.parameters():
            weight.data -= rate * (1 - step / 150) * weight.grad
    return module.eval(), x[:300].numpy(), y[:300].numpy()


def seeded(build, *shape):
    """An untrained module, and positive inputs of this shape."""
    torch.manual_seed(0)
    return build(), np.random.default_rng(0).random(shape, np.float32)


def needs_onnx():
    if not all(map(find_spec, ("onnx", "onnx2pytorch", "onnxruntime"))):
        pytest.skip("ONNX models need the extra called network")


def onnx_file(path, nodes, weights, shape, outputs):
    """Write a graph from `x` to `y`. A node is (operator, inputs, output, attributes)."""
    needs_onnx()
    import onnx

    make = onnx.helper
    graph = make.make_graph(
        [make.make_node(op, ins.split(), [out], f"{op}_{out}", **at) for op, ins, out, at in nodes],
        "test",
        [make.make_tensor_value_info("x", onnx.TensorProto.FLOAT, shape)],
        [make.make_tensor_value_info("y", onnx.TensorProto.FLOAT, outputs)],
        [onnx.numpy_helper.from_array(value, name) for name, value in weights.items()],
    )
    versions = [make.make_opsetid("", 13), make.make_opsetid("mine", 1)]
    onnx.save(make.make_model(graph, opset_imports=versions, ir_version=8), path)
    return path


def awkward_onnx(path):
    """It has a fixed batch of 1, uneven SAME_UPPER padding and a reshaped weight."""
    rng = np.random.default_rng(0)
    weights = {
        "k": rng.normal(size=(4, 1, 2, 2)).astype(np.float32),
        "w": rng.normal(size=(4, 4, 4, 10)).astype(np.float32),
        "flat": np.array([1, 64]),
        "matrix": np.array([64, 10]),
    }
    nodes = [
        ("Conv", "x k", "c", {"auto_pad": "SAME_UPPER", "kernel_shape": [2, 2]}),
        ("Relu", "c", "r", {}),
        ("MaxPool", "r", "p", {"kernel_shape": [2, 2], "strides": [2, 2]}),
        ("Reshape", "p flat", "f", {}),
        ("Reshape", "w matrix", "m", {}),
        ("MatMul", "f m", "y", {}),
    ]
    return onnx_file(path, nodes, weights, [1, 1, 8, 8], [1, 10])
