"""Files that format version 1 wrote. They must never be written again: every release has to open them."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from released_runs import CLEAN, COMMAND, RUNS, train_layer
from safetensors import safe_open
from safetensors.torch import load_file

import torchbilevel as tb
from torchbilevel._cli import main
from torchbilevel._steps.solver import Solver
from torchbilevel._training.loop import Loop

STORED = Path(__file__).with_name("version_1")
VALUES = load_file(STORED / "values.safetensors")


def stored_model(name):
    return tb.load(STORED / f"{name}.model", into=RUNS[name][0]() if name == "bare" else None)


@pytest.mark.parametrize("name", RUNS)
def test_a_model_restores_the_image_that_it_did(name):
    torch.testing.assert_close(
        stored_model(name)(RUNS[name][1]), VALUES[f"{name}/restored"], rtol=0, atol=2e-4
    )


def iterates(loop):
    states = [state for group in loop.pool.groups for state in (group.warm.inner, *group.warm.adjoints)]
    return [x.clone() for state in states for x in (state.u, *sum(state.fields, ()), *state.tuning)]


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_with_all_that_it_held_and_reaches_the_same_optimum(name, tmp_path, monkeypatch):
    make, measured, options, _ = RUNS[name]
    path, model, found, advance = (
        shutil.copy(STORED / f"{name}.checkpoint", tmp_path),
        make(),
        [],
        Loop.advance,
    )
    with safe_open(path, "pt") as file:
        history = json.loads(file.metadata()["contents"])["history"]
    tensors, step = load_file(STORED / f"{name}.checkpoint"), len(history)

    def watched(loop, progress):
        found.extend([] if found else [iterates(loop), {k: x.clone() for k, x in model.state_dict().items()}])
        advance(loop, progress)

    monkeypatch.setattr(Loop, "advance", watched)
    result, losses = (
        tb.fit(model, (measured, CLEAN), checkpoint=path, resume=True, **options),
        VALUES[f"{name}/losses"],
    )

    warm = [x for key, x in tensors.items() if "/warm/" in key]
    assert len(warm) == len(found[0]) and all(any(torch.equal(x, y) for y in found[0]) for x in warm)
    assert all(torch.equal(x, tensors[f"shared/model/{key}"]) for key, x in found[1].items())
    assert result.history[:step] == [tb.Record(**record) for record in history]
    assert result.history[step].step == step + 1
    assert result.history[step].loss == pytest.approx(losses[step].item(), rel=2e-3)
    assert result.status == ("scheduled" if "patch_size" in options else "converged")
    # A stream's last loss is that of whichever patches came last.
    assert "patch_size" in options or result.history[-1].loss == pytest.approx(losses[-1].item(), rel=5e-3)
    torch.testing.assert_close(model(measured), VALUES[f"{name}/restored"], rtol=0, atol=1e-2)


@pytest.mark.parametrize("name", ["tv", "bare", "kernel"])
def test_a_layer_takes_the_step_that_it_would_have_without_solving_again(name, monkeypatch):
    layer = tb.SingleLoop(RUNS[name][0]())
    layer.load_state_dict(load_file(STORED / f"{name}.layer"))
    for method in ("solve", "adjoint"):
        monkeypatch.setattr(Solver, method, None)
    torch.testing.assert_close(train_layer(layer, 1), VALUES[f"{name}/layer output"], rtol=0, atol=1e-4)
    gradient = torch.cat([p.grad.flatten() for p in layer.parameters()])
    torch.testing.assert_close(gradient, VALUES[f"{name}/layer gradient"], rtol=1e-2, atol=1e-3)


def test_a_run_folder_is_applied_evaluated_and_resumed(tmp_path, monkeypatch, capsys):
    for folder in ("images", "finished", "unfinished"):
        shutil.copytree(STORED / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbilevel._cli.figure.write_figure", lambda *arguments, **options: None)
    old = json.loads(Path("finished/report.json").read_text())

    assert main(["apply", "finished", "images/0.png", "--out", "applied"]) == 0
    assert (
        tb.read_image("applied/0.png") - tb.read_image(STORED / "applied" / "0.png")
    ).abs().max() < 1.5 / 255
    capsys.readouterr()
    assert main(["evaluate", "finished", "--images", "images", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["images"][2]["psnr_after"] == pytest.approx(
        old["scores"]["mean"]["psnr_after"], abs=0.01
    )
    assert main([*COMMAND, "--out", "unfinished", "--resume"]) == 0 and "Resuming" in capsys.readouterr().out
    new = json.loads(Path("unfinished/report.json").read_text())
    assert new["converged"] and new["weight"] == pytest.approx(old["weight"], rel=1e-2)
