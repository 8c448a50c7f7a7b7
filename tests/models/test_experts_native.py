import platform
import shutil

import pytest
import torch

from torchbilevel._accelerate.stencil import kernel
from torchbilevel._models.experts import field as field_module
from torchbilevel._models.experts import native
from torchbilevel._models.pretrained import pretrained

pytestmark = pytest.mark.skipif(platform.system() != "Linux" or not shutil.which("g++"), reason="needs g++")


@pytest.fixture
def calls(monkeypatch):
    seen, call = [], native._Gradient.__call__
    monkeypatch.setattr(native._Gradient, "__call__", lambda *given: seen.append(1) or call(*given))
    monkeypatch.setattr(native, "_LEAST_VALUES", 1)
    yield seen
    torch.set_num_threads(1)


def assert_exact(prior, u):
    exact = prior.energy_gradient(u.double(), u)
    assert (prior.energy_gradient(u, u) - exact).abs().max() < 1e-5 * exact.abs().max()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 5), (2, 1, 37, 60), (1, 1, 9, 61), (5, 3, 14, 3), (1, 3, 30, 131), (1, 1, 3, 8, 28)]
)
@torch.no_grad()
def test_the_native_gradient_is_that_of_float64(calls, shape, threads):
    torch.set_num_threads(threads)
    # Responses from far below the experts' bends to far above them.
    assert_exact(pretrained(0.1, shape[1]), torch.randn(shape) * torch.logspace(-3, 1, shape[-1]))
    assert calls and all(native._checked.values())


@torch.no_grad()
def test_an_image_of_several_bands_has_the_same_gradient(calls, monkeypatch):
    monkeypatch.setattr(field_module, "BAND_PIXELS", 400)
    assert_exact(pretrained(0.1), torch.rand(1, 1, 70, 21))
    assert len(calls) > 4


@torch.no_grad()
def test_a_nan_is_passed_on(calls):
    u = torch.rand(1, 1, 16, 16)
    u[..., 8, 8] = torch.nan
    assert pretrained(0.1).energy_gradient(u, u).isnan().any() and calls


@pytest.mark.parametrize("frozen", [True, False])
def test_first_and_second_derivatives_of_the_gradient_are_those_of_float64(calls, frozen):
    prior, (start, v) = pretrained(0.1).requires_grad_(not frozen), 0.3 * torch.rand(2, 1, 1, 16, 16)
    learned = [prior.weight.requires_grad_(), *([] if frozen else [prior.full.taps])]

    def derivatives(dtype):
        u, direction = (x.to(dtype, copy=True).requires_grad_() for x in (start, v))
        gradient = prior.energy_gradient(u, u)
        first = torch.autograd.grad(gradient, [u, *learned], direction, retain_graph=True)
        (product,) = torch.autograd.grad(gradient, u, direction, create_graph=True)
        return *first, *torch.autograd.grad(product + gradient, [u, direction, *learned], v.to(dtype))

    for found, exact in zip(derivatives(torch.float32), derivatives(torch.float64), strict=True):
        assert (found - exact).norm() < 1e-4 * exact.norm()
    assert bool(calls) == frozen


@pytest.mark.parametrize("fault", ["no compiler", "wrong code"])
@torch.no_grad()
def test_pytorch_takes_over_from_a_build_that_fails(calls, monkeypatch, fault):
    monkeypatch.setattr(native, "_checked", {})
    if fault == "no compiler":
        monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(
        native, "built", kernel.built.__wrapped__ if fault == "no compiler" else lambda _: lambda *_: None
    )
    assert_exact(pretrained(0.1), torch.rand(1, 1, 16, 16))
    assert list(native._checked.values()) == [None]
