"""A learned model, with what its run says of the files that it was learned on."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbilevel._api import load
from torchbilevel._cli.console import complain
from torchbilevel._cli.folder import RunFolder, read_document
from torchbilevel._cli.restorer import NoiseAwareRestorer, Restorer
from torchbilevel._core.errors import FileFormatError, InputError, check_number
from torchbilevel._models.base import InnerProblem
from torchbilevel._training.restoration.learned import RestorationModel


class Trained(NamedTuple):
    """A bare model file, or a run of release 0.1, says nothing of its files."""

    restorer: Restorer
    file_whites: dict[str, float]
    learned_on_volumes: bool
    spacing: tuple[float, ...] | None
    report: dict[str, Any]


def _open_model(folder: RunFolder, run: Path) -> InnerProblem:
    path = folder.model if run.is_dir() else run
    if run.is_dir() and not path.exists():
        advice = "finish it with learn --resume" if folder.checkpoint.exists() else "learn writes one"
        raise InputError(f"{run} holds no {path.name}; {advice}")
    model = load(path)
    if not isinstance(model, InnerProblem):
        raise InputError(f"{path} holds a {type(model).__name__}, which is only a part of a model")
    return model


def _with_report(model: InnerProblem, report: dict[str, Any], device: torch.device) -> Trained:
    white, file_whites = None, {}
    if "white" in report:
        levels = {**report["white"]["files"], "": report["white"]["model"]}
        file_whites = {kind: check_number(level, "white", positive=True) for kind, level in levels.items()}
        white = file_whites.pop("")
    spacing = report.get("spacing") and tuple(map(float, report["spacing"]))
    volumes = bool(report.get("volumes"))
    # A bare model takes a stack as it would in Python.
    restorer = (
        NoiseAwareRestorer(model, report["restoration"], device, white, volumes)
        if "restoration" in report
        else Restorer(model, device, white, volumes or not report)
    )
    return Trained(restorer, file_whites, volumes, spacing, report)


def open_trained(run: Path, device: torch.device) -> Trained:
    """`run` is a folder that `learn` wrote, or a model file."""
    folder = RunFolder(run if run.is_dir() else run.parent)
    model = _open_model(folder, run)
    # A run that was stopped between its model and its report still has its settings.
    for path, kind in ((folder.report, "report"), (folder.settings, "settings")):
        if not (path.is_file() and run in (folder.path, folder.model)):
            continue
        try:
            return _with_report(model, read_document(path, kind), device)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, FileFormatError) else f"{path} is damaged ({error!r})"
            if isinstance(model, RestorationModel):
                raise FileFormatError(f"{cause}; a model learned without clean images needs it") from None
            complain(f"warning: {cause}; the model is used without it")
    if isinstance(model, RestorationModel):
        raise InputError(
            f"{run} was learned without clean images, and needs its run's {folder.report.name}; give the run's folder"
        )
    return _with_report(model, {}, device)
