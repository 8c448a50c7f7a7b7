import numpy as np
import pytest
from oracles import best_weight, difference_matrix, exact_denoise, noisy_pair, rho

import torchbilevel as tb


def dense_iterates(z, b, alpha, gamma, tau, theta, sigma, steps):
    """Algorithm 2.2 with dense matrices, or Algorithm 2.1 if ``theta`` is None."""
    d, u = (
        difference_matrix(*z.shape, "dirichlet").toarray(),
        exact_denoise(z, alpha, gamma, "dirichlet").ravel(),
    )
    z, b = z.numpy().ravel(), b.numpy().ravel()

    def mixed(u):
        return d.T @ rho(d @ u, gamma)[1]

    def hessian(u, alpha):
        return np.eye(len(u)) + alpha * d.T @ np.diag(rho(d @ u, gamma)[2]) @ d

    p = -np.linalg.solve(hessian(u, alpha), mixed(u))
    for _ in range(steps):
        u = u - tau * (u - z + alpha * mixed(u))
        p = (
            p - theta * (p @ hessian(u, alpha) + mixed(u))
            if theta
            else -np.linalg.solve(hessian(u, alpha), mixed(u))
        )
        alpha = max(alpha - sigma * p @ (u - b), 0)
        yield alpha, 0.5 * ((u - b) ** 2).sum()


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
@pytest.mark.parametrize("start", [0.0, 0.03125])
@pytest.mark.parametrize(
    "method",
    [
        tb.FIFB(0.02, 0.01, 1e-4),
        tb.FEFB(0.02, 1e-4, adjoint_tolerance=1e-11),
        tb.FEFB(0.02, 1e-4, "bicgstab", adjoint_tolerance=1e-11, mode="reverse"),
    ],
)
def test_iterates_equal_a_dense_transcription_of_the_paper(method, start):
    z, b = noisy_pair(7, 8)
    result = tb.fit(tb.TVDenoising(start, 0.02, "dirichlet").double(), (z, b), method=method, max_steps=40)
    expected = list(dense_iterates(z, b, start, 0.02, 0.02, getattr(method, "theta", None), 1e-4, 40))
    assert abs(expected[-1][0] - start) > 1e-3
    np.testing.assert_allclose(
        [(r.parameters["weight"], r.loss) for r in result.history], expected, rtol=1e-7
    )


METHODS = {
    "default": lambda mode: tb.Automatic(mode=mode),
    "jacobi": lambda mode: tb.Automatic("jacobi", mode=mode),
    "gauss-seidel": lambda mode: tb.Automatic("gauss-seidel", mode=mode),
    "quasi-cg": lambda mode: tb.Automatic("quasi-cg", mode=mode),
    "fifb": lambda mode: tb.FIFB(0.12, 0.12, 3e-3, mode=mode),
    "fefb": lambda mode: tb.FEFB(0.12, 3e-3, mode=mode),
    "aid": lambda mode: tb.AID(0.12, {"weight": 1e-2}, 5, 5, mode=mode),
    "implicit": lambda mode: tb.Implicit(0.2, mode=mode),
    "implicit by descent": lambda mode: tb.Implicit(0.02, 0.12, 120, line_search=False, mode=mode),
}


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_reaches_the_same_optimum(name, mode):
    model, (z, b) = tb.TVDenoising(0.05, 0.2), noisy_pair(12)
    assert tb.fit(model, (z, b), method=METHODS[name](mode)).converged
    assert model.weight.item() == pytest.approx(best_weight(z, b, 0.2)[0], rel=5e-3)


def test_the_line_search_never_leaves_a_worse_weight():
    model, (z, b) = tb.TVDenoising(0.05, 0.2), noisy_pair(12)
    with pytest.warns(tb.ConvergenceWarning):
        tb.fit(model, (z, b), method=tb.Implicit(1e4), max_steps=3)
    assert model.weight.item() == pytest.approx(0.05)


@pytest.mark.parametrize("start", [0.0, 0.02])
def test_steps_too_short_to_move_are_not_convergence(start):
    z, b = (x.float() for x in noisy_pair(12))
    with pytest.warns(tb.ConvergenceWarning):
        assert not tb.fit(
            tb.TVDenoising(start), (z, b), method=tb.FIFB(1e-12, 1e-12, 1e-30), max_steps=100
        ).converged


def test_steps_too_long_raise_and_leave_finite_parameters():
    model = tb.TVDenoising(0.05, 0.2)
    with pytest.raises(tb.DivergenceError, match="Shorten its steps"):
        tb.fit(model, noisy_pair(12), method=tb.FIFB(5.0, 5.0, 1e-3))
    assert model.weight.item() == pytest.approx(0.05)


def test_sweeps_refuse_a_hessian_without_their_structure():
    with pytest.raises(tb.InputError, match="quasi-cg"):
        tb.fit(tb.TVDenoising(isotropic=True), noisy_pair(12), method=tb.Automatic("jacobi"))


@pytest.mark.parametrize(
    "make", [lambda: tb.FIFB(0, 1, 1), lambda: tb.FEFB(1, 1, "lu"), lambda: tb.Automatic(mode="up")]
)
def test_bad_settings_are_refused(make):
    with pytest.raises(tb.InputError):
        make()
