"""Both objectives work wherever clean pairs do."""

import runpy
import warnings
from pathlib import Path

import pytest
import torch
from oracles import BareTV, noisy_pair

import torchbilevel as tb

OBJECTIVES = [tb.SURE(0.1), tb.HeldOut(0.2)]


def images(count=3, side=16):
    torch.manual_seed(0)
    return torch.stack([noisy_pair(side, left=100 + 10 * i, noise=0.08)[0] for i in range(count)])[:, None]


def weight(data, objective, **options):
    model = tb.VariationalModel(tb.Tikhonov(0.5)).double()
    result = tb.fit(model, data, objective=objective, **options)
    return model.regularizer.weight.item(), result


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_tensor_a_loader_and_minibatches_give_one_answer(objective):
    whole, result = weight(images(), objective, tolerance=1e-4, validation=images(1))
    loader = torch.utils.data.DataLoader(list(images()), batch_size=2)
    assert weight(loader, objective, tolerance=1e-4)[0] == pytest.approx(whole, rel=2e-3)
    assert result.history[-1].validation_loss is not None


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_checkpoint_resumes_exactly_and_only_for_its_own_objective(objective, tmp_path):
    stored = {"checkpoint": tmp_path / "run.safetensors", "resume": True}
    weight(images(), objective, max_steps=10, **stored)
    assert (
        weight(images(), objective, max_steps=20, **stored)[0] == weight(images(), objective, max_steps=20)[0]
    )
    for other in (tb.SURE(0.2), tb.HeldOut(0.3)):
        with pytest.raises(tb.InputError, match="different run"):
            weight(images(), other, **stored)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_volume_is_learned_from(objective):
    clean = torch.linspace(0, 1, 12).expand(1, 1, 6, 12, 12)
    noisy, model = clean + 0.1 * torch.randn(clean.shape), tb.TVDenoising()
    tb.fit(model, noisy, objective=objective, tolerance=3e-2)
    assert (model(noisy, tolerance=1e-3) - clean).std() < 0.04


@pytest.mark.parametrize("objective", [tb.SURE(), tb.HeldOut()])
def test_counts_with_zeros_and_a_background_are_learned_from(objective):
    clean = torch.linspace(0, 1, 24).round().expand(24, 24) * 8
    counts, model = torch.poisson(clean + 1), tb.VariationalModel(tb.TV(0.3), None, tb.Poisson(1.0))
    with warnings.catch_warnings(action="ignore", category=tb.ConvergenceWarning):
        tb.fit(model, counts, objective=objective, max_steps=60)
    assert (model(counts, tolerance=1e-2) - clean).square().mean() < 0.2 * 5


@pytest.mark.parametrize(
    ("make", "objective"),
    [
        (tb.TVDenoising, tb.SURE(0.1)),
        (BareTV, tb.HeldOut()),
        (lambda: tb.Deconvolution(torch.ones(3, 3) / 9), tb.HeldOut()),
        (lambda: tb.VariationalModel(tb.TGV(), tb.Mask(torch.rand(16, 16) < 0.8)), tb.HeldOut()),
        (lambda: tb.VariationalModel(tb.TV(), tb.Radon(torch.arange(16) * 11, 16)), tb.HeldOut()),
    ],
)
@torch.no_grad()
def test_steps_stay_on_the_device(make, objective):
    devices = runpy.run_path(str(Path(__file__).parents[1] / "test_devices.py"))
    loop = devices["loop_on_meta"](make(), images(1).float(), {"objective": objective})
    with devices["OnlyMeta"]():
        loop.advance(0.0)
    assert loop.outer.alpha.is_meta


def test_each_sample_is_held_out_behind_its_own_mask():
    masks = torch.rand(3, 1, 16, 16) < 0.7
    data = [(z * mask, {"mask": mask}) for z, mask in zip(images(), masks, strict=True)]
    weights = []
    for model_mask, samples in ((torch.ones(16, 16), data[:1]), (masks[0], [data[0][0]]), (masks[1], data)):
        model = tb.VariationalModel(tb.Tikhonov(0.5), tb.Mask(model_mask)).double()
        assert tb.fit(model, samples, tolerance=1e-2, max_steps=500).converged
        weights.append(model.regularizer.weight.item())
    assert weights[0] == pytest.approx(weights[1]) != weights[2]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_layer_returns_the_loss_with_its_gradient(objective):
    layer, z = tb.SingleLoop(tb.TVDenoising(0.05, smoothing=0.1).double(), objective), images(2, 8)
    for _ in range(30):
        layer.zero_grad()
        layer(z, [4, 7]).backward()
    layer.eval()
    losses = []
    with torch.no_grad():
        for shift in (1e-4, -2e-4):
            layer.model.weight += shift
            losses.append(layer(z, [4, 7]).item())
    assert layer.model.weight.grad.item() == pytest.approx((losses[0] - losses[1]) / 2e-4, rel=2e-2)
