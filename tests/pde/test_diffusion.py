import math

import pytest
import torch

from torchbilevel._core.errors import InputError
from torchbilevel.pde import PDE, Diffusion, experiments


def manufactured_error(size, slope):
    """u = exp(x)·sin(2y), a = 1 + slope·(x + 2y), c = 3."""
    axis = torch.linspace(0, 1, size, dtype=torch.float64)
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    u, a = x.exp() * (2 * y).sin(), 1 + slope * (x + 2 * y)
    forcing = 3 * a * u - slope * (u + 4 * x.exp() * (2 * y).cos()) + 3 * u
    c = torch.tensor(3.0, dtype=torch.float64)
    found = Diffusion(u[None, None], forcing[1:-1, 1:-1]).solve(*((a, c) if slope else (c,)))
    return (found - u[1:-1, 1:-1]).abs().max()


@pytest.mark.parametrize(("slope", "order"), [(0.0, 2), (1.0, 1)])
def test_backward_differences_converge_at_their_order(slope, order):
    measured = math.log2(manufactured_error(41, slope) / manufactured_error(81, slope))
    assert measured == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("build", [experiments.scalar_coefficient, experiments.diffusion_field])
def test_the_adjoint_gradient_matches_finite_differences(build):
    problem, start, _ = build(9)
    control = [part + 0.3 * torch.rand_like(part) for part in start]
    for index, gradient in enumerate(problem.gradient(*control)):
        direction, losses = torch.randn_like(gradient), []
        for step in (1e-5, -1e-5):
            moved = [part + step * direction if i == index else part for i, part in enumerate(control)]
            losses.append(problem.loss(problem.pde.solve(*moved)))
        assert torch.isclose((gradient * direction).sum(), (losses[0] - losses[1]) / 2e-5, rtol=1e-6, atol=0)


def test_closed_forms_equal_the_defaults_from_probing_and_autograd():
    pde = Diffusion(torch.randn(3, 1, 7, 7))
    (u, w), control = torch.randn(2, 3, 1, 5, 5), (1 + torch.rand(7, 7), torch.tensor(2.0))
    torch.testing.assert_close(pde.diagonal(u, *control), PDE.diagonal(pde, u, *control)[0])
    expected = PDE.gradient(pde, u, w, *control)
    torch.testing.assert_close(pde.gradient(u, w, *control), expected, atol=1e-3, rtol=1e-5)


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match="B, 1, N, N"):
        Diffusion(torch.zeros(5, 5))
    with pytest.raises(InputError, match="a of shape"):
        Diffusion(torch.zeros(1, 1, 5, 5)).solve(torch.ones(3, 3), torch.tensor(1.0))
