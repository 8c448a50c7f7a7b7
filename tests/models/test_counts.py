"""The Poisson likelihood, and the constraint that usually goes with it."""

import numpy as np
import pytest
import torch
from oracles import difference_matrix, photo
from scipy import optimize, special

import torchbilevel as tb

BLUR = tb.Blur(torch.tensor([[0.0, 1, 0], [1, 8, 2], [0, 1, 0]], dtype=torch.float64) / 13, "periodic")


def counts():
    z = torch.poisson(6 * photo(6, top=20))
    z[:3, :3] = 0
    return z


def matrix_of(operator):
    return operator(torch.eye(36).double().view(36, 1, 6, 6)).flatten(1).T.numpy()


@pytest.mark.parametrize("background", [0.0, 0.7])
@pytest.mark.parametrize("operator", [None, BLUR], ids=["plain", "blur"])
def test_the_restoration_is_that_of_a_bounded_quasi_newton_solver(operator, background):
    z, a = counts(), np.eye(36) if operator is None else matrix_of(operator)
    n, d = z.flatten().numpy(), difference_matrix(6, 6, "neumann")

    def energy(u):
        mean = a @ u + background
        return special.kl_div(n, mean).sum() + 0.01 * np.sum((d @ u) ** 2), a.T @ (
            1 - n / mean
        ) + 0.02 * d.T @ d @ u

    best = optimize.minimize(energy, n + 1, jac=True, bounds=[(1e-12, None)] * 36, tol=1e-15)
    model = tb.VariationalModel(tb.Tikhonov(0.02), operator, tb.Poisson(background), nonnegative=True)
    found = model(z, tolerance=1e-8).detach()
    assert found.min() >= 0 and (found < 1e-6).any()
    np.testing.assert_allclose(found.flatten(), best.x, atol=1e-4)
    assert model.energy(found[None, None], z[None, None]).item() == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_without_a_regulariser_the_constraint_gives_non_negative_least_squares(scale):
    z = torch.randn(6, 6, dtype=torch.float64)
    found = (
        tb.VariationalModel(tb.TV(0.0), BLUR, nonnegative=True)(scale * z, tolerance=1e-8).detach() / scale
    )
    np.testing.assert_allclose(found.flatten(), optimize.nnls(matrix_of(BLUR), z.flatten())[0], atol=1e-5)


@pytest.mark.parametrize(
    ("operator", "data_term", "nonnegative"),
    [(None, tb.Poisson(), False), (BLUR, tb.Poisson(0.5), True), (BLUR, None, True)],
)
def test_gradients_in_the_weight_and_the_counts_match_finite_differences(operator, data_term, nonnegative):
    z, probe, change = counts(), torch.randn(6, 6).double(), torch.rand(6, 6).double()

    def loss(weight, z):
        model = tb.VariationalModel(tb.TV(weight, smoothing=1.0), operator, data_term, nonnegative)
        return (probe * model(z)).sum()

    weight = torch.tensor(0.15, dtype=torch.float64, requires_grad=True)
    in_weight, in_counts = torch.autograd.grad(here := loss(weight, z.requires_grad_()), (weight, z))
    with torch.no_grad():
        # One-sided, since a count cannot fall below zero.
        found = torch.stack([loss(weight + 1e-5, z), loss(weight, z + 1e-5 * change)]) - here
    torch.testing.assert_close(
        found / 1e-5, torch.stack([in_weight, (in_counts * change).sum()]), rtol=2e-3, atol=0
    )


def test_a_fit_ends_at_a_minimum_of_the_loss():
    clean = (30 * photo(24, top=20) - 3).clamp(min=0).float()
    z = torch.poisson(clean + 1)

    def model(weight):
        return tb.VariationalModel(tb.TV(weight), None, tb.Poisson(1.0), nonnegative=True)

    fitted = model(0.01)
    assert tb.fit(fitted, (z, clean)).converged
    errors = [(model(k * fitted.regularizer.weight.item())(z) - clean).norm() for k in (1, 0.9, 1.1)]
    assert errors[0] < min(errors[1:])


def test_a_frame_without_a_photon_is_black():
    assert (
        not tb.VariationalModel(tb.TV(), BLUR, tb.Poisson(0.5), nonnegative=True)(torch.zeros(6, 6)).max()
        > 1e-4
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.Poisson(-1), "background"),
        (lambda: tb.VariationalModel(tb.TV(), None, tb.Poisson())(counts() - 1), "goes down to -1"),
        (lambda: tb.VariationalModel(tb.FilterBank(4, 3), None, tb.Poisson())(counts()), "FilterBank"),
        (lambda: tb.VariationalModel(tb.FilterBank(4, 3), nonnegative=True)(counts()), "FilterBank"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(tb.InputError, match=cause):
        call()
