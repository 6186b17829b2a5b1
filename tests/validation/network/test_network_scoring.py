"""The inputs, outputs, labels and metrics that a network is judged with."""

import json

import numpy as np
import pytest
from network_cases import nn, seeded, torch, trained
from network_models import F, Wrapped, model, plain, two_layers
from support import close

from xbarmc.simulator import Hardware, InputError, XbarmcWarning, noise, sample_network
from xbarmc.validation import compare_network, evaluate_network

PERFECT = Hardware(noise=noise.Gaussian(0))


def result(*args, **options):
    return evaluate_network(*args, **{"trials": 2} | options).to_dict()


def tagger(tokens):
    torch.manual_seed(0)
    module, tags = nn.Linear(4, 4, bias=False), torch.randint(4, (30, tokens))
    module.weight.data = torch.eye(4)
    return module, torch.eye(4)[tags] + 1e-3 * torch.randn(30, tokens, 4), tags


@pytest.mark.parametrize("tokens", [12, 4])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_the_classes_are_found_on_any_axis(tokens, order):
    layer, x, tags = tagger(tokens)
    module = Wrapped(lambda x, a: a(x).permute(order), layer)
    padded = tags.where(torch.arange(tokens) < 3, -100)
    for labels in (tags, padded, F.one_hot(tags).permute(order), *[None] * (order[1] == 1)):
        assert result(module, x, labels, Hardware(dac=6))["accuracy"]["simulated"] == 1
    wrong = result(module, x, None, Hardware(dac=6), class_axis=order[1])
    assert wrong["accuracy"]["simulated"] < 0.9


def test_an_ambiguous_axis_is_asked_for():
    layer, x, tags = tagger(4)
    module = Wrapped(lambda x, a: a(x) + x.flip(1) * 2, layer)
    with pytest.raises(InputError, match="axis 1 or 2; say which, as in class_axis=2"):
        result(module, x, tags)
    assert result(module, x, tags.flip(1), class_axis=-1)["accuracy"]["digital"] == 1
    with pytest.raises(InputError, match="an axis of the outputs after the first"):
        result(module, x, tags, class_axis=3)


@pytest.mark.parametrize("last", [nn.Identity(), nn.Sigmoid(), nn.Flatten(0)])
def test_one_score_is_a_classifier_of_two_classes(last):
    layer, x = seeded(lambda: nn.Linear(5, 1, bias=False), 40, 5)
    x -= 0.5
    labels = layer(torch.tensor(x))[:, 0] > 0
    assert result(nn.Sequential(layer, last), x, labels)["accuracy"]["digital"] == 1


def test_a_model_without_classes_has_the_error_against_its_targets():
    module, x = seeded(lambda: nn.Sequential(nn.Linear(6, 3), nn.Linear(3, 6)), 40, 6)
    assert result(module, x)["accuracy"] is None
    found = result(module, x, x, PERFECT)
    wanted = float(F.mse_loss(module(torch.tensor(x)), torch.tensor(x)).detach())
    assert found["accuracy"] is found["yield"] is None
    assert (found["metric"]["digital"], found["metric"]["simulated"]) == close((wanted,) * 2, 1e-5)
    assert result(module[0], x, class_axis="none")["accuracy"] is None
    assert "mean squared error" in str(compare_network(module, x, x, {"a": PERFECT}, trials=2))


@pytest.mark.filterwarnings("ignore:.*near chance")
def test_a_metric_is_of_the_whole_test_set_and_has_its_interval():
    def perplexity(logits, tokens):
        return F.cross_entropy(logits[:, :-1].mT, tokens[:, 1:]).exp()

    module, tokens = model("llama")
    design = evaluate_network(module, tokens, trials=1).design
    design.network.batch_size = 5
    one = result(design, tokens, tokens, metric=perplexity, trials=1)["metric"]
    assert one["digital"] == close(perplexity(module(tokens), tokens).item(), 1e-6)
    assert one["simulated"] == close(
        perplexity(sample_network(design)(tokens), tokens).item(), 1e-6
    )
    assert one["simulated"] != one["digital"]
    report = evaluate_network(design, tokens, tokens, metric=perplexity, trials=20)
    found = json.loads(json.dumps(report.to_dict(), allow_nan=False))["metric"]
    assert np.ptp(found["interval"]) == close(2 * 2.093 * found["stderr"], 1e-3)
    assert "perplexity" in str(report)
    for metric, message in ((lambda y, _: y, "one number"), (lambda *_: np.nan, "finite")):
        with pytest.raises(InputError, match=message):
            result(design, tokens, metric=metric)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_several_inputs_come_as_a_tuple_a_dict_or_a_loader():
    module, tokens = model("bert")
    mask = (torch.arange(5) <= torch.arange(12)[:, None] % 5).long()
    labels = module(tokens, mask)["logits"].argmax(1)
    named = {"tokens": tokens, "attention_mask": mask}
    rows = [
        {"tokens": t, "attention_mask": m, "labels": y}
        for t, m, y in zip(tokens, mask, labels, strict=True)
    ]
    loaders = rows, torch.utils.data.TensorDataset(tokens, mask, labels)
    wanted = result(module, (tokens, mask), labels)
    assert (wanted["inputs"], wanted["accuracy"]["digital"]) == (12, 1)
    assert result(module, named, labels) == wanted
    assert result(module, (tokens, {"attention_mask": mask}), labels) == wanted
    assert all(result(module, torch.utils.data.DataLoader(x, 5)) == wanted for x in loaders)
    assert result(module, tokens)["nmse"] != wanted["nmse"]
    with pytest.raises(InputError, match="one entry for every input"):
        result(module, (tokens, mask[:5]))
    with pytest.raises(InputError, match="a tuple holds the model's arguments"):
        result(trained()[0], (trained()[1], trained()[1]))


def test_the_report_gives_the_shares_and_warns_where_much_is_digital():
    module, x = two_layers(plain)
    with pytest.warns(XbarmcWarning, match="only 23.8% of the multiply-adds"):
        report = evaluate_network(module, x, digital="parts.0", trials=2)
    assert report.to_dict()["mapped"] == close({"weights": 160 / 672, "operations": 160 / 672})
    assert "1 layer on" in str(report)
