import numpy as np
import pytest
import torch
import torch.nn.functional as F
from oracles import difference_matrix, photo
from scipy import ndimage, signal
from torch import nn

import torchbilevel as tb
from torchbilevel._linear.differences import BOUNDARIES, Gradient, Hessian, fourier_bound
from torchbilevel._operators.blur import convolve, fourier_multiply

sizes = pytest.mark.parametrize("size", [(8, 12), (9, 15), (9, 12)])

OPERATORS = {
    "open blur": lambda size: tb.Blur(torch.rand(4, 3)),
    "periodic blur": lambda size: tb.Blur(torch.rand(3, 4), "periodic"),
    "mask": lambda size: tb.Mask(torch.rand(size) > 0.5),
    "downsample": lambda size: tb.Downsample(3),
    "fourier": lambda size: tb.FourierSampling(torch.rand(size)),
    "complex fourier": lambda size: tb.FourierSampling(torch.rand(size[0], 1), complex_image=True),
    "module": lambda size: tb.LinearOperator(nn.Conv2d(2, 2, 3, padding=1, bias=False).double()),
    "callable": lambda size: tb.LinearOperator(
        lambda u: u.cumsum(-1)[..., 1:], image_shape=(2, size[0], size[1] + 1)
    ),
}


def bound_operator(name, size):
    z = torch.randn(2, 2, *size, dtype=torch.complex128 if "fourier" in name else torch.float64)
    operator = OPERATORS[name](size)
    operator._check(z)
    linear = operator._bind(z)
    return linear, torch.randn_like(linear.start(z)), linear.target(z)


@sizes
@pytest.mark.parametrize("name", OPERATORS)
def test_operator_passes_the_adjoint_test(name, size):
    linear, u, r = bound_operator(name, size)
    torch.testing.assert_close((linear(u) * r).sum(), (u * linear.adjoint(r)).sum())


def top_eigenvalue(matvec, like):
    basis = torch.eye(like.numel(), dtype=like.dtype).view(-1, *like.shape[1:])
    return float(torch.linalg.eigvals(matvec(basis).flatten(1)).real.max())


@sizes
@pytest.mark.parametrize("name", list(OPERATORS)[:6])
@torch.no_grad()
def test_operator_stays_within_its_stated_bound(name, size):
    linear, u, _ = bound_operator(name, size)

    def preconditioned(x):
        normal, inverse = linear.adjoint(linear(x)), 1 / (linear.bound + 1e-9)
        return fourier_multiply(normal, inverse, linear.grid) if linear.grid else normal * inverse

    assert 0.9 < top_eigenvalue(preconditioned, u[:1]) < 1 + 1e-5


@sizes
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", [Gradient, Hessian])
def test_differences_pass_the_adjoint_test_and_stay_within_their_bounds(kind, boundary, size):
    transform, u = kind(boundary), torch.randn(1, 1, *size, dtype=torch.float64)
    y = tuple(torch.randn_like(x) for x in transform(u))
    torch.testing.assert_close(
        sum((a * b).sum() for a, b in zip(transform(u), y, strict=True)), (u * transform.adjoint(y)).sum()
    )
    assert top_eigenvalue(lambda x: transform.adjoint(transform(x)), u) <= transform.squared_norm + 1e-9

    def preconditioned(grid):
        inverse = 1 / (fourier_bound(transform, grid, u) + 1e-6)
        return lambda x: fourier_multiply(transform.adjoint(transform(x)), inverse, grid)

    assert all(top_eigenvalue(preconditioned(grid), u) < 1 + 1e-6 for grid in (size, (10, 16)))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradient_is_the_backward_difference_matrix(boundary):
    u = torch.randn(5, 7, dtype=torch.float64)
    expected = difference_matrix(5, 7, boundary) @ u.numpy().ravel()
    np.testing.assert_allclose(torch.stack(Gradient(boundary)(u)).numpy().ravel(), expected)


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (2, 5), (1, 6)])
def test_blur_is_true_convolution_about_scipys_centre(shape):
    image, kernel = photo(13, 16), torch.rand(shape, dtype=torch.float64)
    np.testing.assert_allclose(
        tb.Blur(kernel, "periodic")(image), ndimage.convolve(image, kernel, mode="wrap")
    )
    np.testing.assert_allclose(
        convolve(image, kernel, "reflect"), ndimage.convolve(image, kernel, mode="mirror")
    )
    np.testing.assert_allclose(tb.Blur(kernel)(image), signal.convolve2d(image, kernel, "valid"))


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("size", [4, 5, (2, 7)])
def test_a_fresh_kernels_peak_does_not_shift_the_image(size, boundary):
    kernel, image = tb.FreeKernel(size)().detach(), photo(16)
    model = tb.Deconvolution((kernel == kernel.max()).double(), weight=0.0, blur_boundary=boundary)
    torch.testing.assert_close(model(image), image)


def test_ring_kernel_spreads_each_mass_over_its_ring():
    kernel = tb.RingKernel((0.2, 0.4, 1.6))().detach()
    assert kernel[2, 2] == pytest.approx(0.2) and kernel[1, 2] == pytest.approx(0.1) and kernel[0, 0] == 0
    assert kernel[0, 1] == pytest.approx(0.1) and kernel.sum() == pytest.approx(2.2)


def test_free_kernel_is_valid_whatever_an_optimiser_does_to_it():
    kernel = tb.FreeKernel((3, 4))
    nn.init.normal_(kernel.values)
    assert kernel().min() == 0 and kernel().sum().item() == pytest.approx(1)


@pytest.mark.parametrize("adjoint", [lambda r: r.roll(1, -1), lambda r: 1.02 * r.roll(-1, -1)])
def test_a_wrong_stated_adjoint_is_named(adjoint):
    model = tb.VariationalModel(tb.TV(), tb.LinearOperator(lambda u: u.roll(1, -1), adjoint))
    with pytest.raises(tb.InputError, match="stated adjoint is wrong"):
        model(photo(16))


def test_an_operator_with_a_bias_is_refused():
    with pytest.raises(tb.InputError, match="not linear"):
        tb.VariationalModel(tb.TV(), nn.Conv2d(1, 1, 3, padding=1))(photo(16).float())


def test_an_operator_that_changes_the_shape_asks_for_it():
    with pytest.raises(tb.InputError, match="image_shape"):
        tb.VariationalModel(tb.TV(), lambda u: F.avg_pool2d(u, 2))(photo(16))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_deepinv_physics_gives_the_built_in_operators_answer():
    physics = pytest.importorskip("deepinv.physics")
    kernel, clean = torch.rand(3, 3), photo(24).float()[None, None]
    kernel /= kernel.sum()
    theirs = physics.Blur(kernel[None, None], padding="circular", noise_model=physics.GaussianNoise(0.03))
    z = theirs(clean)
    models = [tb.VariationalModel(tb.TV(smoothing=1e-2), op) for op in (theirs, tb.Blur(kernel, "periodic"))]
    assert all(tb.fit(model, (z, clean)).converged for model in models)
    assert models[0].regularizer.weight.item() == pytest.approx(models[1].regularizer.weight.item(), rel=5e-3)
