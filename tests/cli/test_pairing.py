import pytest
import torch

from torchbilevel import data
from torchbilevel._cli import pairing
from torchbilevel._linear.blur_regression import kernel_size


@pytest.fixture(scope="module")
def scene():
    return data.Samples("test", grey=True)[0][:, 100:228, 200:328]


def shot(image, std=0.01):
    return image + std * torch.randn_like(image)


@pytest.mark.parametrize("width", [1, 9, 23])
def test_the_kernel_size_holds_a_streak_with_little_to_spare(scene, width):
    measured = shot(data.KernelBlur(torch.eye(width) / width)(scene))
    assert width <= kernel_size(0.5 * measured + 0.2, scene) <= width + 8


def test_the_gain_between_two_noisy_shots_is_not_flattened_by_their_noise(scene):
    found = pairing.match(shot(0.25 * scene + 0.1, 0.05), shot(scene, 0.2))
    assert found == pytest.approx((0.25, 0.1), abs=0.01)
    assert pairing.match(shot(scene, 0.2), shot(scene, 0.2)) is None
    assert pairing.match(shot(scene), torch.zeros_like(scene)) is None


def test_blur_is_not_mistaken_for_a_lower_gain(scene):
    measured = shot(data.KernelBlur(torch.ones(15, 15) / 225)(scene))
    assert pairing.match_blurred(measured, scene, 17) is None
    assert pairing.match_blurred(0.6 * measured + 0.1, scene, 17) == pytest.approx((0.6, 0.1), abs=0.01)
