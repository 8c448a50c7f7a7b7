"""Learn to denoise: each component gets the regulariser, and the weight, with the least estimated error."""

import copy
import warnings
from collections.abc import Sequence
from functools import cache, partial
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
from torchbilevel._training.restoration.blocks import choose_blocks
from torchbilevel._training.restoration.components import OnComponents, PerChannel, is_photograph, separating
from torchbilevel._training.restoration.learned import WORKING_NOISE, Restoration, weights_of
from torchbilevel._training.restoration.reduction import FULL_SIZE, Reduction
from torchbilevel._training.restoration.search import least_near
from torchbilevel._training.restoration.stabilised import (
    StabilisedSURE,
    amplified,
    components,
    local_variance,
    stabilised_sample,
)
from torchbilevel._training.restoration.trainer import Trainer

# The sides of a block, and the pixels of all blocks together: for a weight, and for adapting.
_Budget = tuple[tuple[int, ...], int, int]
_IMAGES: _Budget = (56, 56), 8 * 56**2, 20 * 56**2
_VOLUMES: _Budget = (16, 32, 32), 4 * 16 * 32**2, 4 * 16 * 32**2
# A stack of fewer planes gains less from its depth than from the pretrained filters.
_LEAST_DEPTH = 4
# From the cheapest up. Blocks are too small to judge a smaller one.
_ZOOMS = (0.25, 0.35, 0.5, 0.7, 1.0)
_ADAPTING_STEPS = 150
# A regulariser that starts from nothing needs longer.
_TRAINING_STEPS = 600


class _Learned(NamedTuple):
    error: float
    description: str
    model: VariationalModel
    result: Result | None
    reduction: Reduction = FULL_SIZE

    def objective(self) -> StabilisedSURE:
        return StabilisedSURE(self.model, LONGEST_STEP, self.reduction)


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
    sides, *budgets = _VOLUMES if volume else _IMAGES
    sides = (1,) * (sample.ndim - 2 - len(sides)) + sides
    few, many = (
        choose_blocks(sample, sides, n, partial(local_variance, noise), trainer.seed) for n in budgets
    )
    matrix = separating(noise, many[0])
    if regularizer:
        # It may treat colours in a way of its own, so they are only brought to the same loudness.
        matrix = matrix.inverse().norm(dim=1).reciprocal().diag()
    small, large = (
        stabilised_sample(noise, matrix, *x, [trainer.seed, k]) for k, x in enumerate((few, many))
    )
    colour = not volume and is_photograph(noise, many[0])
    parts, factors = [], []
    for group in [slice(None)] if regularizer or colour else [slice(k, k + 1) for k in range(len(matrix))]:
        mine, more = components(small, group), components(large, group)
        own = [1.0] * mine.measured.shape[1]
        if regularizer:
            best = _learned(type(regularizer).__name__, regularizer, mine, more, trainer)
        elif volume:
            choices = total_variations(WORKING_NOISE / 3, spacing).items()
            best = min((_learned(*choice, mine, more, trainer) for choice in choices), key=lambda x: x.error)
        else:
            best, own = _pretrained(mine, trainer)
            mine, more = amplified(mine, own), amplified(more, own)
        factors += own
        if adapt and not regularizer:
            # Both errors by the same means: the first was interpolated.
            best = best._replace(error=best.objective().error(mine))
            best = min(best, _adapted(best, spacing, mine, more, trainer), key=lambda x: x.error)
        if strength != 1:
            with torch.no_grad():
                for weight in weights_of(best.model):
                    weight *= strength
            best = best._replace(error=best.objective().error(mine))
        parts.append(best)
    before = float((small.given["emphasis"] * small.given["draw"].square()).sum())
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


def _pretrained(sample: Batch, trainer: Trainer) -> tuple[_Learned, list[float]]:
    """The zoom, and then the factor that brings each component to the noise that the regulariser is set for.

    Each factor starts close to the best, and a colour's error hardly depends on the other colours' factors. So a few
    solves find them all.
    """
    channels = sample.measured.shape[1]
    prior = pretrained(WORKING_NOISE, channels)
    model = VariationalModel(OnComponents(prior) if channels > 1 else prior)
    model.to(trainer.device, sample.measured.dtype)

    @cache
    def errors(zoom: float, factor: float) -> list[float]:
        return StabilisedSURE(model, LONGEST_STEP, Reduction(zoom)).errors(
            amplified(sample, [factor] * channels)
        )

    zooms = [zoom for zoom in _ZOOMS if zoom == 1 or zoom * min(sample.measured.shape[-2:]) >= prior.size]
    zoom = next((a for a, b in pairwise(zooms) if sum(errors(a, 1.0)) < sum(errors(b, 1.0))), 1.0)
    found = [least_near(lambda x, k=k: errors(zoom, 1 / x)[k], 1.0) for k in range(channels)]  # type: ignore[misc]
    factors = [1 / x for x, _ in found]
    reduction = Reduction.for_noise(zoom, amplified(sample, factors).given["draw"])
    error = sum(least for _, least in found)
    return _Learned(error, _described("pretrained", reduction), model, None, reduction), factors


def _described(kind: str, reduction: Reduction) -> str:
    return f"{kind} filters" + (f" at {reduction.zoom:.0%} of the size" if reduction.zoom < 1 else "")


def total_variations(weight: float, spacing: Sequence[float] | None) -> dict[str, Regularizer]:
    """One suits objects with edges, and the other smooth ones."""
    return {
        "TV": TV(weight, isotropic=True, spacing=spacing),
        "second-order TV": SecondOrderTV(weight, isotropic=True, spacing=spacing),
    }


def _learned(
    description: str, regularizer: Regularizer, small: Batch, large: Batch, trainer: Trainer
) -> _Learned:
    model = VariationalModel(regularizer).to(trainer.device, small.measured.dtype)
    objective = StabilisedSURE(model, LONGEST_STEP)
    if sum(p.numel() for p in model.parameters() if p.requires_grad) > FEW_PARAMETERS:
        result = trainer.improve(model, [large], objective, _TRAINING_STEPS)
        return _Learned(objective.error(small), description, model, result)
    result = trainer.converge(model, [small], objective)
    error = 2 * result.history[-1].loss * float(small.given["emphasis"].mean())
    return _Learned(error, description, model, result)


def _adapted(
    start: _Learned, spacing: Sequence[float] | None, small: Batch, large: Batch, trainer: Trainer
) -> _Learned:
    """Let the pretrained potentials change their slopes and widths. A volume gets both orders of TV together."""
    model = copy.deepcopy(start.model)
    shapes = [p.requires_grad_() for name, p in model.named_parameters() if name.endswith("shapes")]
    if not shapes:
        first, second = total_variations(float(weights_of(model)[0].detach()) / 2, spacing).values()
        return _learned("first- and second-order TV", first + second, small, large, trainer)
    objective = StabilisedSURE(model, LONGEST_STEP, start.reduction)
    result = trainer.improve(model, [large], objective, _ADAPTING_STEPS)
    return _Learned(
        objective.error(small), _described("adapted", start.reduction), model, result, start.reduction
    )
