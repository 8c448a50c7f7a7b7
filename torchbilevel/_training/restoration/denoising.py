"""Learn to denoise: each component gets the regulariser, and the weight, with the least estimated error."""

import copy
import warnings
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.result import Result
from torchbilevel._models.pretrained import pretrained
from torchbilevel._models.regularizers import TV, Regularizer, SecondOrderTV
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.model import Noise
from torchbilevel._steps.outer.parameters import FEW_PARAMETERS
from torchbilevel._training.objectives.sure import LONGEST_STEP, NO_NOISE
from torchbilevel._training.restoration.components import (
    WORKING_NOISE,
    OnComponents,
    PerChannel,
    is_photograph,
    separating,
)
from torchbilevel._training.restoration.learned import Restoration, weights_of
from torchbilevel._training.restoration.long_waves import Whitening
from torchbilevel._training.restoration.reduction import FULL_SIZE, Reduction, View
from torchbilevel._training.restoration.search import least_near
from torchbilevel._training.restoration.stabilised import (
    Blocks,
    Estimate,
    Stabilised,
    StabilisedSURE,
    StreamedSURE,
    amplified,
)
from torchbilevel._training.restoration.trainer import Trainer

_IMAGES, _PLANES, _VOLUMES = Blocks((56, 56), 8, 20), Blocks((1, 56, 56), 8, 20), Blocks((16, 32, 32), 4, 4)
# A stack of fewer planes gains less from its depth than from the pretrained filters.
_LEAST_DEPTH = 4
# From the cheapest up. Blocks are too small to judge a smaller one.
_ZOOMS = (0.25, 0.35, 0.5, 0.7, 1.0)
# Each step takes fresh patches. Their added noise is strong, which gives a gradient with less scatter.
_ADAPTING_STEPS, _ADAPTING_PATCHES, _ADAPTING_NOISE = 30, 4, 0.5
# A regulariser that starts from nothing needs longer.
_TRAINING_STEPS = 600


class _Learned(NamedTuple):
    description: str
    model: VariationalModel
    result: Result | None = None
    view: View = FULL_SIZE


class _Judged(NamedTuple):
    learned: _Learned
    estimate: Estimate


def _judged(learned: _Learned, sample: Batch) -> _Judged:
    return _Judged(learned, StabilisedSURE(learned.model, LONGEST_STEP, learned.view).estimate(sample))


def _best(*choices: _Judged) -> _Judged:
    return min(choices, key=lambda x: x.estimate.error)


def learn_denoising(
    sample: Tensor,
    noise: Noise,
    adapt: bool,
    strength: float,
    spacing: Sequence[float] | None,
    regularizer: Regularizer | None,
    trainer: Trainer,
) -> Restoration:
    if not noise.measurable:
        warnings.warn(NO_NOISE, stacklevel=4)
        return Restoration(VariationalModel(TV(0.0)), noise, "nothing")
    volume = sample.ndim == 5 and sample.shape[2] >= _LEAST_DEPTH
    blocks = _VOLUMES if volume else _PLANES if sample.ndim == 5 else _IMAGES
    seen, _ = blocks.chosen(sample, noise, blocks.many, trainer.seed)
    colour = is_photograph(noise, seen)
    matrix = separating(noise, seen, colour)
    if regularizer:
        # It may treat colours in a way of its own, so they are only brought to the same loudness.
        matrix = matrix.inverse().norm(dim=1).reciprocal().diag()
    together = regularizer or (colour and not volume)
    parts, factors, before, after = [], [], 0.0, 0.0
    for group in [slice(None)] if together else [slice(k, k + 1) for k in range(len(matrix))]:
        source = Stabilised(sample, noise, matrix, group, blocks, trainer.seed)
        small, own = source.few(), [1.0] * len(matrix[group])
        if regularizer:
            best = _fitted(type(regularizer).__name__, regularizer, small, source, trainer)
        elif volume:
            best = _total_variation(adapt, spacing, small, source, trainer)
        elif colour and noise.correlation and noise.correlation.is_blotchy:
            best = _for_camera(Whitening(noise.correlation, matrix), adapt, small, trainer)
        else:
            start, own, small = _pretrained(small, source, trainer)
            best = _judged(start, small)
            if adapt:
                best = _best(best, _judged(_adapted(start, source.amplified(own), trainer), small))
        parts.append(best.learned)
        factors += own
        before += float((small.given["emphasis"] * small.given["draw"].square()).sum())
        after += max(best.estimate.passed, 0) + _leaned(best, strength, small)
    return Restoration(
        VariationalModel(PerChannel([x.model.regularizer for x in parts]))
        if len(parts) > 1
        else parts[0].model,
        noise,
        ", ".join(dict.fromkeys(x.description for x in parts)),
        (matrix.new_tensor(factors)[:, None] * matrix).tolist(),
        error_before=before,
        error_after=after,
        result=next((x.result for x in parts if x.result and not x.result.converged), parts[0].result),
        reductions=[x.view for x in parts if isinstance(x.view, Reduction)],
        whitened=isinstance(parts[0].view, Whitening),
        amplification=factors[0],
    )


def _leaned(best: _Judged, strength: float, small: Batch) -> float:
    """Multiply the weights by ``strength``, and return what that adds to the error."""
    if strength == 1:
        return 0.0
    with torch.no_grad():
        for weight in weights_of(best.learned.model):
            weight *= strength
    return max(_judged(best.learned, small).estimate.error - best.estimate.error, 0)


def _pretrained_model(small: Batch, trainer: Trainer) -> tuple[VariationalModel, int]:
    """And the side of its filters."""
    channels = small.measured.shape[1]
    prior = pretrained(WORKING_NOISE, channels)
    model = VariationalModel(OnComponents(prior) if channels > 1 else prior)
    return model.to(trainer.device, small.measured.dtype), prior.size


def _for_camera(view: Whitening, adapt: bool, small: Batch, trainer: Trainer) -> _Judged:
    """The pretrained regulariser as it is set for this noise.

    A camera's noise is so uneven that the estimated error misleads: on simulated cameras, its factors did worse than 1.
    """
    if adapt:
        warnings.warn(
            "adapt is ignored: a camera has smoothed this noise, which is then too uneven to train on",
            stacklevel=5,
        )
    return _judged(_Learned("pretrained filters", _pretrained_model(small, trainer)[0], None, view), small)


def _pretrained(small: Batch, source: Stabilised, trainer: Trainer) -> tuple[_Learned, list[float], Batch]:
    """The zoom, and then the factor that brings each component to the noise that the regulariser is set for.

    Each factor starts close to the best, and a colour's error hardly depends on the other colours' factors. So a few
    solves find them all. The sample that they were found on is returned too, with the factors applied.
    """
    channels = small.measured.shape[1]
    model, size = _pretrained_model(small, trainer)
    samples = {1.0: small}

    @cache
    def errors(zoom: float, factor: float, sampled_for: float) -> list[float]:
        sample = amplified(samples[sampled_for], [factor] * channels)
        return StabilisedSURE(model, LONGEST_STEP, Reduction(zoom)).estimate(sample).errors

    zooms = [zoom for zoom in _ZOOMS if zoom == 1 or zoom * min(small.measured.shape[-2:]) >= size]
    zoom = next((a for a, b in pairwise(zooms) if sum(errors(a, 1, 1)) < sum(errors(b, 1, 1))), 1.0)
    if zoom < 1:
        samples[zoom] = source.few(zoom)
    factors = [1 / least_near(lambda x, k=k: errors(zoom, 1 / x, zoom)[k], 1.0) for k in range(channels)]  # type: ignore[misc]
    sample = amplified(samples[zoom], factors)
    reduction = Reduction.for_noise(zoom, sample.given["draw"])
    return _Learned(_described("pretrained", reduction), model, None, reduction), factors, sample


def _described(kind: str, view: View) -> str:
    return f"{kind} filters" + (f" at {view.zoom:.0%} of the size" if view.zoom < 1 else "")


def total_variations(weight: float, spacing: Sequence[float] | None) -> dict[str, Regularizer]:
    """One suits objects with edges, and the other smooth ones."""
    return {
        "TV": TV(weight, isotropic=True, spacing=spacing),
        "second-order TV": SecondOrderTV(weight, isotropic=True, spacing=spacing),
    }


def _total_variation(
    adapt: bool, spacing: Sequence[float] | None, small: Batch, source: Stabilised, trainer: Trainer
) -> _Judged:
    """The better order. To adapt is to try both together."""
    choices = total_variations(WORKING_NOISE / 3, spacing).items()
    best = _best(*(_fitted(*choice, small, source, trainer) for choice in choices))
    if not adapt:
        return best
    first, second = total_variations(float(weights_of(best.learned.model)[0].detach()) / 2, spacing).values()
    return _best(best, _fitted("first- and second-order TV", first + second, small, source, trainer))


def _fitted(
    description: str, regularizer: Regularizer, small: Batch, source: Stabilised, trainer: Trainer
) -> _Judged:
    model = VariationalModel(regularizer).to(trainer.device, small.measured.dtype)
    objective = StabilisedSURE(model, LONGEST_STEP)
    if sum(p.numel() for p in model.parameters() if p.requires_grad) > FEW_PARAMETERS:
        result = trainer.improve(model, [source.many()], objective, max_steps=_TRAINING_STEPS)
    else:
        result = trainer.converge(model, [small], objective)
    return _judged(_Learned(description, model, result), small)


def _adapted(start: _Learned, source: Stabilised, trainer: Trainer) -> _Learned:
    """Train the pretrained regulariser further, on a stream of patches."""
    model = copy.deepcopy(start.model).requires_grad_()
    # The potentials' slopes learn all that the weight could.
    weights_of(model)[0].requires_grad_(False)
    patches = source.patches(_ADAPTING_STEPS * _ADAPTING_PATCHES, start.view.zoom)
    result = trainer.improve(
        model,
        [Batch(x) for x in patches.split(1)],
        StreamedSURE(model, _ADAPTING_NOISE, start.view, source=source),
        max_steps=_ADAPTING_STEPS,
        batch_size=_ADAPTING_PATCHES,
        patch_size=min(patches.shape[-2:]),
    )
    return start._replace(description=_described("adapted", start.view), model=model, result=result)
