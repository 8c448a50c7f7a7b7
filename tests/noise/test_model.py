import json

import pytest
import torch

import torchbilevel as tb
from torchbilevel._noise.correlation import Correlation
from torchbilevel._noise.model import Noise, as_noise
from torchbilevel._noise.variance import VarianceCurve

# Photons of 2 units each above a dark level of 10.
PHOTONS = VarianceCurve((10.0, 110.0), (1e-9, 200.0), gain=2.0)
BENT = VarianceCurve((0.0, 1.0, 3.0, 4.0), (1.0, 4.0, 2.0, 1.5), highest=4.0)
COLOURED = Noise((PHOTONS, BENT), Correlation(((1.0, 0.0), (0.6, 0.8)), 2 * ((0.0, 0.5) + 7 * (0.0,),)))


def test_stabilising_a_line_is_the_generalised_anscombe_transform():
    counts = torch.arange(200, dtype=torch.float64)
    anscombe = 2 * (counts + 3 / 8).sqrt()
    torch.testing.assert_close(PHOTONS.stabilise(10 + 2 * counts), anscombe - anscombe[0])


@pytest.mark.parametrize("curve", [PHOTONS, BENT])
def test_the_transform_is_inverted_at_every_level(curve):
    levels = torch.linspace(-20, 300, 2000, dtype=torch.float64)
    torch.testing.assert_close(curve.invert(curve.stabilise(levels)), levels)


def test_the_transform_has_the_reciprocal_standard_deviation_as_its_slope():
    levels = torch.linspace(-1.05, 5.05, 50, dtype=torch.float64)
    slope = (BENT.stabilise(levels + 1e-6) - BENT.stabilise(levels - 1e-6)) / 2e-6
    torch.testing.assert_close(slope, BENT(levels).rsqrt())


@pytest.mark.parametrize("photons", [0.1, 0.5, 2.0, 30.0])
def test_unstabilising_is_unbiased_at_any_count(photons):
    noise = Noise((PHOTONS,))
    stabilised = noise.stabilise(10 + 2 * torch.poisson(torch.full((200_000,), photons)))
    signal = noise.unstabilise(stabilised.mean())
    assert float(signal - 10) / 2 == pytest.approx(photons, rel=0.02)
    assert float(noise.stabilised_std(signal)) == pytest.approx(float(stabilised.std()), abs=0.02)


def test_drawn_noise_has_the_stated_covariance_and_spares_clipped_pixels():
    image = torch.tensor([60.0, 1.0]).reshape(1, 2, 1, 1, 1).repeat(1, 1, 4, 128, 128)
    unit = (COLOURED.draw(image) / COLOURED.std(image))[0]
    shifted = unit.flatten(1) @ unit.roll(1, -1).flatten(1).T / unit[0].numel()
    torch.testing.assert_close(shifted.double(), COLOURED.correlation.covariance(0, 1), atol=0.02, rtol=0)
    assert not COLOURED.draw(5 * image)[:, 1].any()


def test_a_model_survives_json():
    assert Noise.from_json(COLOURED.to_json()) == COLOURED


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "format"),
        ({"curves": []}, "no channels"),
        ({"curves": [{"levels": [0]}]}, "lacks 'variances'"),
        ({"curves": [{"levels": [0], "variances": [-1]}]}, "positive"),
        ({"correlation": {"mixing": [[1]], "cepstra": [[0]]}}, "2 channels"),
    ],
)
def test_a_damaged_model_is_refused(change, cause):
    with pytest.raises(tb.FileFormatError, match=cause):
        Noise.from_json(json.dumps(json.loads(COLOURED.to_json()) | change))


def test_a_model_prints_its_gain_and_dark_level():
    assert str(Noise((PHOTONS,))) == "variance 2 × (signal - 10); uncorrelated"


def test_a_model_refuses_images_with_other_channels():
    with pytest.raises(tb.InputError, match="2 channels"):
        COLOURED.std(torch.rand(3, 8, 8))


@pytest.mark.parametrize("noise", [0, -0.1, float("nan"), "loud", torch.rand(3)])
def test_noise_must_be_a_model_or_a_positive_number(noise):
    with pytest.raises(tb.InputError, match="noise must be"):
        as_noise(noise)
