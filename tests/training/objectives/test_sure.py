import warnings

import pytest
import torch
from oracles import noisy_pair, photo
from torch import nn

import torchbilevel as tb


class Shrink(tb.InnerProblem):
    """Restores ``z / (1 + weight)``."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def energy(self, u, z):
        return ((u - z) ** 2 + self.weight * u**2).sum((1, 2, 3)) / 2


def error(model, noisy, clean):
    with torch.no_grad():
        return float((model(noisy, tolerance=1e-4) - clean).square().sum())


def test_shrinkage_finds_the_james_stein_factor():
    z, model = 1 + 0.5 * torch.randn(16, 16, dtype=torch.float64), Shrink()
    assert tb.fit(model, z, objective=tb.SURE(0.5), tolerance=1e-6).converged
    # The copies have the further variance 0.3²σ², so the minimum is at (‖z‖² - Nσ²) / (‖z‖² + 0.3²Nσ²).
    power = float(z.square().mean())
    assert 1 / (1 + model.weight.item()) == pytest.approx((power - 0.25) / (power + 0.09 * 0.25), rel=1e-5)


@pytest.mark.parametrize(("objective", "most_lost"), [(tb.SURE(0.1), 0.05), (None, 0.2)])
def test_tv_comes_close_to_the_clean_images_weight_and_knows_its_error(objective, most_lost):
    noisy, clean = (x.float() for x in noisy_pair(96))
    blind, supervised = tb.TVDenoising(), tb.TVDenoising()
    result = tb.fit(blind, noisy, objective=objective, tolerance=1e-2)
    tb.fit(supervised, (noisy, clean), tolerance=1e-2)
    found = error(blind, noisy, clean)
    assert result.converged and found < 10 ** (most_lost / 10) * error(supervised, noisy, clean)
    assert 2 * result.history[-1].loss == pytest.approx(found, rel=0.35)


def test_each_image_of_a_dataset_is_scored_with_its_own_noise():
    images = [1 + std * torch.randn(64, 64 + i, dtype=torch.float64) for i, std in enumerate((0.1, 0.7, 0.4))]
    model = Shrink()
    tb.fit(model, images, objective=tb.SURE())
    assert model.weight.item() == pytest.approx((0.01 + 0.49 + 0.16) / 3 * 1.07, rel=0.12)


def test_a_noise_model_can_be_given():
    z, model = torch.poisson(torch.linspace(1, 9, 96, dtype=torch.float64).expand(96, 96)), Shrink()
    tb.fit(model, z, objective=tb.SURE(tb.estimate_noise(z)))
    # The mean variance, 5, over the mean squared signal.
    assert model.weight.item() == pytest.approx(1.09 * 5 / (25 + 16 / 3), rel=0.12)


def test_filters_and_patches_learn_to_denoise():
    noisy, clean = (x.float() for x in noisy_pair(32))
    model = tb.VariationalModel(tb.FilterBank(4, 3))
    tb.fit(model, [noisy], objective=tb.SURE(0.1), patch_size=16, batch_size=4, max_steps=100)
    assert error(model, noisy, clean) < 0.5 * float((noisy - clean).square().sum())


def test_a_clean_image_gets_a_warning_and_comes_back_unharmed():
    clean, model = torch.zeros(32, 32), tb.TVDenoising()
    clean[8:24, 8:24] = 1
    with pytest.warns(UserWarning, match="no measurable noise.*Degraded"):
        warnings.filterwarnings("ignore", ".* ended at zero")
        assert tb.fit(model, [clean, clean.T, 1 - clean]).converged
    assert error(model, clean, clean) < 1e-6


@pytest.mark.parametrize(
    "model", [tb.Deconvolution(torch.ones(3, 3) / 9), tb.VariationalModel(tb.TV(), tb.Downsample(2))]
)
def test_an_operator_is_refused(model):
    with pytest.raises(tb.InputError, match="HeldOut"):
        tb.fit(model, photo(16).float(), objective=tb.SURE(0.1))
