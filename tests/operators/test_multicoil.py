import numpy as np
import pytest
import torch
from oracles import photo

import torchbilevel as tb


def maps(*shape):
    return torch.randn(shape, dtype=torch.complex128)


@pytest.mark.parametrize("size", [(6, 8), (5, 7), (3, 4, 6)])
def test_k_space_is_centred_and_orthonormal(size):
    coils, mask, image, axes = maps(3, *size), torch.rand(size) > 0.4, maps(2, 1, *size), range(-len(size), 0)
    spectrum = np.fft.fftn(np.fft.ifftshift(coils * image, tuple(axes)), axes=axes, norm="ortho")
    expected = mask * torch.from_numpy(np.fft.fftshift(spectrum, tuple(axes)))
    torch.testing.assert_close(tb.MultiCoil(coils, mask)(image), expected)


def test_each_sample_is_solved_with_its_own_coils_and_mask_as_a_dense_solve_does():
    coils, masks, z = maps(2, 3, 6, 5), torch.rand(2, 6, 5) > 0.4, maps(2, 3, 6, 5)
    model = tb.VariationalModel(tb.Tikhonov(0.5, order=0), tb.MultiCoil(coils[0], torch.ones(6, 5)))
    found = model(z.masked_fill(~masks[:, None], torch.nan), given={"sensitivities": coils, "mask": masks})
    for i in range(2):
        matrix = tb.MultiCoil(coils[i], masks[i])(torch.eye(30).double().view(30, 1, 6, 5)).flatten(1).T
        expected = torch.linalg.solve(matrix.mH @ matrix + 0.5 * torch.eye(30), matrix.mH @ z[i].flatten())
        torch.testing.assert_close(found[i].flatten(), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("make", [tb.TV, tb.TGV, lambda: tb.FilterBank(4, 3)])
def test_every_kind_of_regulariser_improves_a_complex_image(make):
    clean = (photo(16, top=20) * torch.exp(1j * torch.linspace(0, 1, 16))).to(torch.complex64)[None]
    operator = tb.MultiCoil(maps(3, 16, 16) / 3**0.5, torch.arange(16) % 4 != 1)
    z, model = operator(clean), tb.VariationalModel(make(), operator)
    z = z + 0.1 * torch.randn_like(z)
    plain = tb.VariationalModel(tb.Tikhonov(1e-3, order=0), operator)(z, tolerance=1e-3)
    assert (model(z, tolerance=1e-3) - clean).norm() < 0.95 * (plain - clean).norm()


@pytest.mark.parametrize(
    ("z", "options", "cause"),
    [
        (torch.ones(1, 3, 6, 5), {}, "complex k-space"),
        (maps(1, 1, 6, 5), {}, "sensitivities"),
        (maps(1, 4, 6, 5), {}, "sensitivities"),
        (maps(1, 3, 8, 5), {}, "do not fit"),
        (maps(1, 3, 6, 5), {"nonnegative": True}, "real images"),
        (maps(1, 3, 6, 5), {"data_term": tb.Poisson()}, "complex"),
    ],
)
def test_bad_input_is_refused_by_name(z, options, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.VariationalModel(tb.TV(), tb.MultiCoil(maps(3, 6, 5), torch.ones(5)), **options)(z)


def test_pixels_that_no_coil_sees_are_zero():
    operator = tb.MultiCoil(maps(3, 6, 5) * (torch.arange(5) > 0), torch.ones(5))
    found = tb.VariationalModel(tb.TV(), operator)(operator(torch.ones(1, 6, 5)), tolerance=1e-3)
    assert not found[..., 0].any() and (found[..., 1:] - 1).abs().max() < 0.02


def test_a_mask_that_misses_the_data_gets_a_warning():
    mask = torch.arange(8) < 3
    with pytest.warns(UserWarning, match="centred"):
        tb.MultiCoil(maps(3, 6, 8), mask).check_measurement(maps(1, 3, 6, 8) * torch.fft.fftshift(mask))
