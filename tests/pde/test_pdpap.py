import dataclasses

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize

from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, InputError
from torchbilevel.pde import PDE, Problem, experiments, pdpap
from torchbilevel.primaldual import Accelerated, Constant, L1Norm, LinearRate, MoreauYosida, Quadratic, Term

SHAPE = (2, 4, 5)


class Transport(PDE):
    """Two coupled species that drift: not symmetric, with a control in both the matrix and the source."""

    def __init__(self):
        self.load = torch.randn(3, *SHAPE, dtype=torch.float64)

    def operator(self, u, x):
        return (3 + x[0]) * u - F.pad(u, (1, -1)) - 0.5 * F.pad(u, (0, 0, -1, 1)) + 0.3 * x[1] * u.flip(1)

    def source(self, x):
        return self.load + x[2]


def dense_solve(pde, x):
    count = np.prod(SHAPE)
    matrix = pde.operator(torch.eye(count, dtype=torch.float64).view(-1, *SHAPE), x).flatten(1).T
    return torch.linalg.solve(matrix, pde.source(x).flatten(1).T).T.view(-1, *SHAPE)


@pytest.fixture
def transport():
    pde = Transport()
    measured = dense_solve(pde, torch.tensor([1.0, 0.5, -0.3], dtype=torch.float64))
    terms = [Term(MoreauYosida(L1Norm(0.1), 0.5), torch.diff)]
    return Problem(pde, lambda u: (u - measured).square().sum() / 8, Quadratic(), terms)


START = (torch.zeros(3, dtype=torch.float64),)


@pytest.mark.parametrize(
    ("splitting", "relaxation", "rule"),
    [
        ("none", 0, Constant(0.05)),
        ("none", 1, Constant(0.05)),
        ("jacobi", 0, Accelerated(0.2, 0.05)),
        ("gauss-seidel", 0, LinearRate(0.5, 0.5, 0.05)),
        ("gauss-seidel", 0.5, Constant(0.05)),
    ],
)
def test_a_users_pde_reaches_the_minimiser_from_dense_solves(transport, splitting, relaxation, rule):
    def objective(x):
        x = torch.from_numpy(x)
        huber = F.huber_loss(x[1:], x[:-1], reduction="sum", delta=0.05) / 0.5
        return float(transport.loss(dense_solve(transport.pde, x)) + x @ x / 2 + huber)

    result = pdpap(transport, START, steps=rule, splitting=splitting, relaxation=relaxation, tolerance=1e-6)
    expected = minimize(objective, np.zeros(3), tol=1e-10)
    assert result.x[0].numpy() == pytest.approx(expected.x, abs=1e-5)
    assert transport.objective(*result.x).item() == pytest.approx(expected.fun)


def test_three_relaxed_accelerated_jacobi_steps_match_the_algorithm_worked_by_hand():
    class Pair(PDE):
        def operator(self, u, x):
            return x * u - F.pad(u, (1, -1))

        def source(self, x):
            return torch.ones(1, 1, 1, 2, dtype=torch.float64)

    x, y, tau, sigma, lower = 2.0, 4.0, 0.1, 0.2, np.array([[0, 0], [1, 0]])
    u = np.linalg.solve(x * np.eye(2) - lower, np.ones(2))
    w = np.linalg.solve(x * np.eye(2) - lower.T, -2 * u)
    for _ in range(3):
        u = u + (1 - x * u + lower @ u) / (1.5 * x)
        w = w + (-2 * u - x * w + lower.T @ w) / (1.5 * x)
        omega = (1 + 2 * 0.5 * tau) ** -0.5
        new = (x - tau / 3 * (u @ w + 2 * y)) / (1 + tau / 3)
        sigma, tau = sigma / omega, tau * omega
        x, y = new, (y + sigma * 2 * (new + omega * (new - x))) / (1 + sigma)
    problem = Problem(
        Pair(), lambda u: u.square().sum(), Quadratic(), [Term(Quadratic(), lambda x: 2 * x)], [3]
    )
    options = {"splitting": "jacobi", "relaxation": 0.5, "tolerance": 0, "max_steps": 3}
    result = pdpap(problem, (torch.tensor(2.0).double(),), steps=Accelerated(0.5, 0.1, 0.2), **options)
    assert (result.x[0].item(), result.y[0].item()) == pytest.approx((x, y), rel=1e-12)


@pytest.mark.parametrize(
    ("splitting", "relaxation", "tau"),
    [("jacobi", 0, 0.006), ("gauss-seidel", 0, 0.012), ("gauss-seidel", 0.2, 0.01), ("quasi-cg", 0, 0.025)],
)
def test_experiment_1_every_splitting_reaches_the_direct_solves_coefficient(splitting, relaxation, tau):
    problem, start, _ = experiments.scalar_coefficient(51)
    (direct,) = pdpap(problem, start, steps=Constant(1.0), splitting="none").x
    options = {"splitting": splitting, "relaxation": relaxation, "tolerance": 5e-4, "compile": False}
    result = pdpap(problem, start, steps=Constant(tau), **options)
    assert result.x[0].item() == pytest.approx(direct.item(), rel=1e-3)
    assert direct.item() == pytest.approx(1.0, rel=0.02)


def test_experiment_2_shows_the_phantom():
    problem, start, (phantom, _) = experiments.diffusion_field(21)
    a, c = pdpap(problem, start, steps=Constant(0.025, 1.0), tolerance=0, max_steps=3000).x
    for level in (0.5, 1.0, 1.5, 2.0):
        assert (a / c)[phantom == level].median().item() == pytest.approx(level, rel=0.1)


def test_the_compiled_step_follows_the_eager_one_as_the_steps_change(transport):
    options = {"steps": Accelerated(0.5, 0.05), "splitting": "jacobi", "tolerance": 0, "max_steps": 30}
    eager, fused = (pdpap(transport, START, compile=flag, **options) for flag in (False, True))
    torch.testing.assert_close((fused.x, fused.y), (eager.x, eager.y))


@pytest.mark.parametrize("options", [{"steps": Constant(1e-12)}, {"steps": Constant(0.1), "relaxation": 1e9}])
def test_short_steps_or_frozen_sweeps_are_not_called_converged(transport, options):
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not pdpap(transport, START, max_steps=300, **options).converged


def test_a_solution_on_its_bound_is_called_converged():
    problem, start, _ = experiments.scalar_coefficient(9)
    result = pdpap(
        dataclasses.replace(problem, penalty=Quadratic(0.0, lower=3.0)), start, steps=Constant(0.1)
    )
    assert (result.x[0].item(), result.converged) == (3.0, True)


def variant(**members):
    return {"pde": type("Variant", (Transport,), members)()}


def test_a_sweep_that_blows_up_raises(transport):
    change = variant(operator=lambda self, u, x: 0.01 * u + F.pad(u, (1, -1)) + F.pad(u, (-1, 1)))
    with pytest.raises(DivergenceError, match="splitting"):
        pdpap(dataclasses.replace(transport, **change), START, steps=Constant(0.01))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"splitting": "sor"}, "must be one of"),
        ({}, {"splitting": "quasi-cg"}, "symmetric matrix"),
        ({}, {"splitting": "quasi-cg", "relaxation": 1}, "does not apply"),
        ({}, {"relaxation": -1}, "relaxation"),
        ({}, {"steps": Constant()}, "needs a tau"),
        ({}, {"start": START[0]}, "tuple"),
        ({}, {"start": (START[0] / 0,)}, "NaN"),
        ({"metric": (1, 2)}, {}, "2 weights"),
        ({"loss": torch.square}, {}, "scalar"),
        (variant(symmetric=True), {}, "not symmetric"),
        (variant(operator=lambda self, u, x: u + 1), {}, "linear in u"),
        (variant(operator=lambda self, u, x: 2 * u + F.pad(u, (2, -2))), {}, "reach=1"),
        (variant(operator=lambda self, u, x: F.pad(u, (1, -1))), {}, "cannot be solved"),
        (variant(operator=lambda self, u, x: u.flip(1)), {}, "diagonal"),
        (variant(source=lambda self, x: self.load[0]), {}, "B, C, H, W"),
    ],
)
def test_bad_input_is_refused_by_name(transport, change, options, cause):
    with pytest.raises(InputError, match=cause):
        pdpap(dataclasses.replace(transport, **change), **{"start": START, "steps": Constant(0.1)} | options)
