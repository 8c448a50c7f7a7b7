import numpy as np
import pytest
import torch
from scipy import fft, ndimage

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._accelerate import inductor
from torchbilevel._models.experts.field import FieldOfExperts
from torchbilevel._operators import bands


def random_field(channels=1, size=6):
    field = FieldOfExperts(0.3, channels, fine=2, coarse=1, size=size).double()
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.normal_(*((1, 0.3) if parameter.ndim == 3 else (0, 1)))
        field.weight.fill_(0.7)
    return field


def images(*shape, scale=0.1):
    return scale * torch.randn(shape, dtype=torch.float64)


def cost_by_scipy(scale, image):
    parts, bend, height, mixing, typical, local, around = (
        x.detach().numpy() for x in scale.experts(torch.float64)
    )
    taps = scale.taps.detach().numpy()[:, 0]
    taps = taps - taps.mean((1, 2), keepdims=True)
    taps = np.concatenate([taps, taps.transpose(0, 2, 1)])
    taps *= np.sqrt((parts**2).reshape(4, len(taps), -1).sum((0, 2)) / (taps**2).sum((1, 2)))[:, None, None]
    bank, (tall, wide) = np.concatenate([taps, taps[..., ::-1]]), image.shape[1:]
    padded = np.pad(image, ((0, 0), (12, 16), (12, 16)), "symmetric")

    def squares(bank):
        # An even filter's centre lies half a pixel before SciPy's, so the odd outputs are centred on the blocks.
        return (
            np.array([[ndimage.correlate(channel, k)[1::2, 1::2] for channel in padded] for k in bank]) ** 2
        )

    heard = np.einsum("nec,ncyx->neyx", mixing, squares(bank) + squares(bank[:, ::-1, ::-1]))
    t = np.arctan(np.sqrt(bend[..., None] ** 2 + heard)) - np.arctan(bend[..., None])
    sums = ndimage.correlate(t, np.ones((1, 1, 4, 4)))[..., 1::2, 1::2]
    blocks = (height[..., None] * t).sum(0) + np.einsum("mcyx,mn,ncyx->cyx", t, local, t) / 2
    cells = np.einsum("mcyx,mn,ncyx->cyx", sums, around, sums) / 2
    by_pixel = (
        np.kron(x, np.full((k, k), 1 / k**2))[:, 12 : 12 + tall, 12 : 12 + wide]
        for x, k in ((blocks, 2), (cells, 4))
    )
    return (typical[..., None] * sum(by_pixel)).sum()


@pytest.mark.parametrize("shape", [(2, 1, 9, 7), (1, 3, 6, 11), (1, 1, 1, 4)])
def test_the_energy_is_the_cost_of_scipys_responses_at_two_scales(shape):
    field, u = random_field(shape[1]), images(*shape)
    expected = []
    for image in fft.dct((u / field.noise).numpy(), axis=1, norm="ortho"):
        total = cost_by_scipy(field.full, image)
        if min(shape[2:]) > 1:
            even = image[:, : shape[2] // 2 * 2, : shape[3] // 2 * 2]
            smooth = ndimage.correlate(even, np.outer([1, 3, 3, 1], [1, 3, 3, 1])[None] / 32)
            total += cost_by_scipy(field.half_size, smooth[:, 1::2, 1::2])
        expected.append(0.7 * field.noise.item() ** 2 * total)
    torch.testing.assert_close(field.energy(u, u), torch.tensor(expected))


@pytest.mark.parametrize("shape", [(2, 1, 9, 6), (1, 3, 3, 2), (2, 1, 2, 4, 5)])
def test_the_gradient_and_its_derivatives_match_finite_differences(shape):
    field, u, v = random_field(shape[1]), images(*shape), images(*shape)
    slope = (field.energy(u + 1e-6 * v, u) - field.energy(u - 1e-6 * v, u)) / 2e-6
    torch.testing.assert_close((field.energy_gradient(u, u) * v).flatten(1).sum(1), slope, rtol=1e-6, atol=0)
    inputs = (u.requires_grad_(), *field.parameters())
    assert torch.autograd.gradcheck(lambda x, *_: field.energy_gradient(x, x), inputs, fast_mode=True)
    # Forward mode differentiates the pull-back once more.
    (product,) = torch.autograd.grad(field.energy_gradient(u, u), u, v.requires_grad_(), create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(product, v, v)[0], product)


@pytest.mark.parametrize("shape", [(2, 1, 21, 11), (9, 1, 4, 4)])
def test_bands_change_no_value_and_no_derivative(monkeypatch, shape):
    field, u, v = random_field(), images(*shape).requires_grad_(), images(*shape)

    def derivatives():
        gradient = field.energy_gradient(u, u)
        return field.energy(u, u), gradient, torch.autograd.grad(gradient, [u, *field.parameters()], v)

    whole = derivatives()
    monkeypatch.setattr(bands, "_BAND_PIXELS", 2)
    assert sum(map(len, bands.Bands(u, 4, 4).bands)) > 2
    torch.testing.assert_close(derivatives(), whole)


@pytest.mark.parametrize("shape", [(1, 8, 8), (1, 5, 7), (3, 3, 5)])
@pytest.mark.parametrize("extreme", ["none", "corner", "alike", "huge"])
def test_curvature_stays_within_its_bounds_for_any_filters_and_potentials(shape, extreme):
    field = random_field(shape[0])
    with torch.no_grad():
        for scale in field.children():
            scale.context.fill_(1)
            if extreme == "corner":
                scale.taps.zero_()[..., 0, :2] = torch.tensor([1.0, -1.0])
            if extreme == "alike":
                scale.taps.copy_(scale.taps[:1, :1].clone())
            if extreme == "huge":
                scale.taps.mul_(1e6), scale.shapes.mul_(1e4)
    top, count = 48 * field.weight.item(), int(np.prod(shape))
    for size in (0, 0.01, 0.1):
        copies = images(*shape, scale=size).expand(count, *shape).clone().requires_grad_()
        directions = torch.eye(count, dtype=torch.float64).view(copies.shape)
        (rows,) = torch.autograd.grad(field.energy_gradient(copies, copies), copies, directions)
        found = torch.linalg.eigvalsh(rows.view(count, count))
        assert -top / 4 <= found.min() and found.max() <= top
        assert size > 0 or found.max() > top / 5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@torch.no_grad()
def test_the_compiler_accepts_the_gradients_writes_in_place():
    field, u = random_field(size=4), images(1, 1, 8, 8)
    traced = inductor.trace(lambda x: field.energy_gradient(x, x), [u])
    compiled = torch.compile(traced.forward, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(u), field.energy_gradient(u, u))


def test_the_energy_ignores_turns_reflections_and_offsets():
    field, u = random_field(3), images(1, 3, 8, 12)
    for other in (u.flip(-1), u.flip(-2), u.mT, u + images(3, 1, 1)):
        torch.testing.assert_close(field.energy(other, other), field.energy(u, u))


def test_float32_keeps_the_gradient_however_bright_the_image():
    field, u = FieldOfExperts(0.1), 1000 + 0.05 * torch.randn(1, 1, 24, 24)
    exact = field.energy_gradient(u.double(), u)
    assert (field.energy_gradient(u, u) - exact).norm() < 1e-5 * exact.norm()


def test_a_solve_sees_parameters_that_were_changed_behind_autograds_back():
    model, z = tb.VariationalModel(random_field().requires_grad_(False)), images(1, 1, 8, 8)
    model(z, tolerance=1e-2)
    model.regularizer.full.shapes.data[..., 0] += 0.5
    assert model.gradient(model(z, tolerance=1e-8), z).norm() < 1e-6


def test_training_on_a_stream_improves_on_the_untrained_filters():
    clean = data.Samples(grey=True)[0][None, :, 100:164, 200:264]
    noisy = clean + 0.1 * torch.randn_like(clean)
    model = tb.VariationalModel(FieldOfExperts(0.1, fine=4, coarse=1, size=6))
    before = (model(noisy, tolerance=1e-3) - clean).square().mean()
    tb.fit(model, (noisy, clean), patch_size=24, batch_size=4, max_steps=10, compile=False)
    assert (model(noisy, tolerance=1e-3) - clean).square().mean() < 0.9 * before
