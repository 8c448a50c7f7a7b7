import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchbilevel._core.errors import InputError
from torchbilevel.pde import Potential, experiments
from torchbilevel.primaldual import Accelerated, LinearRate, nl_pdhgm


def test_finite_elements_converge_at_order_two():
    errors = []
    for n in (40, 80):
        nodes = torch.linspace(-1, 1, n + 1, dtype=torch.float64)
        t = (nodes[1:] + nodes[:-1]) / 2
        x = 2 + t
        z = Potential((math.pi**2 + x) * torch.cos(math.pi * t))(x)
        errors.append((z - torch.cos(math.pi * nodes)).abs().max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_first_and_second_derivatives_of_a_batch_match_finite_differences():
    x = (1 + torch.rand(2, 4, dtype=torch.float64)).requires_grad_()
    torch.testing.assert_close(Potential()(x)[1], Potential()(x[1]))
    assert torch.autograd.gradcheck(Potential(), x)
    assert torch.autograd.gradgradcheck(Potential(), x)


def test_a_zero_potential_is_refused():
    with pytest.raises(InputError, match="no unique solution"):
        Potential()(torch.zeros(4))


def iterates(experiment, rule, count):
    kept = []
    nl_pdhgm(
        *experiment[:3], steps=rule, tolerance=0, max_steps=count, callback=lambda *s: kept.append(s[1:])
    )
    return torch.stack([x for x, _ in kept]), torch.stack([y for _, (y,) in kept])


def solve_by_slsqp(name, experiment):
    """Both problems as smooth programs; L1 fitting gets one slack variable for each node."""
    n, measured = len(experiment.start), experiment.measured
    weights = experiment.terms[0].function.weight

    def objective(v):
        misfit = v[n:] if name == "l1_fitting" else (Potential()(v) - measured) ** 2 / 2
        return v[:n] @ v[:n] / 2 + weights @ misfit

    def constraints(v):
        z = Potential()(v[:n])
        return torch.cat([v[n:] - z + measured, v[n:] + z - measured]) if name == "l1_fitting" else 0.68 - z

    def for_scipy(f):
        return {
            "fun": lambda v: f(torch.tensor(v)).numpy(),
            "jac": lambda v: torch.autograd.functional.jacobian(f, torch.tensor(v)).numpy(),
        }

    start = np.concatenate([experiment.truth, np.ones(n + 1)]) if name == "l1_fitting" else experiment.truth
    constraint = {"type": "ineq", **for_scipy(constraints)}
    found = minimize(x0=start, constraints=constraint, method="SLSQP", tol=1e-13, **for_scipy(objective))
    return torch.from_numpy(found.x[:n])


@pytest.mark.parametrize("name", ["l1_fitting", "state_constraints"])
def test_accelerated_squared_error_against_slsqp_falls_at_least_like_one_over_n_squared(name):
    experiment = getattr(experiments, name)(10)
    x, _ = iterates(experiment, Accelerated(0.5, 0.25, 0.5), 4000)
    scaled = (x - solve_by_slsqp(name, experiment)).square().sum(1) * torch.arange(1, 4001) ** 2
    assert scaled[2000:].max() <= scaled[500:1000].max()


@pytest.mark.parametrize("build", [experiments.l1_fitting, experiments.state_constraints])
def test_smoothed_problems_on_1000_elements_stay_under_the_linear_rate(build):
    experiment, tau = build(smoothing=1e-2), math.sqrt(1e-2 / 0.5)
    x, y = iterates(experiment, LinearRate(0.5, 1e-2, tau), 500)
    errors = ((x - x[-1]).square().sum(1) + (y - y[-1]).square().sum(1))[:250]
    assert (errors <= 2 * errors[0] * (1 + 2 * 0.5 * tau) ** -torch.arange(250.0).double()).all()


def test_the_state_constraint_on_1000_elements_holds_and_is_active():
    experiment = experiments.state_constraints()
    result = nl_pdhgm(*experiment[:3], steps=Accelerated(0.5, 0.25, 14.0), tolerance=0, max_steps=2000)
    assert experiment.measured.max() > 0.69
    assert Potential()(result.x).max().item() == pytest.approx(0.68, abs=1e-5)
