import numpy as np
import pytest
import scipy.ndimage
import torch
from oracles import camera_noise

import torchbilevel as tb
from torchbilevel._noise.masked import noise_of_known
from torchbilevel._noise.model import Noise


def scene(side=192):
    """Shading from 0.1 to 0.9, a disc, and a corner of fine texture."""
    y, x = torch.meshgrid(*2 * [torch.linspace(0, 1, side)], indexing="ij")
    image = 0.1 + 0.6 * x + 0.2 * ((x - 0.6) ** 2 + (y - 0.6) ** 2 < 0.05)
    return image + 0.05 * torch.randn(side, side) * ((x > 0.5) & (y < 0.3))


def std_at(noise, *levels):
    return noise.std(torch.tensor(levels)).tolist()


def lag(noise, down, across):
    return float((noise * noise.roll((down, across), (-2, -1))).mean() / noise.square().mean())


@pytest.mark.parametrize("std", [0.02, 0.2])
def test_white_noise_is_found_beside_texture_and_edges(std):
    noise = tb.estimate_noise(scene() + std * torch.randn(192, 192))
    assert std_at(noise, 0.1, 0.9) == pytest.approx([std, std], rel=0.06)
    assert str(noise).startswith("standard deviation") and str(noise).endswith("uncorrelated")


def test_faint_noise_is_found_on_textured_photographs(shared):
    for path in sorted((shared / "data/kodak").glob("*.png"))[:8]:
        clean = tb.read_image(path).mean(0)[128:384, 128:384]
        noise = tb.estimate_noise(clean + 0.02 * torch.randn_like(clean))
        assert float(noise.std(clean).mean()) == pytest.approx(0.02, rel=0.2), path.name


@pytest.mark.parametrize("scale", [1e-6, 1, 65535])
def test_gain_and_dark_offset_are_found_on_any_scale(scale):
    photons = 100 * (scene() - 0.08)
    noise = tb.estimate_noise(scale * (500 + 3 * torch.poisson(photons.clamp(min=0))))
    expected = [scale * 3 * count**0.5 for count in (5, 20, 70)]
    assert std_at(noise, *(scale * (500 + 3.0 * n) for n in (5, 20, 70))) == pytest.approx(expected, rel=0.06)


def test_pixels_without_a_photon_do_not_count_as_clipped():
    noise = tb.estimate_noise(torch.poisson(4 * scene().clamp(min=0) ** 2))
    assert "clipped" not in str(noise)
    assert std_at(noise, 0.25, 2.0) == pytest.approx([0.5, 2**0.5], rel=0.08)


def test_clipped_pixels_are_reported_and_left_out():
    noise = tb.estimate_noise((2 * scene() - 0.4 + 0.1 * torch.randn(192, 192)).clamp(0, 1))
    assert "clipped at 0 and 1" in str(noise)
    assert std_at(noise, 0.2, 0.5, 0.8) == pytest.approx([0.1] * 3, rel=0.07)


def test_a_variance_that_rises_and_falls_is_followed():
    clean = scene(256)
    std = 0.02 + 0.06 * torch.sin(torch.pi * clean.clamp(0, 1)) ** 2
    noise = tb.estimate_noise(clean + std * torch.randn_like(clean))
    assert float((noise.std(clean) / std - 1).abs().mean()) < 0.08


def test_a_masked_background_does_not_hide_the_noise():
    measured = scene() + 0.05 * torch.randn(192, 192)
    measured[:, :101] = 0
    assert std_at(tb.estimate_noise(measured), 0.6) == pytest.approx([0.05], rel=0.07)


@pytest.mark.parametrize("blur", [(0.7, 0.7), (0, 0.6)])
def test_correlation_between_neighbours_is_found_and_drawn(blur):
    true = torch.from_numpy(scipy.ndimage.gaussian_filter(torch.randn(192, 192).numpy(), blur))
    clean, true = scene(), 0.1 * true / true.std()
    drawn = tb.estimate_noise(clean + true).draw(clean)
    assert float(drawn.std()) == pytest.approx(0.1, rel=0.08)
    for step in ((0, 1), (1, 0), (1, 1), (0, 2)):
        assert lag(drawn, *step) == pytest.approx(lag(true, *step), abs=0.07)


def test_correlation_between_colours_is_found_and_drawn():
    mixing = 0.05 * torch.tensor([[1.0, 0, 0], [0.8, 0.6, 0], [-1, 0, 1]])
    clean = scene(128).expand(3, -1, -1)
    noise = tb.estimate_noise(clean + torch.einsum("ck,kyx->cyx", mixing, torch.randn(3, 128, 128)))
    torch.testing.assert_close(noise.draw(clean).flatten(1).cov(), mixing @ mixing.T, atol=4e-4, rtol=0.1)
    assert "between channels" in str(noise)


def test_each_channel_of_a_volume_has_its_own_noise_or_none():
    std = torch.tensor([0.1, 0.0, 0.02]).reshape(3, 1, 1, 1)
    volume = 0.5 + std * torch.randn(2, 3, 6, 32, 32)
    noise = tb.estimate_noise(volume)
    torch.testing.assert_close(noise.std(volume), std.expand_as(volume), atol=1e-4, rtol=0.06)


def test_grey_stored_as_colour_has_the_same_noise_in_every_channel():
    measured = (scene(96) + 0.05 * torch.randn(96, 96)).expand(3, -1, -1)
    drawn = tb.estimate_noise(measured).draw(measured)
    assert float(drawn.std()) == pytest.approx(0.05, rel=0.1)
    assert float((drawn[0] - drawn[2]).std()) < 1e-3


def test_data_too_large_to_read_whole_is_sampled():
    measured = torch.linspace(0, 1, 700) + 0.03 * torch.randn(2, 1, 500, 700)
    assert std_at(tb.estimate_noise(measured.numpy()), 0.5) == pytest.approx([0.03], rel=0.03)


def clean_images():
    y, x = torch.meshgrid(*2 * [torch.linspace(-1, 1, 96)], indexing="ij")
    waves = 0.5 + 0.4 * torch.sin(5 * x) * torch.cos(3 * y)
    return [torch.zeros(32, 32), x, (x**2 + y**2 < 0.5).float(), waves, (255 * waves).round()]


@pytest.mark.parametrize("image", clean_images())
def test_a_clean_image_has_no_measurable_noise(image):
    noise = tb.estimate_noise(image)
    assert not noise.measurable and str(noise) == "no measurable noise"
    assert noise.stabilise(image).isfinite().all()


def test_faint_white_noise_in_a_deep_image_is_measurable():
    noise = tb.estimate_noise(torch.linspace(0, 60000, 128) + 20 * torch.randn(128, 128))
    assert noise.measurable and std_at(noise, 30000.0) == pytest.approx([20], rel=0.08)


def test_the_smallest_images_give_a_finite_estimate():
    for side in (8, 9, 12, 20):
        noise = tb.estimate_noise(torch.randn(side, side))
        assert 0.3 < std_at(noise, 0.0)[0] < 3
        assert Noise.from_json(noise.to_json()) == noise


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (torch.rand(4, 64), "at least 8"),
        (torch.full((16, 16), torch.nan), "NaN"),
        (torch.randn(16, 16, dtype=torch.complex64), "HeldOut"),
        (np.zeros((16, 16), np.uint8), "dtype"),
    ],
)
def test_unusable_images_are_refused_with_the_cause(image, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.estimate_noise(image)


def test_a_cameras_noise_is_measured_where_it_is_typical_and_not_where_it_is_quietest():
    noise = scipy.ndimage.gaussian_filter(torch.randn(192, 192) + torch.randn(3, 192, 192), (0, 0.8, 0.8))
    noise = torch.from_numpy(0.03 * noise / noise.std())
    noise[:, :30] /= 2
    image = 0.5 + noise
    assert float(tb.estimate_noise(image).std(image).mean()) == pytest.approx(0.03, rel=0.15)


def kodak_crop(shared, number):
    image = tb.read_image(shared / f"data/kodak/kodim{number:02}.png")
    return image[:, 128:384, 256:512]


@pytest.mark.parametrize("number", [5, 7, 13])
def test_texture_is_not_added_to_correlated_colour_noise(shared, number):
    noise = scipy.ndimage.gaussian_filter(torch.randn(256, 256) + torch.randn(3, 256, 256), (0, 0.8, 0.8))
    clean = kodak_crop(shared, number)
    found = tb.estimate_noise(clean + torch.from_numpy(0.015 * noise / noise.std()))
    # Up to √2 times the true level, shrinking still does more good than harm.
    assert 0.7 < float(found.std(clean).mean()) / 0.015 < 1.5


def test_a_clean_photograph_that_is_all_texture_has_no_measurable_noise(shared):
    assert not tb.estimate_noise(kodak_crop(shared, 13)).measurable


def test_correlated_noise_in_the_brightness_alone_is_believed_where_it_is_steady():
    noise = scipy.ndimage.gaussian_filter(
        torch.randn(128, 128) + 0.1 * torch.randn(3, 128, 128), (0, 0.7, 0.7)
    )
    clean = scene(128).expand(3, -1, -1)
    found = tb.estimate_noise(clean + torch.from_numpy(0.1 * noise / noise.std()))
    assert found.measurable and float(found.std(clean).mean()) == pytest.approx(0.1, rel=0.15)


def test_photon_noise_is_found_where_only_the_dark_ground_is_flat():
    points = 2000 * (torch.rand(192, 192) < 0.1) * (torch.arange(192) < 96)
    photons = torch.from_numpy(scipy.ndimage.gaussian_filter(points.float(), 1.5))
    noise = tb.estimate_noise(torch.poisson(photons) + 0.5 * torch.randn(192, 192))
    assert std_at(noise, 100.0, 400.0) == pytest.approx([10, 20], rel=0.12)


def test_texture_that_a_mask_has_scrambled_is_not_taken_for_noise(shared):
    clean = kodak_crop(shared, 1).mean(0)[32:224, 32:224]
    known = torch.rand(1, 1, 192, 192) < 0.5
    noise = noise_of_known(clean + 0.05 * torch.randn(known.shape), known)
    assert float(noise.std(clean).mean()) == pytest.approx(0.05, rel=0.15)


def test_little_of_a_coarse_texture_that_covers_a_photograph_is_taken_for_its_faint_noise():
    texture = torch.from_numpy(scipy.ndimage.gaussian_filter(torch.randn(192, 192), 1.2))
    clean = (0.5 + 0.025 * texture / texture.std()).expand(3, -1, -1).clone()
    clean[:, :, :30] += 0.4
    clean[:, :30] -= 0.4
    found = tb.estimate_noise(clean + camera_noise(192))
    added = float(found.std(clean).square().mean()) - 0.01**2
    assert abs(added) < 0.025**2 / 3


def test_noise_that_is_louder_in_one_part_of_a_photograph_is_measured_by_its_mean():
    noise = camera_noise(192)
    noise[:, :64] *= 2
    found = tb.estimate_noise(0.5 + noise)
    assert float(found.std(0.5 + noise).mean()) == pytest.approx(float(noise.std()), rel=0.1)
