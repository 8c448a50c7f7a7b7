import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from training.test_devices import OnlyMeta, loop_on_meta

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._core.derivatives import differentiate
from torchbilevel._linear.power import power_iteration
from torchbilevel._models.experts.field import FieldOfExperts


def photograph(channels, side=64):
    """The motorcycle, which neither regulariser was trained on."""
    path = data.Samples().paths[0].with_name("motorcycle_left.png")
    image = tb.read_image(path)[:, 200 : 200 + side, 330 : 330 + side]
    return image if channels == 3 else image.mean(0, keepdim=True)


def decibels(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


@pytest.mark.parametrize(("channels", "noise"), [(1, 5 / 255), (1, 50 / 255), (3, 25 / 255)])
@torch.no_grad()
def test_it_beats_scikit_images_tv_at_its_best_weight(channels, noise):
    clean = photograph(channels)
    noisy = clean + noise * torch.randn_like(clean)
    tv = (denoise_tv_chambolle(noisy.numpy(), noise * 0.1 * 1.3**k, channel_axis=0) for k in range(12))
    restored = tb.VariationalModel(tb.pretrained(noise, channels))(noisy, tolerance=1e-3)
    assert decibels(restored, clean) > 0.3 + max(decibels(torch.tensor(x), clean) for x in tv)


@pytest.mark.parametrize("channels", [1, 3])
def test_no_photograph_is_stiffer_than_the_stated_curvature(channels):
    clean, prior = photograph(channels, 16), tb.pretrained(0.1, channels).requires_grad_(False)
    noisy = clean + 0.1 * torch.randn_like(clean)
    restored = tb.VariationalModel(prior)(noisy, tolerance=1e-3)
    u = torch.stack(
        [clean, noisy, restored, 10 * restored, (restored > restored.mean()).float()]
    ).requires_grad_()
    gradient = prior.energy_gradient(u, u)
    top = power_iteration(lambda v: differentiate(gradient, u, v), torch.randn_like(u), 20)[0]
    assert 0.4 < top.max() / prior.curvature_bound() <= 1


@pytest.mark.parametrize("scale", [2.0**-20, 4096.0])
@torch.inference_mode()
def test_the_scale_of_the_data_does_not_matter(scale):
    noisy = photograph(1, 16) + 0.1 * torch.randn(16, 16)
    plain, scaled = (
        tb.VariationalModel(tb.pretrained(0.1 * s))(s * noisy, tolerance=1e-3) for s in (1, scale)
    )
    torch.testing.assert_close(scaled / scale, plain)


def test_only_the_weight_is_trainable_and_a_saved_model_keeps_that_and_the_noise(tmp_path):
    model, u = tb.VariationalModel(tb.pretrained(torch.tensor(0.2), 3)), torch.rand(1, 3, 6, 6)
    tb.save(model, tmp_path / "model")
    loaded = tb.load(tmp_path / "model")
    assert [name for name, p in loaded.named_parameters() if p.requires_grad] == ["regularizer.weight"]
    assert loaded.energy(u, u) == model.energy(u, u) != tb.pretrained(0.1, 3).energy(u, u)


def test_the_restorations_derivative_in_the_weight_matches_finite_differences():
    clean = photograph(1, 10).double()
    noisy, prior = clean + 0.1 * torch.randn_like(clean), tb.pretrained(0.1).double()

    def loss(weight):
        prior.weight.data.fill_(weight)
        return (tb.VariationalModel(prior)(noisy) - clean).square().sum()

    with torch.no_grad():
        slope = (loss(0.5001) - loss(0.4999)) / 2e-4
    torch.testing.assert_close(torch.autograd.grad(loss(0.5), prior.weight)[0], slope, rtol=1e-4, atol=0)


@torch.no_grad()
def test_training_stays_on_the_device_and_reads_nothing_back():
    clean = photograph(3, 7)[None]
    model = tb.VariationalModel(FieldOfExperts(0.1, 3, fine=2, coarse=1, size=4))
    loop = loop_on_meta(model, (clean + 0.1 * torch.randn_like(clean), clean), {})
    with OnlyMeta():
        loop.advance(0.0)
    assert loop.outer.alpha.is_meta


@pytest.mark.parametrize("noise", [0, -1, float("nan"), float("inf"), None, "0.1", torch.ones(2), 1e-30])
def test_a_noise_that_is_no_standard_deviation_is_refused(noise):
    with pytest.raises(tb.InputError, match="noise must be one standard deviation"):
        tb.pretrained(noise)


def test_other_channels_are_refused():
    with pytest.raises(tb.InputError, match="channels must be 1"):
        tb.pretrained(channels=2)
    with pytest.raises(tb.InputError, match="but these have 3"):
        tb.VariationalModel(tb.pretrained())(torch.rand(3, 8, 8))
