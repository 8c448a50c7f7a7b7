import random

import pytest
import torch
import torch.nn.functional as F
from torch.fx.experimental.proxy_tensor import make_fx

from torchbilevel._accelerate import complex_writes, inductor


def stencil(generator):
    """A function of random pads, crops and sums, with its first two derivatives."""
    padding = [generator.randint(-2, 3) for _ in range(generator.choice([2, 4]))]
    value, dim = generator.choice([0.0, 0.5]), generator.choice([-1, -2, 2, 3])
    cut = slice(
        generator.choice([None, 1, -9]), generator.choice([None, -1, 11, 99]), generator.choice([1, 1, 2])
    )
    summed, keepdim = generator.choice([(1, 2, 3), (-1, -2), (0, 3), ()]), generator.random() < 0.5

    @torch.enable_grad()
    def function(u, scale, double):
        u = u.detach().requires_grad_()
        padded = F.pad((scale * u + 1).sin() * u * double, padding, value=value)
        total = (padded[(slice(None),) * (dim % 4) + (cut,)] ** 3).sum(summed, keepdim)
        (gradient,) = torch.autograd.grad(total.sum(), u, create_graph=True)
        return total.detach(), gradient.detach(), torch.autograd.grad(gradient, u, gradient.detach())[0]

    return function


def inputs():
    return [torch.randn(2, 3, 15, 19), torch.rand(2, 1, 1, 1), torch.rand((), dtype=torch.float64)]


@pytest.mark.parametrize("seed", range(24))
def test_rewriting_changes_no_value_shape_or_dtype(seed):
    function = stencil(random.Random(seed))
    traced, others = inductor.trace(function, inputs()), inputs()
    for found, expected in zip(traced(*others), function(*others), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_the_compiler_agrees_on_rewritten_steps_and_reads_nothing_beyond_an_edge():
    functions = [stencil(random.Random(seed)) for seed in (1, 2, 5)]

    def step(*arguments):
        return [x for function in functions for x in function(*arguments)]

    with torch.no_grad():
        compiled, _ = inductor.build(step, inputs())
        u, *others = inputs()
        among_nans = torch.full((3, *u.shape), torch.nan)[1].copy_(u)
        torch.testing.assert_close(compiled(among_nans, *others), step(u, *others), rtol=1e-3, atol=1e-3)


def test_derivatives_of_fourier_transforms_are_traced_without_writes_to_a_spectrum():
    kernel = torch.rand(12, 10, requires_grad=True)

    @torch.enable_grad()
    def function(u):
        blurred, v = torch.fft.irfft2(torch.fft.rfft2(kernel) ** 2), u.detach().requires_grad_()
        (pulled,) = torch.autograd.grad(blurred, kernel, v, create_graph=True)
        return pulled.detach(), torch.autograd.grad(pulled, v, u)[0]

    u = torch.rand(12, 10)
    traced = inductor.trace(function, [torch.rand(12, 10)])
    assert complex_writes.writes_to_complex(
        make_fx(function)(u).graph
    ) and not complex_writes.writes_to_complex(traced.graph)
    torch.testing.assert_close(tuple(traced(u)), function(u))
