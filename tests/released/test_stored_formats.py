"""Files that format version 1 wrote. They must never be written again: every release has to open them."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torchbilevel as tb

STORED = Path(__file__).with_name("version_1")
CLEAN = torch.ones(1, 1, 6, 6).triu()
MEASURED = CLEAN + 0.2 * (torch.arange(36.0) ** 2).sin().view(6, 6)
MODELS = {
    "weight": lambda: tb.TVDenoising(smoothing=0.1),
    "kernel": lambda: tb.Deconvolution(tb.FreeKernel(3), 0.02, smoothing=0.1),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_version_1_checkpoint_continues_from_its_step(name, tmp_path):
    path, heard = shutil.copy(STORED / f"{name}.safetensors", tmp_path), []
    resumed = tb.fit(MODELS[name](), (MEASURED, CLEAN), checkpoint=path, resume=True, callbacks=heard.append)
    fresh = tb.fit(MODELS[name](), (MEASURED, CLEAN))
    assert heard[0].step == 21 and len(resumed.history) == resumed.steps and resumed.converged
    assert resumed.history[-1].loss == pytest.approx(fresh.history[-1].loss, rel=1e-2)


def test_a_version_1_layer_state_is_used_without_solving_again(monkeypatch):
    layer = tb.SingleLoop(MODELS["weight"]())
    layer.load_state_dict(load_file(STORED / "layer.safetensors"))
    expected, measured = layer.model(MEASURED), layer.state_dict()["warm/3/measured"]
    monkeypatch.setattr("torchbilevel._training.layer.Solver", None)
    restored = layer(measured, 3)
    restored.square().sum().backward()
    torch.testing.assert_close(restored, expected, rtol=0, atol=1e-2)
    assert layer.model.weight.grad < 0
