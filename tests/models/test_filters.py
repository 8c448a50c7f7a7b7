import numpy as np
import pytest
import torch
from oracles import noisy_pair, photo
from scipy import ndimage

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._operators import bands

both_kinds = pytest.mark.parametrize("convex", [True, False])


def random_bank(convex, channels=1, weight=0.8, filters=8, size=5):
    bank = tb.FilterBank(filters, size, channels, convex).double()
    with torch.no_grad():
        bank.taps.normal_()
        bank.bends.normal_()
        bank.log_slopes.add_(torch.randn_like(bank.log_slopes))
        bank.weight.fill_(weight)
    return bank


def images(*shape, scale=0.03):
    return scale * torch.randn(shape, dtype=torch.float64)


def eigenvalues(bank, u):
    """Of the dense Hessian: each image of the batch yields one of its rows."""
    count = u.numel()
    copies = u.expand(count, -1, -1, -1).clone().requires_grad_()
    directions = torch.eye(count, dtype=u.dtype).view(copies.shape)
    (rows,) = torch.autograd.grad(bank.energy_gradient(copies, copies), copies, directions)
    return torch.linalg.eigvalsh(rows.view(count, count))


def error(restored, clean):
    return (restored - clean).square().mean().item()


@both_kinds
@pytest.mark.parametrize("shape", [(2, 1, 9, 7), (1, 3, 6, 11), (1, 1, 1, 2), (1, 2, 2, 9)])
def test_the_energy_is_the_potentials_of_scipys_responses(convex, shape):
    bank, u = random_bank(convex, shape[1]), images(*shape)
    expected = torch.zeros(len(u), dtype=u.dtype)
    kernels = bank.kernels().detach().numpy()
    for n, image in enumerate(u.numpy()):
        responses = [
            sum(ndimage.correlate(x, k, mode="reflect") for x, k in zip(image, kernel, strict=True))
            for kernel in kernels
        ]
        for even, odd in [(0, 2), (1, 3), (4, 6), (5, 7)]:
            expected[n] += bank.potentials(torch.tensor(np.hypot(responses[even], responses[odd])))[
                even
            ].sum()
    torch.testing.assert_close(bank.energy(u, u), expected)


@both_kinds
@pytest.mark.parametrize("shape", [(2, 1, 9, 7), (1, 3, 3, 2)])
def test_the_gradient_matches_finite_differences(convex, shape):
    bank, u, v = random_bank(convex, shape[1]), images(*shape), images(*shape)
    slope = (bank.energy(u + 1e-6 * v, u) - bank.energy(u - 1e-6 * v, u)) / 2e-6
    torch.testing.assert_close((bank.energy_gradient(u, u) * v).sum((1, 2, 3)), slope, rtol=1e-6, atol=0)


@pytest.mark.parametrize("shape", [(2, 2, 21, 10), (9, 1, 4, 4)])
def test_bands_change_no_value_and_no_derivative(monkeypatch, shape):
    bank, u, v = (
        random_bank(False, shape[1]),
        images(*shape).requires_grad_(),
        images(*shape).requires_grad_(),
    )

    def derivatives():
        energy, gradient, wrt = bank.energy(u, u), bank.energy_gradient(u, u), [u, *bank.parameters()]
        second = torch.autograd.grad(gradient, wrt, v, create_graph=True)
        # Forward mode differentiates the pull-back once more.
        third = torch.autograd.grad(second[1], v)
        return energy, gradient, torch.autograd.grad(energy.sum(), wrt), second, third

    whole = derivatives()
    monkeypatch.setattr(bands, "_BAND_PIXELS", 32)
    assert sum(map(len, bands.Bands(u, 2).bands)) > 2
    torch.testing.assert_close(derivatives(), whole)


@both_kinds
@pytest.mark.parametrize(("channels", "weight"), [(1, 0.3), (1, 1e3), (3, 1.0)])
@pytest.mark.parametrize("extreme", ["none", "bent", "straight", "alike", "corner", "huge"])
def test_curvature_stays_within_its_bounds_for_any_parameters(convex, channels, weight, extreme):
    bank = random_bank(convex, channels, weight)
    with torch.no_grad():
        if extreme != "none":
            bank.bends.fill_(-1e4 if extreme == "straight" else 1e4)
        if extreme == "alike":
            bank.taps.copy_(bank.taps[:1, :1].clone())
        if extreme == "corner":
            # Filters that reach as far as they can across the edge.
            bank.taps.zero_()[..., 0, :2] = torch.tensor([1.0, -1.0])
        if extreme == "huge":
            bank.taps.mul_(1e12)
            bank.log_slopes.mul_(1e4 * torch.randn_like(bank.log_slopes))
    top, bottom = bank.curvature_bound().item(), 0 if convex else -min(weight, 1)
    assert top <= (90 if convex else 30)
    for scale in (0, 0.01, 0.1):
        found = eigenvalues(bank, images(1, channels, 5, 6, scale=scale * max(weight, 1)))
        assert bottom - 1e-9 <= found.min() and found.max() <= top + 1e-9


def test_the_curvature_bound_is_nearly_attained():
    bank = random_bank(True, size=3)
    assert eigenvalues(bank, images(1, 1, 16, 16, scale=0)).max() > 0.95 * bank.curvature_bound()


@both_kinds
def test_potentials_rise_from_zero_and_only_the_weakly_convex_bend_down(convex):
    bank, t = random_bank(convex, weight=1), torch.linspace(0, 5, 5001, dtype=torch.float64)
    values = bank.potentials(t)
    assert torch.equal(values, bank.potentials(-t)) and (values[:, 0] == 0).all()
    assert values.diff().min() >= 0
    least = values.diff(n=2).min() / 1e-6
    assert least > -1e-6 if convex else -1 <= least < -0.3


@pytest.mark.parametrize("value", [0.0, -1e4, 1e4])
def test_degenerate_parameters_stay_finite_in_float32(value):
    bank, u = tb.FilterBank(4, 3, convex=False), torch.rand(1, 1, 6, 6)
    with torch.no_grad():
        for parameter in bank.parameters():
            parameter.fill_(value)
    gradient = bank.energy_gradient(u, u)
    assert bank.energy(u, u).isfinite().all() and gradient.isfinite().all()
    assert all(x.isfinite().all() for x in torch.autograd.grad(gradient, list(bank.parameters()), u))


def test_brightness_and_mirroring_do_not_change_the_energy():
    bank, u = random_bank(False, 3), images(1, 3, 8, 7)
    for changed in (u + torch.rand(3, 1, 1), u.flip(-1), u.flip(-2)):
        torch.testing.assert_close(bank.energy(changed, u), bank.energy(u, u))


def test_a_weight_of_255_restores_images_on_that_scale_alike():
    model, z = tb.VariationalModel(tb.FilterBank(8, 5, convex=False)), noisy_pair(16)[0].float()
    with torch.no_grad():
        expected = model(z)
        model.regularizer.weight.mul_(255)
        torch.testing.assert_close(model(255 * z) / 255, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("convex", "weight"), [(True, 1.4), (False, 0.7)])
def test_hypergradients_match_finite_differences(convex, weight):
    model, (z, b) = tb.VariationalModel(random_bank(convex, weight=weight, filters=4, size=3)), noisy_pair(8)

    def loss():
        return (model(z, tolerance=1e-12) - b).square().sum()

    loss().backward()
    for parameter in model.parameters():
        start, direction, ends = parameter.detach().clone(), torch.randn_like(parameter), []
        with torch.no_grad():
            for length in (1e-6, -1e-6, 0):
                parameter.copy_(start + length * direction)
                ends += [loss().item()] if length else []
        expected = (ends[0] - ends[1]) / 2e-6
        assert (parameter.grad * direction).sum().item() == pytest.approx(expected, rel=1e-3, abs=1e-8)


def test_a_trained_bank_beats_tv_and_deblurs_with_only_its_weight_refitted():
    bank = tb.FilterBank(16, 5, convex=False)
    model = tb.VariationalModel(bank)
    pairs = data.Degraded(data.Samples(grey=True), data.GaussianNoise(0.1))
    z, b = (x.float() for x in noisy_pair(96, top=40, left=90))
    with torch.no_grad():
        untrained = error(model(z), b)
    tb.fit(model, [pairs[i] for i in range(len(pairs))], patch_size=24, max_steps=300, compile=False)
    with torch.no_grad():
        best_tv = min(error(tb.TVDenoising(w)(z, tolerance=1e-3), b) for w in np.linspace(0.05, 0.08, 4))
        assert error(model(z), b) < min(best_tv, 0.9 * untrained)

    kernel, taps = torch.ones(5, 5) / 25, bank.taps.detach().clone()
    sharp = [photo(40, top=top, left=110).float().view(1, 40, 40) for top in (50, 90)]
    blurred = data.Degraded(sharp, data.KernelBlur(kernel), data.GaussianNoise(0.01))
    bank.requires_grad_(False).weight.requires_grad_()
    deblurring = tb.VariationalModel(bank, tb.Blur(kernel))
    assert tb.fit(deblurring, blurred[0], tolerance=1e-2, compile=False).converged
    z, b = blurred[1]
    with torch.no_grad():
        assert error(deblurring(z, tolerance=1e-4), b) < error(z, b) / 2
    assert torch.equal(bank.taps, taps) and bank.weight < 0.2


def test_a_subclass_with_its_own_energy_loses_the_closed_forms():
    class Doubled(tb.FilterBank):
        def energy(self, u, z):
            return 2 * super().energy(u, z)

    u = torch.rand(1, 1, 6, 6)
    torch.testing.assert_close(
        Doubled(4, 3).energy_gradient(u, u), 2 * tb.FilterBank(4, 3).energy_gradient(u, u)
    )
    assert Doubled(4, 3).curvature_bound() is None


def test_the_gradient_makes_no_tensor_on_another_device():
    bank, u = tb.FilterBank(4, 3, 3).to("meta"), torch.empty(2, 3, 8, 8, device="meta")
    assert all(x.is_meta for x in torch.autograd.grad(bank.energy_gradient(u, u), list(bank.parameters()), u))


def test_the_wrong_number_of_channels_is_named():
    with pytest.raises(tb.InputError, match=r"1 channel.*have 3"):
        tb.VariationalModel(tb.FilterBank())(torch.rand(3, 8, 8))


@pytest.mark.parametrize(
    "argument",
    [{"filters": 6}, {"filters": 0}, {"size": 4}, {"size": 5.0}, {"channels": 0}, {"convex": "no"}],
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(tb.InputError, match=next(iter(argument))):
        tb.FilterBank(**argument)
