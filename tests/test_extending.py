"""The data term, the operator and the objective of docs/architecture.md, which touch no file of the package."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from oracles import best_weight, photo, true_loss
from torch.func import functional_call

import torchbilevel as tb
from torchbilevel._io import saving
from torchbilevel._training.objectives.base import other_loss


@pytest.fixture
def new(monkeypatch):
    monkeypatch.setattr(saving, "STORABLE", dict(saving.STORABLE))
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    return SimpleNamespace(**names)


def test_a_data_term_and_an_operator_are_fitted_saved_and_differentiated(new, tmp_path):
    def make(weight):
        return tb.VariationalModel(tb.TV(weight, 0.05), new.Ghost(2), new.Huber(0.05))

    clean = photo(16)
    measured, model = new.Ghost(2)(clean) + 0.05 * torch.randn_like(clean), make(0.01)
    assert tb.fit(model, (measured, clean)).converged
    weight = model.regularizer.weight.item()
    assert all(
        true_loss(model, measured, clean) < true_loss(make(k * weight), measured, clean) for k in (0.9, 1.1)
    )
    tb.save(model, tmp_path / "model")
    assert torch.equal(tb.load(tmp_path / "model")(measured), model(measured))
    assert torch.autograd.gradcheck(
        model, measured[:6, :6].clone().requires_grad_(), fast_mode=True, atol=1e-4
    )


def test_an_operators_parameter_is_learned_without_saying_that_it_has_one(new):
    class Fading(new.Ghost):
        def __init__(self):
            super().__init__(2)
            self.share = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

        def bind(self, z):
            share, ghost = self.share, super().bind(z)

            class Map(new.LinearMap):
                def __call__(self, u):
                    return share * ghost(u)

                def adjoint(self, y):
                    return share * ghost.adjoint(y)

            return Map()

    clean, model = photo(12), tb.VariationalModel(tb.Tikhonov(0.1), Fading())
    measured = new.Ghost(2)(clean) + 0.05 * torch.randn_like(clean)
    (tb.SingleLoop(model)(measured) - clean).square().sum().backward()
    above, below = (
        (functional_call(model, {"operator.share": clean.new_tensor(0.5 + h)}, measured) - clean)
        .square()
        .sum()
        for h in (1e-5, -1e-5)
    )
    assert model.operator.share.grad.item() == pytest.approx((above - below).item() / 2e-5, rel=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_an_objective_on_another_scale_learns_the_same_weight(new, scale):
    class Scaled(new.TwoShots):
        def evaluate(self, output, batch):
            error = output - batch.target
            return other_loss(scale * error.square().sum(), 2 * scale * error, error)

    shots = torch.cat([*photo(20) + 0.1 * torch.randn(2, 20, 20, dtype=torch.float64)], -1)
    plain, scaled = tb.TVDenoising(smoothing=0.05), tb.TVDenoising(smoothing=0.05)
    assert tb.fit(plain, shots, objective=new.TwoShots()).converged
    assert tb.fit(scaled, shots, objective=Scaled()).converged
    assert scaled.weight.item() == pytest.approx(plain.weight.item(), rel=1e-2)


def test_an_objective_learns_the_weight_that_a_search_finds(new):
    shots = photo(20) + 0.1 * torch.randn(2, 20, 20, dtype=torch.float64)
    model = tb.TVDenoising(smoothing=0.05)
    assert tb.fit(model, torch.cat([*shots], -1), objective=new.TwoShots()).converged
    losses = [best_weight(*pair, 0.05, bounds=(0.01, 0.5))[1] for pair in (shots, shots.flip(0))]
    here, *others = (sum(loss(k * model.weight.item()) for loss in losses) for k in (1, 0.97, 1.03))
    assert here < min(others)
