import pytest
import torch
from scipy import optimize

import torchbilevel as tb
from torchbilevel._core.batch import Batch
from torchbilevel._core.reductions import norm
from torchbilevel._models.problem import poser
from torchbilevel._steps.inner.momentum import Momentum
from torchbilevel._steps.inner.quasi_newton import minimise


class Quadratic(tb.InnerProblem):
    def __init__(self, condition):
        super().__init__()
        self.diagonal, self.calls = condition ** torch.linspace(0, -1, 64).double().view(8, 8), 0

    def energy(self, u, z):
        self.calls += 1
        return (self.diagonal * u * u / 2 - u * z).sum((1, 2, 3))

    def curvature(self, z):
        return z.new_ones(())


def solved(model, z, tolerance, max_steps=1000):
    problem = poser(model)(Batch(z))
    with torch.no_grad():
        start = Momentum(problem).start(z)
        return minimise(problem, start, problem.curvature(), tolerance * norm(z), max_steps)


def test_each_image_of_a_batch_reaches_the_closed_form_in_few_steps():
    model = Quadratic(100)
    z = torch.randn(3, 1, 8, 8).double() * torch.tensor([1e-6, 0, 1e6]).view(3, 1, 1, 1)
    u, converged = solved(model, z, 1e-9)
    torch.testing.assert_close(u, z / model.diagonal, rtol=1e-6, atol=0)
    # Gradient descent would take about 2,000.
    assert converged and model.calls < 150


def test_a_small_gradient_is_not_convergence_while_the_image_still_creeps():
    model, z = Quadratic(1000), torch.randn(1, 1, 8, 8).double()
    assert (solved(model, z, 1e-4)[0] - z / model.diagonal).norm() < 2e-3 * z.norm()


def test_a_tolerance_below_rounding_is_given_up_long_before_the_limit():
    model, z = Quadratic(100), torch.randn(1, 1, 8, 8).double()
    assert not solved(model, z, 1e-20, max_steps=3000)[1] and model.calls < 600


def test_running_out_of_steps_is_not_convergence():
    z = torch.randn(1, 1, 8, 8).double()
    assert not solved(Quadratic(1e4), z, 1e-9, max_steps=20)[1]
    with pytest.warns(tb.ConvergenceWarning):
        Quadratic(1e4)(z, max_steps=20)


def test_a_restoration_is_the_minimum_that_scipy_finds():
    model, z = tb.VariationalModel(tb.FilterBank(8, 3)).double(), torch.rand(1, 1, 7, 7).double()

    @torch.no_grad()
    def energy(x):
        u = torch.tensor(x).view_as(z)
        return model.energy(u, z).item(), model.gradient(u, z).flatten().numpy()

    expected = optimize.minimize(energy, z.flatten().numpy(), jac=True, options={"gtol": 1e-7}).x
    torch.testing.assert_close(solved(model, z, 1e-8)[0].flatten(), torch.tensor(expected), rtol=0, atol=1e-6)


def test_the_pretrained_regulariser_denoises_in_few_steps():
    clean = tb.data.Samples(grey=True)[0][None, :, 100:164, 200:264]
    assert solved(tb.VariationalModel(tb.pretrained(0.1)), clean + 0.1 * torch.randn_like(clean), 1e-3, 40)[1]
