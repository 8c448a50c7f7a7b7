import numpy as np
import pytest
import torch
from skimage import data, transform

import torchbilevel as tb
from torchbilevel._core.fourier import fourier_multiply


def phantom(size):
    image = transform.resize(data.shepp_logan_phantom(), (size - 4, size - 4))
    return torch.from_numpy(np.pad(image, 2))


def error(found, expected):
    return float(np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected))


@pytest.mark.parametrize("size", [63, 64])
def test_projection_and_filtered_back_projection_are_scikit_images(size):
    image, angles = phantom(size), np.arange(-90, 270, 3.75)
    radon, theirs = tb.Radon(angles, size), transform.radon(image.numpy(), angles)
    assert error(radon(image), theirs.T) < 0.01
    assert error(radon.filtered_back_projection(theirs.T), transform.iradon(theirs, angles)) < 0.05


def test_a_gaussian_projects_to_its_closed_form_around_a_fractional_centre():
    grid, angles = torch.arange(48.0).double(), 360 * torch.rand(20).double()
    image = (-((grid - 27) ** 2 + (grid[:, None] - 19) ** 2) / 32).exp()
    middle = 21.3 + 3 * angles.deg2rad().cos() + 5 * angles.deg2rad().sin()
    expected = (32 * torch.pi) ** 0.5 * (-((grid - middle[:, None]) ** 2) / 32).exp()
    sinogram = tb.Radon(angles, 48, 21.3)(image)
    assert error(sinogram, expected) < 0.01 and sinogram.min() >= 0
    torch.testing.assert_close(sinogram.sum(1), image.sum().expand(20), rtol=1e-3, atol=0)


def test_crowded_angles_do_not_count_for_more_in_the_back_projection():
    image, even = phantom(32), torch.arange(0, 180, 3.0)
    errors = [
        error((radon := tb.Radon(angles, 32)).filtered_back_projection(radon(image)), image)
        for angles in (even, torch.cat([even, torch.linspace(10, 40, 60)]))
    ]
    assert errors[1] < 1.05 * errors[0]


def test_it_is_differentiable_twice():
    radon, image = tb.Radon([10.0, 70.0, 135.0], 4), torch.rand(4, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(radon, image)
    assert torch.autograd.gradgradcheck(lambda x: radon(x).square(), image)


def test_a_volume_is_projected_slice_by_slice():
    radon, volume = tb.Radon([10.0, 70.0, 135.0], 6), torch.rand(2, 2, 3, 6, 6)
    torch.testing.assert_close(radon(volume), torch.stack([radon(x) for x in volume.unbind(2)], 2))


@pytest.mark.parametrize(
    "angles", [torch.arange(0, 180, 6.0), torch.arange(0, 360, 2.0), torch.arange(15, 75, 2.0), [45.0]]
)
def test_the_preconditioner_bounds_the_operator_closely(angles):
    linear, v = tb.Radon(angles, 64).bind(torch.zeros(1, 1, len(angles), 64)), torch.randn(1, 1, 64, 64)
    root = linear.bound(linear.grid, v).rsqrt()
    for _ in range(20):
        image = fourier_multiply(v / v.norm(), root, linear.grid)
        v = fourier_multiply(linear.adjoint(linear(image)), root, linear.grid)
    assert 0.6 < v.norm() < 0.95


def test_each_sample_may_bring_its_angles_and_centre():
    angles, centres = 180 * torch.rand(2, 8), torch.tensor([7.5, 9.0])
    radons = [tb.Radon(a, 16, c) for a, c in zip(angles, centres, strict=True)]
    z = torch.stack([radon(phantom(16).float()[None]) for radon in radons])
    apart = [tb.VariationalModel(tb.Tikhonov(1.0), radon)(x) for radon, x in zip(radons, z, strict=True)]
    model = tb.VariationalModel(tb.Tikhonov(1.0), tb.Radon(torch.arange(0, 180, 10), 16))
    together = model(z, given={"angles": angles, "centre": centres})
    torch.testing.assert_close(together, torch.stack(apart), rtol=0, atol=1e-3)


def test_a_fit_finds_a_weight_that_beats_its_neighbours_and_back_projection():
    clean, radon = phantom(32).float(), tb.Radon(torch.arange(0, 180, 15), 32)
    z, model = radon(clean) + 0.1 * torch.randn(12, 32), tb.VariationalModel(tb.TV(), radon)
    assert tb.fit(model, (z, clean), tolerance=1e-2).converged
    errors = [
        error(
            tb.VariationalModel(tb.TV(k * model.regularizer.weight.item()), radon)(
                z, tolerance=1e-4
            ).detach(),
            clean,
        )
        for k in (1, 0.7, 1.4)
    ]
    assert errors[0] < min(*errors[1:], 0.7 * error(radon.filtered_back_projection(z), clean))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.Radon([], 8), "one list"),
        (lambda: tb.Radon([0, float("nan")], 8), "NaN"),
        (lambda: tb.Radon([0, 90], (8, 8)), "side"),
        (lambda: tb.Radon([0, 90], 8, centre=-1), "on the detector"),
        (lambda: tb.Radon(torch.ones(2, requires_grad=True), 8), "no gradient"),
        (lambda: tb.Radon([0, 90], 8)(torch.ones(8, 9)), "8×8"),
        (lambda: tb.VariationalModel(tb.TV(), tb.Radon([0, 90], 8))(torch.ones(8, 2)), "transposed"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(tb.InputError, match=cause):
        call()


def test_angles_that_look_like_radians_get_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        tb.Radon(torch.linspace(0, 3, 5), 8).check_measurement(torch.ones(1, 1, 5, 8))
