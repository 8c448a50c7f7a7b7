"""Volumes take the code that images do."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage.restoration import denoise_tv_chambolle

import torchbilevel as tb


def volumes(noise=0.1):
    grid = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (6, 8, 10)), indexing="ij"))
    clean = (0.2 + 0.6 * (grid.square().sum(0) < 0.7)).double()[None, None]
    return clean + noise * torch.randn_like(clean), clean


def test_exact_isotropic_tv_is_scikit_images():
    z = volumes()[0]
    theirs = denoise_tv_chambolle(z[0, 0].flip(0, 1, 2).numpy(), 0.05, eps=1e-13, max_num_iter=3000)
    ours = tb.TVDenoising(0.05, smoothing=0, isotropic=True)(z, tolerance=1e-5)
    np.testing.assert_allclose(ours.detach()[0, 0].flip(0, 1, 2), theirs, atol=5e-4)


def test_spacing_divides_each_difference_whatever_its_unit():
    u, steps = volumes()[0], (3, 1, 1.5)
    expected = sum((u.diff(dim=2 + axis) / step).abs().sum() for axis, step in enumerate(steps))
    for unit in (1, 1e-7):
        assert tb.TV(1.0, 0, spacing=[unit * x for x in steps]).energy(u, u).item() == pytest.approx(expected)
    with pytest.raises(tb.InputError, match="spacing has 3 entries"):
        tb.TVDenoising(spacing=steps)(u[0])


def test_blur_is_scipys_convolution():
    u, kernel = volumes()[0], torch.rand(3, 2, 4, dtype=torch.float64)
    kernel /= kernel.sum()
    np.testing.assert_allclose(
        tb.Blur(kernel, "periodic")(u)[0, 0], ndimage.convolve(u[0, 0], kernel, mode="wrap")
    )
    np.testing.assert_allclose(tb.Blur(kernel)(u)[0, 0], signal.convolve(u[0, 0], kernel, "valid"))
    with pytest.raises(tb.InputError, match="3-D kernel is for volumes"):
        tb.Deconvolution(kernel)(u[0])


BOX = torch.ones(3, 3, 3) / 27
KNOWN = torch.rand(6, 8, 10, generator=torch.Generator().manual_seed(0)) < 0.7
CASES = {
    "tv": (lambda w: tb.TV(w, 0.1, spacing=(2, 1, 1)), None, {}),
    "second order": (lambda w: tb.SecondOrderTV(w, 0.1, isotropic=True), None, {}),
    "blur": (lambda w: tb.TV(w, 0.1), tb.Blur(BOX, "periodic"), {}),
    "mask": (lambda w: tb.Tikhonov(w), tb.Mask(KNOWN), {}),
    "downsample": (lambda w: tb.TV(w, 0.1), tb.Downsample(2), {}),
    "fourier": (lambda w: tb.TV(w, 0.1), tb.FourierSampling(KNOWN | (torch.arange(10) == 0)), {}),
    "gauss-seidel": (lambda w: tb.TV(w, 0.2), None, {"method": tb.Automatic("gauss-seidel")}),
    "fifb": (lambda w: tb.TV(w, 0.5), None, {"method": tb.FIFB(0.2, 0.2, 3e-3)}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_reaches_the_minimum_of_the_true_loss(name):
    (regularizer, operator, options), b = CASES[name], volumes()[1]
    z = b if operator is None else operator(b)
    z, model = z + 0.15 * torch.randn_like(z), tb.VariationalModel(regularizer(0.03), operator)
    assert tb.fit(model, (z, b), **options).converged
    weights = (k * model.regularizer.weight.item() for k in (1, 0.93, 1.07))
    here, *others = (
        (tb.VariationalModel(regularizer(w), operator)(z, tolerance=1e-6) - b).norm() for w in weights
    )
    assert here < min(others)


@pytest.mark.parametrize(("isotropic", "most_steps"), [(True, 300), (False, 420)])
def test_a_fit_does_not_wait_long_for_a_wide_background_to_level_out(isotropic, most_steps):
    x = torch.linspace(-1, 1, 32) ** 2
    b = (x + x[:, None] + x[:, None, None] < 0.3).float()[None, None]
    z, model = b + 0.1 * torch.randn_like(b), tb.TVDenoising(isotropic=isotropic)
    result = tb.fit(model, (z, b), compile=False)
    assert result.converged and result.steps <= most_steps
    models = (tb.TVDenoising(k * model.weight.item(), isotropic=isotropic) for k in (1, 0.97, 1.03))
    here, *others = ((each(z) - b).norm() for each in models)
    assert here < min(others)


def test_a_filter_bank_takes_each_plane_as_an_image():
    z, model = volumes()[0].float(), tb.VariationalModel(tb.FilterBank(4, 3))
    torch.testing.assert_close(model(z)[0], model(z[0].transpose(0, 1)).transpose(0, 1), rtol=0, atol=1e-3)
