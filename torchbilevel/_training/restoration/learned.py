"""A learned restoration, from the data's own units to the model's and back."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import contrast
from torchbilevel._core.result import Result
from torchbilevel._io.saving import storable
from torchbilevel._io.storage import check_version
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.model import Noise
from torchbilevel._operators.blur import Blur
from torchbilevel._training.objectives.copies import device_of
from torchbilevel._training.restoration.components import WORKING_NOISE, PerChannel, mixed
from torchbilevel._training.restoration.light import Levels, deconvolve
from torchbilevel._training.restoration.long_waves import Whitening
from torchbilevel._training.restoration.reduction import FULL_SIZE, Reduction, View
from torchbilevel._training.tiling import Margin, margin_for

# How close the solver comes, in standard deviations of the noise. A third of it changed no result by 0.01 dB.
_ACCURACY = 0.03
# What float32 can resolve, relative to the image.
_FINEST = 1e-5
# Behind an operator a small residual can hide a large error.
_OPERATOR_TOLERANCE = 1e-3
_VERSION = 2
_SETTINGS = (
    "description",
    "separating",
    "unit",
    "error_before",
    "error_after",
    "levels",
    "reductions",
    "amplification",
    "whitened",
)


@storable(
    "RestorationModel",
    settings=("data_term",),
    optional={"nonnegative": False},
    parts=("regularizer", "operator"),
)
class RestorationModel(VariationalModel):
    """Tells whoever opens its file that it is not in the data's units, and needs a :class:`Restoration`'s settings."""


@dataclass
class Restoration:
    """Call it on a batch, or on a tile of one. The errors are estimated mean squares, in the data's units.

    To denoise, the model sees ``separating`` times the stabilised channels. Behind an operator it sees
    ``measured / unit``. With ``levels`` it holds the blur and the regulariser for :func:`deconvolve`.
    """

    model: VariationalModel
    noise: Noise | None
    description: str
    separating: list[list[float]] | None = None
    unit: float = 1.0
    error_before: float | None = None
    error_after: float | None = None
    result: Result | None = None
    levels: Levels | None = None
    #: A :class:`Reduction` for each component; none means full size.
    reductions: Sequence[Sequence[float]] = ()
    #: The factor in ``separating`` by which the first component was fitted to a regulariser of fixed weight.
    amplification: float = 1.0
    #: Whether the model sees the components through a :class:`Whitening`.
    whitened: bool = False

    @property
    def weight(self) -> float:
        """That of the first component."""
        return sum(float(p.detach().mean()) for p in weights_of(self.model)[:1]) / self.amplification

    @property
    def gain(self) -> float | None:
        """In decibels."""
        if not self.error_before or not self.error_after:
            return None
        return 10 * math.log10(self.error_before / self.error_after)

    @property
    def margin(self) -> Margin | None:
        return margin_for(self.model) if is_local(self.model.operator) else None

    @torch.no_grad()
    def __call__(self, measured: Tensor) -> Tensor:
        z = measured.to(device_of(self.model))
        if self.model.operator is None:
            return self._denoised(z).to(measured.device)
        if self.levels:
            return deconvolve(self.model, z, self.unit, self.levels).to(measured.device)
        return (self.unit * self.model(z / self.unit, tolerance=_OPERATOR_TOLERANCE)).to(measured.device)

    def _denoised(self, z: Tensor) -> Tensor:
        if self.noise is None or self.separating is None:
            return z.clone()
        matrix = torch.tensor(self.separating, dtype=torch.float64)
        if len(matrix) != z.shape[1]:
            raise InputError(f"this was learned on images of {len(matrix)} channel(s); got {z.shape[1]}")
        stabilised = self.noise.stabilise(z)
        components, regularizer = working_components(matrix, stabilised), self.model.regularizer
        parts = list(regularizer) if isinstance(regularizer, PerChannel) else [regularizer]
        views: list[View] = [Reduction(*x) for x in self.reductions] or [FULL_SIZE] * len(parts)
        if self.whitened and self.noise.correlation:
            views = [Whitening(self.noise.correlation, matrix)]
        changes = []
        for part, view, x in zip(parts, views, components.chunk(len(parts), 1), strict=True):
            shown = view.shown(x)
            denoised = VariationalModel(part)(shown, tolerance=denoising_tolerance(shown))
            changes.append(view.restored(denoised, x) - x)
        return self.noise.unstabilise(
            stabilised + mixed(matrix.inverse() / WORKING_NOISE, torch.cat(changes, 1))
        )

    def stored_model(self) -> RestorationModel:
        model = self.model
        return RestorationModel(model.regularizer, model.operator, model.data_term, model.nonnegative)

    def settings(self) -> dict[str, Any]:
        """All but the model, ready for JSON."""
        noise = self.noise and json.loads(self.noise.to_json())
        return {"version": _VERSION, "noise": noise, **{name: getattr(self, name) for name in _SETTINGS}}

    @staticmethod
    def from_settings(model: Any, settings: dict[str, Any]) -> "Restoration":
        try:
            check_version(settings["version"], _VERSION, "the restoration")
            if settings["version"] == 1:
                settings = {"whitened": False} | settings
            noise = None if settings["noise"] is None else Noise.from_json(json.dumps(settings["noise"]))
            found = Restoration(model, noise, **{name: settings[name] for name in _SETTINGS})
            inverse = torch.tensor(found.separating or [[1.0]], dtype=torch.float64).inverse()
            sound = min(found.unit, found.amplification) > 0 and math.isfinite(found.unit + inverse.sum())
            found.levels = found.levels and Levels(*found.levels)
            sound &= not found.levels or found.levels.suit(model)
            sound &= not found.whitened or bool(noise and noise.correlation)
            sound &= all(0 < zoom <= 1 and variance >= 0 for zoom, variance in found.reductions)
        except FileFormatError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise FileFormatError(f"the restoration's settings are damaged: {error!r}") from error
        if not sound or not isinstance(model, VariationalModel) or (noise is None and model.operator is None):
            raise FileFormatError("the restoration's settings are damaged, or belong to another model")
        return found


def working_components(separating: Tensor, stabilised: Tensor) -> Tensor:
    """Without their means, which would use up float32's precision."""
    return mixed(
        WORKING_NOISE * separating, stabilised - stabilised.mean(spatial_axes(stabilised), keepdim=True)
    )


def denoising_tolerance(component: Tensor) -> float:
    """The solver's tolerance is relative to four times the contrast."""
    return max(_ACCURACY / max(4 * float(contrast(component).mean()) / WORKING_NOISE, 1.0), _FINEST)


def weights_of(model: VariationalModel) -> list[Tensor]:
    """The factors of the regulariser's terms."""
    return [p for name, p in model.regularizer.named_parameters() if name.endswith("weight")]


def is_local(operator: object) -> bool:
    """Whether any part of an image can be restored by itself."""
    return operator is None or (isinstance(operator, Blur) and operator.boundary == "open")
