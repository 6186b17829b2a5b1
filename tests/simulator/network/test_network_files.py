"""Models from files, and stored designs."""

import csv
import json
import zipfile

import numpy as np
import pytest
from network_cases import awkward_onnx, needs_onnx, nn, onnx_file, seeded, torch, trained
from support import shared_data

from xbarmc.analytic import optimize_network
from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    Network,
    XbarmcWarning,
    load_design,
    load_network,
    map_network,
    read_model,
    save_network,
    save_network_conductances,
    simulate_network,
)
from xbarmc.simulator._io._network import _onnx

X = np.random.default_rng(0).random((6, 1, 8, 8))


def test_an_awkward_onnx_model_runs_in_batches(tmp_path):
    network = Network(read_model(awkward_onnx(tmp_path / "m.onnx"), X), X)
    shapes = {name: layer.matrices.shape for name, layer in network.layers.items()}
    assert shapes == {"Conv_c": (1, 4, 4), "MatMul_y": (1, 64, 10)}
    assert network.reference(network.calibration).shape == (6, 10)


def test_a_weight_that_two_nodes_share_is_one_array(tmp_path):
    nodes = [("MatMul", "x w", "a", {}), ("Tanh", "a", "b", {}), ("MatMul", "b w", "y", {})]
    weights, x = {"w": X[0, 0].astype(np.float32)}, X[1, 0]
    path = onnx_file(tmp_path / "m.onnx", nodes, weights, ["N", 8], ["N", 8])
    assert [layer.reads for layer in Network(read_model(path, x), x).layers.values()] == [2]


def test_a_conversion_that_differs_from_onnx_runtime_is_refused(tmp_path, monkeypatch):
    def off(model, name, convert=_onnx._converted):
        module = convert(model, name)
        next(module.parameters()).data *= 1.001
        return module

    monkeypatch.setattr(_onnx, "_converted", off)
    with pytest.raises(InputError, match=r"differs from ONNX Runtime by 0\.\d+%"):
        read_model(awkward_onnx(tmp_path / "m.onnx"), X)


def test_bad_models_are_refused(tmp_path, write):
    odd = onnx_file(
        tmp_path / "o.onnx", [("Odd", "x", "y", {"domain": "mine"})], {}, [1, 8], [1, 8]
    )
    cases = {
        odd: "unsupported operator Odd",
        awkward_onnx(tmp_path / "m.onnx"): "takes inputs of 1 × 8 × 8 each, but those given are 8",
        write("text", "t.onnx"): "not a valid ONNX file",
        write("", "m.pt"): "is a pickle",
        write("def build(): return 1 / 0", "m.py"): "name the function",
        "m.py:build": "ZeroDivisionError",
        "m.py:other": "has no function other",
        "none.onnx": "there is no file",
    }
    for spec, message in cases.items():
        with pytest.raises(InputError, match=message):
            read_model(spec, X[0, 0])


@pytest.mark.parametrize(
    ("model", "data", "scale", "layers", "right"),
    [("mnist-12", "mnist_test", 1 / 255, 3, 98), ("resnet8", "cifar10_100", 1, 10, 88)],
)
def test_published_models_keep_their_accuracy(model, data, scale, layers, right):
    needs_onnx()
    with np.load(shared_data(f"{data}.npz")) as file:
        x, y = file["x"][:100], file["y"][:100]
    network = Network(read_model(shared_data(f"{model}.onnx"), x), x[:5], input_scale=scale)
    assert (len(network.layers), network.digital) == (layers, {})
    assert np.sum(network.reference(network.examples(x)).argmax(1) == y) >= right


def test_a_saved_design_gives_the_same_chips(tmp_path):
    module, x, _ = trained()
    hardware = Hardware(dac=7, adc=Converter(8, per_column=True), adc_at="tile", tile=32)
    network = Network(module, x[:50], digital="stem")
    design = optimize_network(network, hardware, nmse=0.05, scheme="tuned").design
    save_network(design, path := tmp_path / "design")
    loaded = load_network(path, Network(module, x[50:60]))
    assert loaded.network.digital == {"stem": "as in the saved design"}
    first, second = (simulate_network(one, x[:20], trials=2).to_dict() for one in (design, loaded))
    assert first == second
    with pytest.warns(XbarmcWarning, match="times as large"):
        load_network(path, Network(module, x[:50] * 255))


def test_a_design_that_does_not_fit_is_refused(tmp_path):
    module, x = seeded(lambda: nn.Linear(4, 3), 5, 4)
    network, path = Network(module, x), tmp_path / "design"
    save_network(map_network(network), path)
    with pytest.raises(InputError, match="has other weights"):
        load_network(path, Network(nn.Linear(4, 3), x))
    with pytest.raises(InputError, match="not a design file"):
        load_design(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("network.json", json.dumps({"format": "xbarmc network", "version": 2}))
    with pytest.raises(InputError, match="upgrade xbarmc"):
        load_network(path, network)
    path.write_text("text")
    with pytest.raises(InputError, match="is damaged"):
        load_network(path, network)


def test_exported_conductances_compute_the_layer(tmp_path):
    module, x = seeded(lambda: nn.Linear(6, 3, bias=False), 60, 6)
    hardware = Hardware(weight_bits=17, slices=2)
    design = optimize_network(Network(module, x), hardware, nmse=0.01, scheme="tuned").design
    for name in ("g.npz", "g.csv"):
        save_network_conductances(design, tmp_path / name)
    with np.load(tmp_path / "g.npz") as file:
        assert (file["version"], file["names"].tolist()) == (1, ["weight"])
        g = {key.removeprefix("layer1_"): file[key] for key in file}
    volts = (x[0, :, None] * g["input_scale"] - g["input_offset"]) * g["input_sign"]
    sums = (volts * (g["positive"] - g["negative"]) / g["kappa"]).sum(axis=(1, 2), keepdims=True)
    outputs = ((sums + g["output_offset"]) / g["input_scale"]).ravel()
    np.testing.assert_allclose(outputs, module(torch.tensor(x[0])).detach(), atol=1e-4)
    rows = list(csv.DictReader((tmp_path / "g.csv").read_text().splitlines()))
    assert [float(row["negative"]) for row in rows] == g["negative"].ravel().tolist()
