"""Learn to denoise: each component gets the regulariser, and the weight, with the least estimated error."""

import copy
import math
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
from torchbilevel._training.objectives.sure import LEAST_ERROR, LONGEST_STEP, NO_NOISE
from torchbilevel._training.restoration.components import OnComponents, PerChannel, is_photograph, separating
from torchbilevel._training.restoration.learned import WORKING_NOISE, Restoration, weights_of
from torchbilevel._training.restoration.reduction import FULL_SIZE, Reduction
from torchbilevel._training.restoration.search import least_near
from torchbilevel._training.restoration.stabilised import (
    Stabilised,
    StabilisedSURE,
    StreamedSURE,
    amplified,
    representative,
)
from torchbilevel._training.restoration.trainer import Trainer


class _Blocks(NamedTuple):
    """The sides of a block, and how many are needed to learn a few parameters, and many."""

    sides: tuple[int, ...]
    few: int
    many: int

    def zoomed(self, zoom: float) -> "_Blocks":
        """Blocks that have these sides once they are reduced."""
        *depth, height, width = self.sides
        return self._replace(sides=(*depth, math.floor(height / zoom), math.floor(width / zoom)))


_IMAGES, _PLANES, _VOLUMES = (
    _Blocks((56, 56), 8, 20),
    _Blocks((1, 56, 56), 8, 20),
    _Blocks((16, 32, 32), 4, 4),
)
# A stack of fewer planes gains less from its depth than from the pretrained filters.
_LEAST_DEPTH = 4
# From the cheapest up. Blocks are too small to judge a smaller one.
_ZOOMS = (0.25, 0.35, 0.5, 0.7, 1.0)
# Each step takes fresh patches. Their added noise is strong, which gives a gradient with less scatter.
_ADAPTING_STEPS, _ADAPTING_PATCHES, _ADAPTING_NOISE = 20, 4, 0.5
# A regulariser that starts from nothing needs longer.
_TRAINING_STEPS = 600


class _Learned(NamedTuple):
    error: float
    description: str
    model: VariationalModel
    result: Result | None
    reduction: Reduction = FULL_SIZE

    def judged(self, sample: Batch) -> "_Learned":
        return self._replace(error=StabilisedSURE(self.model, LONGEST_STEP, self.reduction).error(sample))


def _error(learned: _Learned) -> float:
    return learned.error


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
    seen, _ = representative(sample, noise, blocks.sides, blocks.many, trainer.seed)
    colour = is_photograph(noise, seen)
    matrix = separating(noise, seen, colour)
    if regularizer:
        # It may treat colours in a way of its own, so they are only brought to the same loudness.
        matrix = matrix.inverse().norm(dim=1).reciprocal().diag()
    together = regularizer or (colour and not volume)
    parts, factors, before = [], [], 0.0
    for group in [slice(None)] if together else [slice(k, k + 1) for k in range(len(matrix))]:
        source = Stabilised(sample, noise, matrix, group, trainer.seed)
        small, own = source.sample(blocks.sides, blocks.few), [1.0] * len(matrix[group])
        if regularizer or volume:
            choices = (
                {type(regularizer).__name__: regularizer}
                if regularizer
                else total_variations(WORKING_NOISE / 3, spacing)
            )
            best = min((_learned(*x, small, source, blocks, trainer) for x in choices.items()), key=_error)
            if adapt and not regularizer:
                first, second = total_variations(
                    float(weights_of(best.model)[0].detach()) / 2, spacing
                ).values()
                both = _learned("first- and second-order TV", first + second, small, source, blocks, trainer)
                best = min(best, both, key=_error)
        else:
            best, own, small = _pretrained(small, source, blocks, trainer)
            if adapt:
                # Both errors by the same means: the first was interpolated.
                adapted = _adapted(best, source.amplified(own), blocks, trainer)
                best = min((x.judged(small) for x in (best, adapted)), key=_error)
        if strength != 1:
            with torch.no_grad():
                for weight in weights_of(best.model):
                    weight *= strength
            best = best.judged(small)
        parts.append(best)
        factors += own
        before += float((small.given["emphasis"] * small.given["draw"].square()).sum())
    return Restoration(
        VariationalModel(PerChannel([x.model.regularizer for x in parts]))
        if len(parts) > 1
        else parts[0].model,
        noise,
        ", ".join(dict.fromkeys(x.description for x in parts)),
        (matrix.new_tensor(factors)[:, None] * matrix).tolist(),
        error_before=before,
        error_after=max(sum(x.error for x in parts), LEAST_ERROR * before),
        result=next((x.result for x in parts if x.result and not x.result.converged), parts[0].result),
        reductions=[x.reduction for x in parts],
        amplification=factors[0],
    )


def _pretrained(
    small: Batch, source: Stabilised, blocks: _Blocks, trainer: Trainer
) -> tuple[_Learned, list[float], Batch]:
    """The zoom, and then the factor that brings each component to the noise that the regulariser is set for.

    Each factor starts close to the best, and a colour's error hardly depends on the other colours' factors. So a few
    solves find them all. The sample that they were found on is returned too, with the factors applied.
    """
    channels = small.measured.shape[1]
    prior = pretrained(WORKING_NOISE, channels)
    model = VariationalModel(OnComponents(prior) if channels > 1 else prior)
    model.to(trainer.device, small.measured.dtype)

    @cache
    def sample(enlargement: float) -> Batch:
        return small if enlargement == 1 else source.sample(blocks.zoomed(enlargement).sides, blocks.few)

    @cache
    def errors(enlargement: float, zoom: float, factor: float) -> list[float]:
        objective = StabilisedSURE(model, LONGEST_STEP, Reduction(zoom))
        return objective.errors(amplified(sample(enlargement), [factor] * channels))

    zooms = [zoom for zoom in _ZOOMS if zoom == 1 or zoom * min(small.measured.shape[-2:]) >= prior.size]
    zoom = next((a for a, b in pairwise(zooms) if sum(errors(1, a, 1)) < sum(errors(1, b, 1))), 1.0)
    found = [least_near(lambda x, k=k: errors(zoom, zoom, 1 / x)[k], 1.0) for k in range(channels)]  # type: ignore[misc]
    factors = [1 / x for x, _ in found]
    judged = amplified(sample(zoom), factors)
    reduction, error = Reduction.for_noise(zoom, judged.given["draw"]), sum(least for _, least in found)
    return _Learned(error, _described("pretrained", reduction), model, None, reduction), factors, judged


def _described(kind: str, reduction: Reduction) -> str:
    return f"{kind} filters" + (f" at {reduction.zoom:.0%} of the size" if reduction.zoom < 1 else "")


def total_variations(weight: float, spacing: Sequence[float] | None) -> dict[str, Regularizer]:
    """One suits objects with edges, and the other smooth ones."""
    return {
        "TV": TV(weight, isotropic=True, spacing=spacing),
        "second-order TV": SecondOrderTV(weight, isotropic=True, spacing=spacing),
    }


def _learned(
    description: str,
    regularizer: Regularizer,
    small: Batch,
    source: Stabilised,
    blocks: _Blocks,
    trainer: Trainer,
) -> _Learned:
    model = VariationalModel(regularizer).to(trainer.device, small.measured.dtype)
    objective = StabilisedSURE(model, LONGEST_STEP)
    if sum(p.numel() for p in model.parameters() if p.requires_grad) > FEW_PARAMETERS:
        large = source.sample(blocks.sides, blocks.many)
        result = trainer.improve(model, [large], objective, max_steps=_TRAINING_STEPS)
        return _Learned(objective.error(small), description, model, result)
    result = trainer.converge(model, [small], objective)
    error = 2 * result.history[-1].loss * float(small.given["emphasis"].mean())
    return _Learned(error, description, model, result)


def _adapted(start: _Learned, source: Stabilised, blocks: _Blocks, trainer: Trainer) -> _Learned:
    """Train the pretrained regulariser further, on a stream of patches."""
    model = copy.deepcopy(start.model).requires_grad_()
    # The potentials' slopes learn all that the weight could.
    weights_of(model)[0].requires_grad_(False)
    patches = source.patches(blocks.zoomed(start.reduction.zoom).sides, _ADAPTING_STEPS * _ADAPTING_PATCHES)
    result = trainer.improve(
        model,
        [Batch(x) for x in patches.split(1)],
        StreamedSURE(model, _ADAPTING_NOISE, start.reduction, source=source),
        max_steps=_ADAPTING_STEPS,
        batch_size=_ADAPTING_PATCHES,
        patch_size=min(patches.shape[-2:]),
    )
    return start._replace(description=_described("adapted", start.reduction), model=model, result=result)
