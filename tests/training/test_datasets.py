import numpy as np
import pytest
import torch
from oracles import exact_denoise, noisy_pair, photo, true_loss
from scipy.optimize import minimize_scalar
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import torchbilevel as tb


@pytest.fixture(scope="module")
def unequal():
    torch.manual_seed(0)
    pairs = [noisy_pair(*[(12, 16), (16, 12)][i % 2], 0.03 * (i + 1), left=20 * i + 50) for i in range(7)]

    def loss(weight):
        return sum(((exact_denoise(z, weight, 0.02) - b.numpy()) ** 2).sum() for z, b in pairs)

    return [(z[None].float(), b[None].float()) for z, b in pairs], minimize_scalar(loss, bounds=(0.01, 0.3)).x


class Once(IterableDataset):
    def __init__(self, pairs):
        self.pairs = pairs

    def __iter__(self):
        return iter(self.pairs)


FORMS = {
    "sequence": lambda pairs: (pairs, {}),
    "with an index": lambda pairs: ([(z, b, i) for i, (z, b) in enumerate(pairs)], {}),
    "arrays": lambda pairs: ([(z[0].numpy(), b[0].numpy()) for z, b in pairs], {}),
    "iterable": lambda pairs: (DataLoader(Once(pairs)), {}),
    "shuffling loader": lambda pairs: (DataLoader(pairs, 3, shuffle=True), {}),
    "one at a time": lambda pairs: (pairs, {"batch_size": 1}),
    "reverse minibatches": lambda pairs: (pairs, {"batch_size": 4, "method": tb.Automatic(mode="reverse")}),
    "sampler": lambda pairs: (
        DataLoader([*pairs, (pairs[0][1],) * 2], 7, sampler=SubsetRandomSampler(range(7))),
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_weight_that_is_best_for_all_of_it(unequal, form):
    (data, options), model = FORMS[form](unequal[0]), tb.TVDenoising(smoothing=0.02)
    assert tb.fit(model, data, **options).converged
    assert model.weight.item() == pytest.approx(unequal[1], rel=5e-3)


def test_a_loader_of_grey_images_without_a_channel_keeps_them_apart():
    z, b = (torch.stack(x) for x in zip(noisy_pair(12), noisy_pair(12, left=150), strict=True))
    models = [tb.TVDenoising(smoothing=0.02, isotropic=True) for _ in range(2)]
    tb.fit(models[0], DataLoader(TensorDataset(z, b), 2))
    tb.fit(models[1], (z[:, None], b[:, None]))
    assert models[0].weight == models[1].weight


def test_validation_loss_is_that_of_the_solved_model(unequal):
    model, held_out = tb.TVDenoising(smoothing=0.02), noisy_pair(20, top=150)
    result = tb.fit(model, unequal[0], validation=held_out)
    assert result.history[-1].validation_loss == pytest.approx(true_loss(model, *held_out), rel=1e-3)


def test_a_bad_sample_is_named_by_its_index(unequal):
    with pytest.raises(tb.InputError, match=r"sample 7.*NaN"):
        tb.fit(tb.TVDenoising(), [*unequal[0], (torch.full((9, 9), torch.nan), torch.ones(9, 9))])


def test_a_mask_for_each_image_keeps_the_batch_whole():
    b = torch.stack([photo(16), photo(16, left=140)])[:, None].float()
    mask = torch.rand_like(b) < 0.7
    model = tb.VariationalModel(tb.TV(smoothing=0.2), tb.Mask(mask))
    z = mask * (b + 0.1 * torch.randn_like(b))
    before = true_loss(model, z, b)
    assert tb.fit(model, (z, b)).converged and true_loss(model, z, b) < 0.9 * before


def psnr(model, z, b):
    return -10 * np.log10(2 * true_loss(model, z, b) / b.numel())


@pytest.mark.parametrize("shift", [(0, 0), (2, -1)])
def test_a_free_kernel_learns_a_lopsided_blur_and_absorbs_a_shift(shift):
    kernel = torch.zeros(9, 9)
    kernel[4, 3:6], kernel[2:4, 5], kernel[5, 3] = 0.2, 0.15, 0.1
    kernel = kernel.roll(shift, (0, 1))

    def pairs(*tops):
        scenes = torch.stack([photo(72, top=top, left=90) for top in tops])[:, None].float()
        return tb.Blur(kernel)(scenes) + 0.01 * torch.randn(len(tops), 1, 64, 64), scenes[..., 4:-4, 4:-4]

    model, held_out = tb.Deconvolution(tb.FreeKernel(9)), pairs(100)
    assert tb.fit(model, pairs(30, 160)).converged
    assert np.corrcoef(model.kernel().detach().flatten(), kernel.flatten())[0, 1] > 0.95
    assert model.kernel.values.min() >= 0 and model.kernel.values.sum().item() == pytest.approx(1)
    assert (
        psnr(model, *held_out)
        > max(psnr(tb.Deconvolution(kernel, w), *held_out) for w in (5e-4, 1e-3, 2e-3)) - 0.3
    )


def test_a_tv_regularised_map_beats_one_weight_where_the_noise_varies():
    level = torch.where(torch.arange(32) < 16, 0.02, 0.2).expand(32, 32)

    def pairs(top):
        b = torch.stack([photo(32, top=top + t, left=left) for t in (0, 40) for left in (40, 90, 140, 190)])[
            :, None
        ].float()
        return b + level * torch.randn_like(b), b

    training, held_out = pairs(30), pairs(120)
    single, mapped = tb.TVDenoising(smoothing=0.01), tb.TVDenoising(torch.full((32, 32), 0.01), 0.01)
    tb.fit(single, training)
    assert tb.fit(mapped, training, penalties={"weight": tb.TVPenalty(0.1)}).converged
    assert psnr(mapped, *held_out) > psnr(single, *held_out) + 0.5 and mapped.weight.min() >= 0


def test_the_primal_dual_outer_step_solves_a_tv_regularised_outer_problem():
    class Copy(tb.InnerProblem):
        """Its solution is its parameter, so learning it under a TV penalty is TV denoising of the clean image."""

        def __init__(self):
            super().__init__()
            self.image = torch.nn.Parameter(torch.full((12, 12), 0.5, dtype=torch.float64))

        def energy(self, u, z):
            return 0.5 * (u - self.image).square().sum((1, 2, 3))

    model, (z, _) = Copy(), noisy_pair(12)
    assert tb.fit(model, (z, z), penalties={"image": tb.TVPenalty(0.05)}, tolerance=1e-4).converged
    torch.testing.assert_close(
        model.image, tb.TVDenoising(0.05, 0, isotropic=True)(z, tolerance=1e-6), atol=2e-3, rtol=0
    )


def test_a_sampling_weight_is_learned_from_complex_data():
    b = torch.stack([photo(16, left=left) for left in (60, 100, 140)])[:, None].float()
    z = torch.fft.fft2(b, norm="ortho") + 0.03 * torch.randn(3, 1, 16, 16, dtype=torch.complex64)
    model = tb.VariationalModel(
        tb.TV(0.01, 0.05).requires_grad_(False), tb.FourierSampling(torch.ones(16, 1))
    )
    assert tb.fit(model, (z, b), penalties={"operator.weight": tb.NonNegativeL1(0.1)}).converged
    weight = model.operator.weight.detach().flatten()
    assert weight[0] > 0.1 and weight[8] == 0
