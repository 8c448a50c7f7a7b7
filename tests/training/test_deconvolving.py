"""Deconvolving light from the measurement alone."""

import json

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchbilevel as tb
from torchbilevel._noise.model import as_noise
from torchbilevel._training.restoration import Restoration, learn_restoration
from torchbilevel._training.restoration.camera import darkest, with_photon_line
from torchbilevel._training.restoration.deconvolving import narrowed
from torchbilevel._training.restoration.light import Levels, Light

GAIN, OFFSET, BACKGROUND = 3, 500, 4


def blur(image):
    return ndimage.gaussian_filter(image, 1.2, truncate=2.5, mode="constant")


BLUR = tb.Blur(torch.tensor(blur(np.pad([[[1.0]]], 3))).float())


def recorded(scene):
    counts = np.random.default_rng(0).poisson(blur(scene) + BACKGROUND)
    return counts, torch.tensor(OFFSET + GAIN * counts).float()[None, None]


def spots(shape, count):
    scene = np.zeros(shape)
    scene[tuple(np.random.default_rng(1).integers(2, np.subtract(shape, 2), (count, 3)).T)] = 8000
    return ndimage.gaussian_filter(scene, 0.8)


@pytest.fixture(scope="module")
def learned():
    return learn_restoration(recorded(spots((12, 36, 40), 12))[1], BLUR)


def gain_over_richardson_lucy(learned, scene):
    """In dB, over its best iterate. It is told the camera, the background and that all is dark outside."""
    counts, stack = recorded(scene)
    image, seen, errors = np.ones_like(scene), blur(np.ones_like(scene)), []
    while len(errors) < 2 or errors[-1] < errors[-2]:
        image = image * blur(counts / (blur(image) + BACKGROUND)) / seen
        errors.append(np.mean((image - scene) ** 2))
    restored = (learned(stack)[0, 0].numpy() - OFFSET) / GAIN - BACKGROUND
    return 10 * np.log10(min(errors) / np.mean((restored - scene) ** 2))


def test_gaussian_spots_get_second_order_and_grains_and_pass_richardson_lucy(learned):
    assert learned.description == "second-order roughness" and learned.levels.grain
    assert gain_over_richardson_lucy(learned, spots((12, 36, 40), 12)) > 0


@pytest.mark.parametrize(("mode", "boundaries"), [("constant", ["dark"] * 2), ("wrap", ["periodic"] * 2)])
def test_a_boundary_is_solved_as_scipy_blurs(mode, boundaries):
    scene = 100 * ndimage.gaussian_filter(np.random.default_rng(0).random((15, 18)), 1)
    kernel = np.random.default_rng(1).random((3, 5)) + np.pad([[9.0]], ((1, 1), (2, 2)))
    kernel /= kernel.sum()
    measured = torch.tensor(ndimage.convolve(scene, kernel, mode=mode))[None, None]
    model = tb.VariationalModel(tb.Tikhonov(1e-6, 2), tb.Blur(torch.tensor(kernel)))
    with torch.no_grad():
        light = Light(model, measured, 50.0, Levels([0.0], [0.1], boundaries))
        assert np.allclose(light.image(light.solve(light.first_root))[0, 0], scene, rtol=0.01)


@pytest.mark.parametrize(("mode", "boundaries"), [("wrap", ["periodic"] * 2), ("cut", [])])
def test_a_scene_is_closed_only_if_it_ends_at_the_frame(mode, boundaries):
    scene = ndimage.gaussian_filter(4000.0 * (np.random.default_rng(0).random((52, 52)) < 0.01), 1)
    blurred = (
        ndimage.gaussian_filter(scene[6:-6, 6:-6], 1.2, mode=mode)
        if mode == "wrap"
        else blur(scene)[6:-6, 6:-6]
    )
    counts = torch.tensor(np.random.default_rng(1).poisson(blurred + BACKGROUND)).float()
    psf = tb.Blur(torch.tensor(blur(np.pad([[1.0]], 3))).float())
    assert list(learn_restoration(counts[None, None, None], psf).levels.boundaries)[1:] == boundaries


def test_a_psf_that_is_too_wide_is_narrowed_and_the_image_still_gains():
    wide = torch.tensor(ndimage.gaussian_filter(np.pad([[[1.0]]], 4), 1.7, mode="constant")).float()
    counts, stack = recorded(scene := spots((10, 16, 16), 3))
    with pytest.warns(UserWarning, match="sharper than this PSF"):
        restored = tb.restore(stack, tb.Blur(wide / wide.sum()))[0, 0].numpy()
    before, after = (np.linalg.norm(x - BACKGROUND - scene) for x in (counts, (restored - OFFSET) / GAIN))
    assert after < 0.7 * before


@pytest.mark.parametrize("shape", [(1, 9, 9), (6, 7), (1, 1, 5, 8, 9)])
def test_a_narrowed_psf_keeps_its_light_and_its_centre(shape):
    centre = tuple(n // 2 for n in shape)
    point = np.zeros(shape)
    point[centre] = 1
    psf = ndimage.gaussian_filter(point, 1.2, mode="constant")
    narrow = narrowed(torch.tensor(psf), 0.7).numpy()
    assert narrow.min() >= 0 and narrow.sum() == pytest.approx(psf.sum())
    assert narrow[centre] == narrow.max() > 1.5 * psf.max()
    assert np.allclose(narrowed(torch.tensor(point), 0.7), point)


def test_solid_bodies_get_first_order_and_pass_richardson_lucy():
    scene = np.zeros((14, 36, 36))
    scene[4:10, 6:18, 6:30], scene[3:9, 22:31, 10:24] = 600, 300
    learned = learn_restoration(recorded(scene)[1], BLUR)
    assert learned.description == "first-order TV" and gain_over_richardson_lucy(learned, scene) > 2


def test_the_camera_is_found_where_all_flat_patches_are_background():
    stack = recorded(spots((24, 64, 64), 60))[1]
    noise = with_photon_line(as_noise(1.0), stack)
    photons = torch.tensor([4.0, 100.0])
    assert torch.allclose(noise.std(OFFSET + GAIN * photons), GAIN * photons.sqrt(), rtol=0.05)
    assert float(darkest(stack)) == pytest.approx(OFFSET + GAIN * BACKGROUND, abs=0.3)
    level = with_photon_line(noise, 10 * torch.randn(stack.shape) + torch.linspace(0, 900, 64))
    assert level.curves[0].gain == 0 and float(level.std(photons)[0]) == pytest.approx(10, rel=0.03)


def test_the_solution_is_that_of_the_poisson_model_with_a_nonnegative_image():
    torch.manual_seed(0)
    periodic, scene = tb.Blur(torch.ones(3, 3).double() / 9, "periodic"), torch.zeros(1, 1, 16, 16).double()
    scene[..., 4:11, 5:12] = 60
    counts = torch.poisson(periodic(scene) + BACKGROUND)
    model = tb.VariationalModel(
        tb.TV(0.05, 3.0, isotropic=True), periodic, tb.Poisson(BACKGROUND), True
    ).double()
    # In single photons, the variance is (background + m) / (background + 1).
    scaled = tb.VariationalModel(tb.TV(0.05 * (BACKGROUND + 1), 3.0, isotropic=True), periodic)
    with torch.no_grad():
        light = Light(scaled, counts, 1.0, Levels([BACKGROUND], [BACKGROUND / (BACKGROUND + 1)]))
        expected = model(counts, tolerance=1e-5) + BACKGROUND
        assert (light.image(light.solve(light.first_root)) - expected).norm() < 0.01 * expected.norm()


def test_a_stored_deconvolution_serves_a_darker_stack(learned, tmp_path):
    tb.save(learned.model, tmp_path / "model")
    settings = json.loads(json.dumps(learned.settings()))
    again = Restoration.from_settings(tb.load(tmp_path / "model"), settings)
    dark = torch.full((1, 1, 8, 12, 12), OFFSET + 1.0)
    assert torch.allclose(again(dark), dark)
    with pytest.raises(tb.InputError, match="channel"):
        again(dark.expand(1, 2, -1, -1, -1))
    with pytest.raises(tb.FileFormatError):
        Restoration.from_settings(learned.model, settings | {"levels": [[1.0], [0.0]]})


def test_a_constant_image_is_said_to_be_one_and_stays_as_it_is():
    with pytest.warns(UserWarning, match="constant"):
        restored = tb.restore(torch.full((20, 20), 7.0), tb.Blur(torch.ones(3, 3) / 9))
    assert torch.allclose(restored, torch.tensor(7.0))


def test_a_stiff_regulariser_is_solved_alike_from_a_cold_start_and_a_warm_one():
    torch.manual_seed(0)
    counts = torch.poisson(torch.linspace(10, 50, 32).expand(1, 1, 32, 32))
    model = tb.VariationalModel(tb.Tikhonov(0.1, 2), tb.Blur(torch.ones(5, 5) / 25))
    with torch.no_grad():
        light = Light(model, counts, 30.0, Levels([0.0], [0.01]))
        rough = light.solve(light.first_root)
        model.regularizer.weight.fill_(30)
        warm, cold = (light.image(light.solve(root)) for root in (rough, light.first_root))
    assert (warm - cold).norm() < 0.1 * (light.image(rough) - cold).norm()
