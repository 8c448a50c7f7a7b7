import copy
import gc
import io

import pytest
import torch
from oracles import BareTV, best_weight, noisy_pair, photo, reference
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

import torchbilevel as tb


def batch(count=4, size=16):
    pairs = [noisy_pair(size, left=30 * i + 60) for i in range(count)]
    return tuple(torch.stack(images)[:, None].float() for images in zip(*pairs, strict=True))


def train(layer, optimizer, batches, epochs):
    for _ in range(epochs):
        for z, b, index in batches:
            optimizer.zero_grad()
            mse_loss(layer(z, index), b).backward()
            optimizer.step()


@pytest.mark.parametrize("rate", [1e-3, 1e-2])
def test_adam_reaches_the_reference_weight(shared, rate):
    problem = reference(shared, "denoise_kodim02_128")
    layer = tb.SingleLoop(tb.TVDenoising(boundary="dirichlet"))
    train(
        layer,
        torch.optim.Adam(layer.parameters(), rate),
        [(problem["measured"].float(), problem["clean"].float(), None)],
        600,
    )
    assert layer.model.weight.item() == pytest.approx(float(problem["weight"]), rel=0.02)


@pytest.mark.parametrize("make", [lambda: tb.TVDenoising(0.03, 0.05), lambda: BareTV(0.03, 0.05)])
def test_shuffled_minibatches_reach_what_fit_reaches(make):
    (z, b), layer, model = batch(), tb.SingleLoop(make()), make()
    tb.fit(model, (z, b))
    optimizer = torch.optim.Adam(layer.parameters(), 4e-3, (0.5, 0.99))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 15)
    for _ in range(15):
        train(layer, optimizer, DataLoader(TensorDataset(z, b, torch.arange(4)), 2, shuffle=True), 6)
        scheduler.step()
    assert layer.model.weight.item() == pytest.approx(model.weight.item(), rel=0.05)


@pytest.mark.parametrize(
    "make", [lambda: BareTV(0.05, 0.1), lambda: tb.Deconvolution(tb.FreeKernel(3), 0.05, 0.2)]
)
def test_gradients_reach_networks_before_and_after_and_equal_the_implicit_ones(make):
    (z, b), model = batch(2, 8), make()
    before, after, layer = nn.Conv2d(1, 1, 1), nn.Conv2d(1, 1, 3, padding=1), tb.SingleLoop(model)
    parameters = [*before.parameters(), *model.parameters(), *after.parameters()]
    expected = torch.autograd.grad(mse_loss(after(model(before(z))), b), parameters)
    for step in range(120):
        # The loss's scale changes from step to step, as it does under a gradient scaler.
        scale = 10.0 ** (step % 3)
        found = torch.autograd.grad(scale * mse_loss(after(layer(before(z))), b), parameters)
    for a, e in zip(found, expected, strict=True):
        torch.testing.assert_close(a / scale, e, rtol=1e-2, atol=1e-2 * float(e.abs().max()))


def test_the_gradient_reaches_a_tensor_that_the_energy_only_refers_to():
    class Scaled(BareTV):
        def energy(self, u, z):
            return super().energy(u, scale * z)

    (z, b), model, scale = batch(2, 8), Scaled(0.05, 0.2), torch.tensor(0.9, requires_grad=True)
    layer, inputs = tb.SingleLoop(model), [scale, model.weight]
    found, expected = (torch.autograd.grad(mse_loss(f(z), b), inputs) for f in (layer, model))
    torch.testing.assert_close(found, expected, rtol=0.03, atol=0)


def test_the_forward_adjoints_gradient_is_the_implicit_one():
    (z, b), model = batch(2, 8), tb.Deconvolution(tb.RingKernel((0.7, 0.2, 0.1)), 0.05, 0.2)
    layer, parameters = tb.SingleLoop(model), list(model.parameters())
    for _ in range(40):
        found = torch.autograd.grad(mse_loss(layer(z), b), parameters)
    torch.testing.assert_close(
        found, torch.autograd.grad(mse_loss(model(z), b), parameters), rtol=0.01, atol=1e-5
    )


def test_a_warm_forward_pass_evaluates_the_energy_once():
    layer, (z, b), calls = tb.SingleLoop(BareTV()), batch(2), []
    mse_loss(layer(z), b).backward()
    energy = layer.model.energy
    layer.model.energy = lambda u, z: calls.append(None) or energy(u, z)
    mse_loss(layer(z), b).backward()
    assert len(calls) == 1


def test_accumulated_gradients_are_those_of_the_whole_batch():
    (z, b), whole = batch(), tb.SingleLoop(tb.TVDenoising(0.02, 0.05))
    mse_loss(whole(z, range(4)), b).backward()
    whole.zero_grad()
    halves = copy.deepcopy(whole)
    mse_loss(whole(z, range(4)), b).backward()
    sum(mse_loss(halves(z[i], i), b[i]) / 2 for i in ([0, 3], [2, 1])).backward()
    torch.testing.assert_close(halves.model.weight.grad, whole.model.weight.grad, rtol=1e-4, atol=0)


@pytest.mark.parametrize("requires_grad", [False, True])
@pytest.mark.parametrize("other", [lambda z: z.flip(-2), lambda z: z[..., :9], lambda z: z.double()])
def test_another_image_under_a_known_index_starts_afresh(other, requires_grad):
    (z, b), used, fresh = batch(2), tb.SingleLoop(tb.TVDenoising(0.05)), tb.SingleLoop(tb.TVDenoising(0.05))
    mse_loss(used(z, [0, 1]), b).backward()
    used.zero_grad()
    outputs = [layer(other(z).requires_grad_(requires_grad), [0, 1]) for layer in (used, fresh)]
    for output in outputs:
        mse_loss(output, other(b)).backward()
    assert torch.equal(*outputs) and used.model.weight.grad == fresh.model.weight.grad


@pytest.mark.parametrize("make", [lambda: tb.TVDenoising(0.05), lambda: BareTV(0.05)])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_eval_solves_and_leaves_the_state_alone(mode, make):
    (z, _), layer = batch(2), tb.SingleLoop(make())
    layer(z, [0, 1])
    state = copy.deepcopy(layer.state_dict())
    with mode():
        restored = layer.eval()(z.flip(0), [0, 1])
    torch.testing.assert_close(restored, layer.model(z.flip(0)).detach())
    torch.testing.assert_close(layer.state_dict(), state, rtol=0, atol=0)


def test_state_survives_a_state_dict_and_follows_to():
    (z, b), first, second = batch(), tb.SingleLoop(tb.TVDenoising()), tb.SingleLoop(tb.TVDenoising())
    batches = [(z, b, [5, 6, 7, 8])]
    train(first, torch.optim.SGD(first.parameters(), 0.1), batches, 7)
    torch.save(nn.Sequential(first).state_dict(), file := io.BytesIO())
    file.seek(0)
    nn.Sequential(second).load_state_dict(torch.load(file, weights_only=True))
    for layer in (first, second):
        train(layer, torch.optim.SGD(layer.parameters(), 0.1), batches, 7)
    assert first.model.weight == second.model.weight
    warm = [x for name, x in first.to("meta", torch.float64).state_dict().items() if name.startswith("warm")]
    assert warm and all(x.is_meta and x.dtype == torch.float64 for x in warm)


def test_state_from_a_newer_format_is_refused():
    layer = tb.SingleLoop(tb.TVDenoising())
    with pytest.raises(tb.FileFormatError, match="upgrade"):
        layer.load_state_dict({**layer.state_dict(), "format_version": torch.tensor(99)})


@pytest.mark.parametrize("make", [tb.TVDenoising, BareTV])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_no_tensor_outlives_its_step_even_without_the_garbage_collector(make):
    layer, batches = tb.SingleLoop(make()), [(*batch(2), [0, 1])]
    optimizer, counts = torch.optim.Adam(layer.parameters()), []
    gc.collect()
    gc.disable()
    try:
        for _ in range(2):
            train(layer, optimizer, batches, 20)
            counts.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[0] == counts[1] and not any(x.requires_grad for x in layer.state_dict().values())


def test_an_optimiser_cannot_push_the_weight_below_zero():
    layer, image = tb.SingleLoop(tb.TVDenoising()), photo(12).float()
    train(layer, torch.optim.Adam(layer.parameters(), 0.1), [(image, image, None)], 1)
    assert layer.model.weight < 0
    torch.testing.assert_close(layer.eval()(image), image)
    assert layer.model.weight == 0


def test_lbfgs_closures_work():
    z, b = noisy_pair(16)
    layer = tb.SingleLoop(tb.TVDenoising(0.05, 0.2))
    optimizer = torch.optim.LBFGS(layer.parameters(), lr=0.05, max_iter=1, history_size=1)

    def closure():
        optimizer.zero_grad()
        (loss := mse_loss(layer(z), b)).backward()
        return loss

    start = float(closure().detach())
    for _ in range(100):
        optimizer.step(closure)
    assert best_weight(z, b, 0.2)[1](layer.model.weight.item()) / 128 < start


def test_a_wrong_index_is_refused():
    with pytest.raises(tb.InputError, match="one integer for each"):
        tb.SingleLoop(tb.TVDenoising())(batch()[0], [0, 1])
