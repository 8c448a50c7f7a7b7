"""The runs whose files release 0.1.0 (commit 307e041) wrote into released/version_1, and how it wrote them.

Those files must never be written again. To pin a later release, run this script with it and a new folder.
"""

import argparse
import contextlib
import importlib
import inspect
import json
import signal
import sys
import warnings
from pathlib import Path

import torch
from oracles import BareTV
from safetensors.torch import save_file

import torchbilevel as tb

_RAMP = torch.linspace(0, 0.2, 8)
CLEAN = torch.stack([0.6 * torch.ones(8, 8).triu(k) + _RAMP + 0.1 for k in (-2, 0, 2)])[:, None]
MEASURED = CLEAN + 0.15 * (torch.arange(192.0) ** 2).sin().view(CLEAN.shape)
BLURRED = 0.6 * CLEAN + 0.4 * CLEAN.roll(1, -1) + (MEASURED - CLEAN) / 5

# The model, its measurements, fit's options, and the step after which the run was interrupted.
RUNS = {
    "tv": (lambda: tb.TVDenoising(smoothing=0.05), MEASURED, {}, 13),
    "minibatches": (lambda: tb.TVDenoising(smoothing=0.05), MEASURED, {"batch_size": 1}, 40),
    "bare": (lambda: BareTV(smoothing=0.1), MEASURED, {}, 25),
    "sum": (lambda: tb.VariationalModel(tb.TV(smoothing=0.05) + tb.Tikhonov()), MEASURED, {}, 13),
    "kernel": (lambda: tb.Deconvolution(tb.FreeKernel(3), 0.02, smoothing=0.1), BLURRED, {}, 23),
    "map": (
        lambda: tb.TVDenoising(torch.full((8, 8), 0.02), smoothing=0.05),
        MEASURED,
        {"penalties": {"weight": tb.TVPenalty(0.05)}},
        23,
    ),
    "fifb": (lambda: tb.TVDenoising(0.05, 0.2), MEASURED, {"method": tb.FIFB(0.1, 0.1, 3e-3)}, 23),
    "implicit": (lambda: tb.TVDenoising(0.05, 0.2), MEASURED, {"method": tb.Implicit(0.1)}, 2),
    "stream": (
        lambda: tb.TVDenoising(0.03, 0.05),
        MEASURED,
        {"patch_size": 6, "batch_size": 8, "max_steps": 260},
        113,
    ),
    "filters": (
        lambda: tb.VariationalModel(tb.FilterBank(4, 3)),
        MEASURED,
        {"patch_size": 6, "batch_size": 4, "max_steps": 80},
        63,
    ),
}
COMMAND = ["learn", "denoise", "--images", "images", "--noise", "0.1", "--hold-out", "1"]
MODULES = ["", ".data", ".pde", ".pde.experiments", ".plots", ".primaldual"]


def train_layer(layer, steps):
    optimizer = torch.optim.SGD(layer.parameters(), 2e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        restored = layer(MEASURED, [3, 4, 7])
        (restored - CLEAN).square().sum().backward()
        optimizer.step()
    return restored.detach().contiguous()


def arguments(function):
    """Each argument's name, kind and, if it is a plain value, its default."""
    plain = (int, float, str, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else p.default is not p.empty]
        for p in inspect.signature(function).parameters.values()
    ]


def public_calls():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torchbilevel{suffix}")
        own = [n for n, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", [n for n in own if not n.startswith("_")]):
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(item, type) and issubclass(item, Exception)
            found[path] = arguments(item) if callable(item) and not is_error else []
            for owner in reversed(getattr(item, "__mro__", ())):
                for key, member in vars(owner).items() if owner.__module__.startswith("torchbilevel") else ():
                    if not key.startswith("_") and inspect.isfunction(member):
                        found[f"{path}.{key}"] = arguments(member)
    return found


def flags(parser, command="torchbilevel"):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags(child, f"{command} {name}")
        else:
            found |= {f"{command} {flag}": list(action.choices or ()) for flag in action.option_strings}
    return found


def write_run(folder, name):
    """The interrupted run's checkpoint, the model that it ends with, and the numbers along the way."""
    make, measured, options, step = RUNS[name]
    data, path, model = (measured, CLEAN), folder / f"{name}.checkpoint", make()

    def interrupt(record):
        if record.step == step:
            signal.raise_signal(signal.SIGINT)

    with contextlib.suppress(KeyboardInterrupt):
        tb.fit(make(), data, checkpoint=path, callbacks=interrupt, **options)
    result = tb.fit(model, data, **options)
    tb.save(model, folder / f"{name}.model")
    print(name, result)
    losses = torch.tensor([record.loss for record in result.history], dtype=torch.float64)
    return {f"{name}/losses": losses, f"{name}/restored": model(measured).detach()}


def write_layers(folder):
    values = {}
    for name in ("tv", "bare", "kernel"):
        layer = tb.SingleLoop(RUNS[name][0]())
        train_layer(layer, 5)
        save_file({key: x.clone() for key, x in layer.state_dict().items()}, folder / f"{name}.layer")
        values[f"{name}/layer output"] = train_layer(layer, 1)
        values[f"{name}/layer gradient"] = torch.cat([p.grad.flatten() for p in layer.parameters()])
    return values


def write_folders(folder):
    from torchbilevel._cli import main

    with contextlib.chdir(folder):
        Path("images").mkdir()
        for i, image in enumerate(CLEAN):
            tb.write_image(f"images/{i}.png", image.repeat(1, 2, 2), bits=8)
        main([*COMMAND, "--out", "finished"])
        main([*COMMAND, "--out", "unfinished", "--max-steps", "10"])
        main(["apply", "finished", "images/0.png", "--out", "applied"])
        for run in ("finished", "unfinished"):
            Path(run, "figure.png").unlink()


def main(folder):
    from torchbilevel._cli.arguments import _parser

    warnings.simplefilter("ignore", tb.ConvergenceWarning)
    folder.mkdir(exist_ok=True)
    values = write_layers(folder)
    for name in RUNS:
        values |= write_run(folder, name)
    save_file(values, folder / "values.safetensors")
    write_folders(folder)
    rows = [f"{json.dumps(k)}: {json.dumps(x)}" for k, x in (public_calls() | flags(_parser())).items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
