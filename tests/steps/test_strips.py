"""Stepping a large image strip by strip."""

import pytest
import torch

import torchbilevel as tb
from torchbilevel._steps import strips
from torchbilevel._steps.inner.primal_dual import PrimalDual

pytestmark = pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
FLAT, VOLUME = (2, 2, 41, 9), (1, 1, 37, 5, 6)


@pytest.fixture
def stepped(monkeypatch):
    """The shapes of the images that were stepped."""
    shapes, step = set(), PrimalDual.step
    monkeypatch.setattr(
        PrimalDual, "step", lambda self, state: shapes.add(state.u.shape) or step(self, state)
    )
    return shapes


@pytest.mark.parametrize(
    ("regularizer", "shape", "divided"),
    [
        (lambda: tb.TV(0.1, boundary="dirichlet"), FLAT, True),
        (lambda: tb.TV(0.1, isotropic=True) + tb.SecondOrderTV(0.05), FLAT, True),
        (lambda: tb.Tikhonov(0.3, 2, spacing=(1, 2, 2)), VOLUME, True),
        (lambda: tb.TV(0.1, boundary="periodic"), FLAT, False),
        (lambda: tb.TV(torch.linspace(0.05, 0.2, 41)[:, None]), FLAT, False),
    ],
)
def test_strips_change_neither_a_solve_nor_a_fit(regularizer, shape, divided, stepped, monkeypatch):
    torch.manual_seed(0)
    clean = torch.ones(shape).double().triu()
    noisy = clean + 0.2 * torch.randn_like(clean)

    def results():
        model = tb.VariationalModel(regularizer()).double()
        tb.fit(model, (noisy, clean), max_steps=15, compile=False)
        return model(noisy, max_steps=20), *model.parameters()

    whole = results()
    monkeypatch.setattr(strips, "_VALUES", 16)
    stepped.clear()
    for found, expected in zip(results(), whole, strict=True):
        assert torch.allclose(found, expected, rtol=0, atol=1e-12)
    assert (shape not in stepped) == divided


def test_a_compiler_sees_the_step_of_the_whole_image(stepped, monkeypatch):
    monkeypatch.setattr(strips, "_VALUES", 16)
    torch.manual_seed(0)
    tb.fit(tb.TVDenoising(), (torch.rand(FLAT), torch.rand(FLAT)), max_steps=3, compile=True)
    assert stepped == {FLAT}
