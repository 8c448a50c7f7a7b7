import numpy as np
import pytest
import torch
import torch.nn.functional as F
from oracles import difference_matrix, photo
from scipy import ndimage, signal
from torch import nn

import torchbilevel as tb
from torchbilevel._core.fourier import convolve
from torchbilevel._linear.differences import BOUNDARIES, Gradient


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradient_is_the_backward_difference_matrix(boundary):
    u = torch.randn(5, 7, dtype=torch.float64)
    expected = difference_matrix(5, 7, boundary) @ u.numpy().ravel()
    np.testing.assert_allclose(torch.stack(Gradient(boundary)(u)).numpy().ravel(), expected)


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (2, 5), (1, 6)])
def test_blur_is_true_convolution_about_scipys_centre(shape):
    image, kernel = photo(13, 16), torch.rand(shape, dtype=torch.float64)
    kernel /= kernel.sum()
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


@pytest.mark.parametrize("make", [tb.Blur, tb.Deconvolution])
def test_a_kernel_that_does_not_sum_to_one_is_named(make):
    with pytest.warns(UserWarning, match="sums to 9"):
        make(torch.ones(1, 1, 3, 3))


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
