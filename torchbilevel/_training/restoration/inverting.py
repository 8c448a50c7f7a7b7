"""Learn to restore behind a known operator, by held-out measurements."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.reductions import contrast
from torchbilevel._models.problem import BoundProblem, read_batch
from torchbilevel._models.regularizers import TV, Regularizer
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.estimate import estimate_noise
from torchbilevel._noise.model import Noise
from torchbilevel._operators.blur import Blur
from torchbilevel._training.objectives.held_out import HeldOut
from torchbilevel._training.restoration.blocks import choose_blocks
from torchbilevel._training.restoration.denoising import total_variations
from torchbilevel._training.restoration.learned import Restoration, is_local, weights_of
from torchbilevel._training.restoration.trainer import Trainer

# By the number of axes: the least sides of a block, and the pixels of all blocks together.
_BLOCKS = {2: ((128, 128), 3 * 128**2), 3: ((24, 64, 64), 24 * 64**2)}
# A block is at least this many kernels wide, so that most of its pixels lie away from the unknown scene beyond it.
_KERNEL_WIDTHS = 2
# The model sees images whose mean distance from their median is that of a photograph in 0..1.
_WORKING_CONTRAST, _FIRST_WEIGHT = 0.15, 3e-3
# Noise that is correlated more than this is predicted along with the signal, and so is kept.
_MOST_CORRELATION = 0.2


def learn_inverse(
    sample: Tensor,
    operator: Callable[[Tensor], Tensor],
    noise: Noise | None,
    adapt: bool,
    strength: float,
    spacing: Sequence[float] | None,
    regularizer: Regularizer | None,
    trainer: Trainer,
) -> Restoration:
    probe = VariationalModel(TV(), operator).to(trainer.device)
    sample = read_batch(probe, sample).measured
    if isinstance(operator, Blur) and noise is None:
        noise = estimate_noise(sample)
    _warn_if_correlated(noise)
    blocks = _blocks(sample, operator, trainer.seed).to(trainer.device)
    (problem := BoundProblem(probe, read_batch(probe, blocks))).check(audit=False)
    unit = float(contrast(problem.output(problem.initial())).mean()) / _WORKING_CONTRAST or 1.0
    choices = (
        {type(regularizer).__name__: regularizer} if regularizer else total_variations(_FIRST_WEIGHT, spacing)
    )
    if adapt and not regularizer:
        first, second = total_variations(_FIRST_WEIGHT / 2, spacing).values()
        choices["first- and second-order TV"] = first + second
    found = []
    for description, choice in choices.items():
        model = VariationalModel(choice.to(trainer.device, blocks.real.dtype), probe.operator)
        result = trainer.converge(model, blocks / unit, HeldOut())
        found.append(Restoration(model, noise, description, unit=unit, result=result))
    best = min(found, key=lambda x: x.result.history[-1].loss if x.result else 0)
    with torch.no_grad():
        for weight in weights_of(best.model):
            weight *= strength
    return best


def _blocks(sample: Tensor, operator: object, seed: int) -> Tensor:
    """Parts of the images where the operator allows it, and else some whole ones."""
    sides, pixels = _BLOCKS[sample.ndim - 2]
    if isinstance(operator, Blur) and is_local(operator):
        widths = (1, *operator.kernel().shape)[-len(sides) :]
        sides = tuple(max(side, _KERNEL_WIDTHS * width) for side, width in zip(sides, widths, strict=True))
    else:
        sides = tuple(sample.shape[2:])
    # An empty background says nothing about the weight.
    return choose_blocks(sample, sides, pixels, lambda x: contrast(x).expand(x.shape), seed)[0]


def _warn_if_correlated(noise: Noise | None) -> None:
    if noise is None or noise.correlation is None or not noise.measurable:
        return
    strongest = max(float(noise.correlation.covariance(*lag).diagonal().max()) for lag in ((0, 1), (1, 0)))
    if strongest > _MOST_CORRELATION:
        message = (
            f"the noise is correlated by {strongest:.2f} between neighbours, so held-out pixels will ask for too small "
            "a weight, and the result may be noisier than the measurement; raise `strength`"
        )
        warnings.warn(message, stacklevel=5)
