import json
import math
import pickle

import pytest
import torch
from oracles import photo
from scipy import fft, ndimage

import torchbilevel as tb
from torchbilevel._training.restoration import Restoration, denoising, learn_restoration
from torchbilevel._training.restoration.blocks import choose_blocks, draw_blocks
from torchbilevel._training.restoration.reduction import Reduction
from torchbilevel._training.restoration.search import least_near
from torchbilevel._training.stream import WarmStream


def error(image, clean):
    return float((image - clean).double().square().mean())


@pytest.fixture(scope="module")
def photons():
    """Counts of 3 units each above a dark level of 1000, their mean, and what was learned from them."""
    torch.manual_seed(0)
    mean = 40 * photo(64).float()[None, None]
    measured = 1000 + 3 * torch.poisson(mean)
    return measured, 1000 + 3 * mean, learn_restoration(measured)


def test_photon_noise_is_removed_in_the_images_own_units_and_the_gain_is_known(photons):
    measured, clean, learned = photons
    restored = learned(measured)
    gain = 10 * torch.tensor(error(measured, clean) / error(restored, clean)).log10().item()
    assert gain > 5 and learned.gain == pytest.approx(gain, abs=1)
    # The algebraic inverse would be dark by a further quarter of a photon.
    assert float(restored.mean()) == pytest.approx(float(measured.mean()), abs=3 / 8)


def test_adapting_to_a_texture_lowers_the_true_error_of_another_piece_of_it(monkeypatch):
    monkeypatch.setattr(denoising, "_ADAPTING_STEPS", 8)
    monkeypatch.setattr(denoising, "_ADAPTING_PATCHES", 1)
    clean = 3 * torch.from_numpy(ndimage.gaussian_filter(torch.randn(2, 1, 128, 128), (0, 0, 3, 3)))
    seen, unseen = (clean + 0.3 * torch.randn_like(clean)).split(1)
    plain, adapted = (learn_restoration(seen, noise=0.3, adapt=adapt) for adapt in (False, True))
    assert adapted.description.startswith("adapted filters at")
    assert error(adapted(unseen), clean[1:]) < 0.96 * error(plain(unseen), clean[1:])


@pytest.mark.parametrize("shape", [(3, 9, 14), (1, 1, 2, 12, 8)], ids=["colour", "planes"])
def test_adapting_takes_any_layout_and_is_dropped_if_it_does_harm(monkeypatch, shape):
    monkeypatch.setattr(denoising, "_ADAPTING_STEPS", 1)
    monkeypatch.setattr(denoising, "_ADAPTING_PATCHES", 1)
    monkeypatch.setattr(WarmStream, "PULL", 100)
    measured = torch.arange(shape[-1]) % 8 // 4 + 0.1 * torch.randn(shape, dtype=torch.float64)
    learned = learn_restoration(measured, noise=0.1, adapt=True)
    assert learned.description == "pretrained filters" and learned.gain > 3


def test_a_smooth_image_is_denoised_on_a_coarser_grid_and_keeps_a_bead_that_learning_never_saw():
    clean = torch.from_numpy(ndimage.gaussian_filter(photo(96).float().numpy(), 4))[None, None]
    measured = clean + 0.1 * torch.randn_like(clean)
    learned = learn_restoration(measured, noise=0.1)
    full_size = tb.VariationalModel(tb.pretrained(0.1))(measured, tolerance=1e-3).detach()
    assert learned.reductions[0][0] <= 0.5 and error(learned(measured), clean) < error(full_size, clean)
    measured[..., 40, 40] += 5
    assert float((learned(measured) - clean)[..., 40, 40]) == pytest.approx(5, abs=0.5)


def test_a_reduction_keeps_scipys_lowest_cosines():
    x = torch.randn(2, 1, 9, 14, dtype=torch.float64)
    kept = fft.dctn(x.numpy(), axes=(2, 3), norm="ortho")[..., :5, :7]
    torch.testing.assert_close(Reduction(0.5).shown(x).numpy(), fft.idctn(kept, axes=(2, 3), norm="ortho"))


def test_a_restoration_survives_its_files_and_pickling(photons, tmp_path):
    measured, _, learned = photons
    tb.save(learned.model, tmp_path / "model")
    again = Restoration.from_settings(tb.load(tmp_path / "model"), json.loads(json.dumps(learned.settings())))
    tile = measured[..., :16, :16]
    assert torch.equal(pickle.loads(pickle.dumps(again))(tile), learned(tile))
    with pytest.raises(tb.InputError, match="channel"):
        learned(tile.expand(1, 2, -1, -1))


@pytest.mark.parametrize(
    "change",
    [{"version": 99}, {"unit": 0}, {"separating": [[0.0]]}, {"noise": None}, {"reductions": [[0, 1]]}],
)
def test_damaged_settings_are_refused(photons, change):
    with pytest.raises(tb.FileFormatError):
        Restoration.from_settings(photons[2].model, photons[2].settings() | change)


def test_colours_with_correlated_noise_are_restored_by_components(tmp_path):
    clean = photo(24) * torch.tensor([1.0, 0.8, 0.5]).view(3, 1, 1)
    noise = tb.estimate_noise(0.05 * (torch.randn(1, 96, 96) + 0.4 * torch.randn(3, 96, 96)))
    measured = clean + noise.draw(clean)
    learned = learn_restoration(measured, noise=noise)
    tb.save(learned.model, tmp_path / "model")
    restored = Restoration.from_settings(tb.load(tmp_path / "model"), learned.settings())(measured[None])
    assert restored.dtype == torch.float64 and error(restored, clean) < 0.6 * error(measured, clean)


def test_colours_are_restored_better_together_than_apart():
    clean = 0.2 + (photo(28) > 0.5).float() * torch.tensor([0.7, 0.6, 0.5]).view(3, 1, 1)
    measured = clean + 0.1 * torch.randn_like(clean)
    basis = torch.from_numpy(fft.dct(torch.eye(3).numpy(), norm="ortho"))
    apart = [tb.restore(x, noise=0.1) for x in torch.einsum("ck,cyx->kyx", basis, measured)]
    apart = torch.einsum("ck,kyx->cyx", basis, torch.stack(apart))
    assert error(tb.restore(measured, noise=0.1), clean) < error(apart, clean)


def volume():
    z, y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (8, 20, 20)), indexing="ij")
    return (-2 * (x**2 + y**2 + z**2)).exp()[None, None]


def test_a_smooth_volume_gets_second_order_tv_and_strength_scales_its_weight():
    measured = volume() + 0.1 * torch.randn(volume().shape)
    usual, weak = (learn_restoration(measured, noise=0.1, strength=s, spacing=(2, 1, 1)) for s in (1, 0.1))
    assert usual.description == "second-order TV" and weak.weight == pytest.approx(usual.weight / 10)
    assert error(usual(measured), volume()) < 0.1 * 0.01 and weak.error_after > 2 * usual.error_after


def test_a_blurred_image_is_deconvolved_on_any_scale():
    blur, clean = tb.Blur(torch.ones(5, 5) / 25), 4000 * photo(52).float()
    measured = blur(clean) + 30 * torch.randn(48, 48)
    assert error(tb.restore(measured, blur), clean[2:-2, 2:-2]) < 0.5 * error(measured, clean[2:-2, 2:-2])


def test_a_clean_image_gets_a_warning_and_comes_back_as_it_is():
    clean = torch.linspace(0, 1, 32).round().expand(32, 32)
    with pytest.warns(UserWarning, match="no measurable noise"):
        assert torch.equal(tb.restore(clean), clean)


@pytest.mark.parametrize(("best", "found"), [(0.3, 0.3), (1.1, 1.1), (5, 5), (1e3, math.exp(2.4))])
def test_the_search_finds_the_vertex_of_a_parabola_within_its_reach(best, found):
    def parabola(x):
        return 2 + math.log(x / best) ** 2

    assert least_near(parabola, 1.0) == pytest.approx(found)


def test_blocks_and_their_shares_give_the_mean_of_the_whole():
    image = torch.linspace(0.1, 1, 320).expand(2, 1, 320, 320) ** 4
    blocks, shares = choose_blocks(image, (32, 32), 6 * 32**2, lambda x: x, seed=0)
    assert len(blocks) <= 6 and blocks.mean() > 2 * image.mean()
    assert float(shares @ blocks.mean((1, 2, 3))) == pytest.approx(float(image.mean()), rel=1e-3)


def test_blocks_are_drawn_as_often_as_they_are_important():
    image = torch.tensor([1.0, 3.0]).view(2, 1, 1, 1).expand(2, 1, 8, 12)
    blocks = draw_blocks(image, (16, 4), 1000, lambda x: x, seed=0)
    assert blocks.shape == (1000, 1, 8, 4)
    assert float((blocks == 3).float().mean()) == pytest.approx(0.75, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"strength": 0}, "strength"),
        ({"noise": -1}, "noise"),
        ({"operator": tb.Blur(tb.FreeKernel(3))}, "cannot be learned"),
        ({"measured": torch.randn(16, 16, dtype=torch.complex64)}, "operator"),
        ({"measured": torch.full((16, 16), torch.nan)}, "NaN"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.restore(**{"measured": torch.rand(16, 16)} | arguments)
