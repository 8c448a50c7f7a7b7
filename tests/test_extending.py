"""The data term, the operator and the objective of docs/architecture.md, which touch no file of the package."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from oracles import best_weight, photo, true_loss

import torchbilevel as tb
from torchbilevel._io import saving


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


def test_an_objective_learns_the_weight_that_a_search_finds(new):
    shots = photo(20) + 0.1 * torch.randn(2, 20, 20, dtype=torch.float64)
    model = tb.TVDenoising(smoothing=0.05)
    assert tb.fit(model, torch.cat([*shots], -1), objective=new.TwoShots()).converged
    losses = [best_weight(*pair, 0.05, bounds=(0.01, 0.5))[1] for pair in (shots, shots.flip(0))]
    here, *others = (sum(loss(k * model.weight.item()) for loss in losses) for k in (1, 0.97, 1.03))
    assert here < min(others)
