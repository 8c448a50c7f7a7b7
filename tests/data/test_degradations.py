import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from torch.utils.data import DataLoader

from torchbilevel._core.errors import InputError
from torchbilevel.data import Degraded, GaussianNoise, ImpulseNoise, KernelBlur, PoissonNoise

FLAT = torch.full((3, 1, 200, 200), 0.25)


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        (GaussianNoise(0.3), 0.25, 0.09),
        (PoissonNoise(20), 0.25, 0.25 / 20),
        (ImpulseNoise(0.2), 0.3, 0.8 / 16 + 0.1 - 0.09),
    ],
)
def test_noise_has_its_stated_moments(noise, mean, variance):
    measured, clean = Degraded(FLAT, noise)[0]
    assert (clean == 0.25).all()
    assert float(measured.mean()) == pytest.approx(mean, abs=4 * variance**0.5 / 200)
    assert float(measured.var()) == pytest.approx(variance, rel=0.05)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*multi-threaded")
def test_a_sample_is_the_same_in_every_epoch_and_worker():
    pairs = Degraded(FLAT[..., :8, :8], PoissonNoise(20), GaussianNoise(0.1), ImpulseNoise(0.1), seed=3)
    state = torch.get_rng_state()
    backwards = [pairs[index][0] for index in (-1, -2, -3)]
    assert torch.equal(torch.get_rng_state(), state)
    for workers in (0, 2):
        epoch = torch.cat([measured for measured, _ in DataLoader(pairs, num_workers=workers)])
        assert torch.equal(epoch, torch.stack(backwards[::-1]))


def test_samples_and_seeds_have_independent_noise():
    draws = [
        measured.flatten()
        for seed in (-1, 0, 1)
        for measured, _ in Degraded(FLAT, GaussianNoise(1), seed=seed)
    ]
    assert (torch.corrcoef(torch.stack(draws)) - torch.eye(9)).abs().max() < 0.025


def test_degradations_apply_in_order_and_spare_the_clean_image():
    pairs = Degraded([torch.ones(1, 2, 2)], lambda x, _: x.add_(1), lambda x, _: 3 * x)
    assert [float(image.mean()) for image in pairs[0]] == [6, 1]
    assert pairs.names == ["0"]


@pytest.mark.parametrize("size", [(3, 5), (4, 2)])
@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "mirror"), ("periodic", "wrap")])
def test_blur_is_true_convolution_about_the_kernels_centre(size, boundary, mode):
    image, kernel = torch.rand(1, 9, 12, dtype=torch.float64), torch.rand(size, dtype=torch.float64)
    blurred = KernelBlur(kernel, boundary=boundary)(image)
    np.testing.assert_allclose(blurred[0], ndimage.convolve(image[0], kernel, mode=mode), atol=1e-12)
    full = signal.convolve2d(image[0], kernel)
    assert blurred[0, 4, 5] == pytest.approx(full[4 + size[0] // 2, 5 + size[1] // 2])


@pytest.mark.parametrize("degrees", [1, -20])
def test_rotated_blur_turns_clockwise_blurs_and_turns_back(degrees):
    def clockwise(array, angle):
        return ndimage.rotate(array, -angle, reshape=False, order=1, mode="reflect")

    image, kernel = torch.rand(20, 31, dtype=torch.float64), torch.rand(5, 5, dtype=torch.float64)
    expected = clockwise(ndimage.convolve(clockwise(image.numpy(), degrees), kernel, mode="mirror"), -degrees)
    np.testing.assert_allclose(KernelBlur(kernel, rotation=degrees)(image), expected, atol=1e-10)


def test_a_noise_level_out_of_255_needs_images_on_that_scale():
    with pytest.raises(InputError, match=r"25 out of 255, use 0\.098"):
        Degraded(FLAT, GaussianNoise(25))
    assert float(Degraded(255 * FLAT, GaussianNoise(25))[0][0].std()) == pytest.approx(25, rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianNoise(-0.1), "noise level"),
        (lambda: GaussianNoise(float("nan")), "noise level"),
        (lambda: PoissonNoise(0), "photon"),
        (lambda: ImpulseNoise(10), "fraction"),
        (lambda: KernelBlur(torch.ones(3)), "2-D"),
        (lambda: KernelBlur(torch.ones(3, 3), boundary="zero"), "boundary"),
        (lambda: Degraded(FLAT, KernelBlur(torch.ones(201, 3))), "larger than the image"),
        (lambda: Degraded(255 * FLAT, ImpulseNoise(0.1)), "rescale"),
        (lambda: Degraded(FLAT.byte(), GaussianNoise(0.1)), "uint8"),
        (lambda: Degraded([], GaussianNoise(0.1)), "empty"),
        (lambda: Degraded(FLAT, 0.1), "degradations"),
    ],
)
def test_bad_arguments_are_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()
