"""Learn to restore behind a known operator, by held-out measurements."""

import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import contrast, dot
from torchbilevel._models.problem import BoundProblem, read_batch
from torchbilevel._models.regularizers import TV, Regularizer
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.estimate import estimate_noise
from torchbilevel._noise.model import Noise
from torchbilevel._operators.blur import Blur
from torchbilevel._training.objectives.held_out import HeldOut
from torchbilevel._training.restoration.blocks import choose_blocks
from torchbilevel._training.restoration.camera import darkest, with_photon_line
from torchbilevel._training.restoration.deconvolving import learn_deconvolution
from torchbilevel._training.restoration.denoising import total_variations
from torchbilevel._training.restoration.learned import Restoration, is_local, weights_of
from torchbilevel._training.restoration.light import by_channel, carries_light
from torchbilevel._training.restoration.trainer import Trainer

# By the number of axes: the least sides of a block, and the pixels of all blocks together.
_BLOCKS = {2: ((128, 128), 3 * 128**2), 3: ((32, 64, 64), 32 * 64**2)}
# A block is at least this many kernels wide, so that most of its pixels lie away from the unknown scene beyond it.
# Light cannot be negative, which leaves that scene far less freedom.
_KERNEL_WIDTHS = {False: 2, True: 0.6}
# An image has a dark ground if half of its pixels have less than this share of the mean light.
_DARK_GROUND = 0.5
# The model sees images whose mean distance from their median is that of a photograph in 0..1.
_WORKING_CONTRAST, _FIRST_WEIGHT = 0.15, 3e-3
_NOISE_VALUES = 2**18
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
    probe = VariationalModel(TV(_FIRST_WEIGHT), operator).to(trainer.device)
    sample = read_batch(probe, sample).measured
    if isinstance(operator, Blur):
        # It refuses a kernel that does not fit.
        operator.bind(sample[:1].to(trainer.device))
        noise = noise or _noise_behind_blur(sample)
    if bool((sample.flatten(2).diff() == 0).all()):
        warnings.warn("the measurement is constant, so there is no weight to learn from it", stacklevel=4)
        return Restoration(probe, noise, "TV, not learned")
    # A volume behind a PSF is a microscope's, whatever its noise.
    light = (
        not regularizer and carries_light(operator, sample) and (sample.ndim == 5 or _glows(noise, sample))
    )
    blocks = _blocks(sample, operator, light, trainer.seed).to(trainer.device)
    if light:
        assert isinstance(operator, Blur) and noise is not None
        best = learn_deconvolution(sample, blocks, operator, noise, adapt, spacing, trainer)
    else:
        best = _by_squares(probe, blocks, noise, adapt, spacing, regularizer, trainer)
    with torch.no_grad():
        for weight in weights_of(best.model):
            weight *= strength
    return best


def _noise_behind_blur(sample: Tensor) -> Noise:
    # The line takes every voxel. A few planes show the rest.
    noise = estimate_noise(
        sample[:, :, :: math.ceil(sample.numel() / _NOISE_VALUES)] if sample.ndim == 5 else sample
    )
    return noise if _correlation(noise) > _MOST_CORRELATION else with_photon_line(noise, sample)


def _glows(noise: Noise | None, sample: Tensor) -> bool:
    """Whether these are counted photons on a dark ground. A photograph gains nothing from being kept positive."""
    if noise is None or not noise.measurable or not all(curve.gain for curve in noise.curves):
        return False
    light = sample - by_channel(darkest(sample).tolist(), sample)
    return bool(light.median() < _DARK_GROUND * light.mean())


def _by_squares(
    probe: VariationalModel,
    blocks: Tensor,
    noise: Noise | None,
    adapt: bool,
    spacing: Sequence[float] | None,
    regularizer: Regularizer | None,
    trainer: Trainer,
) -> Restoration:
    _warn_if_correlated(noise)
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
    return min(found, key=lambda x: x.result.history[-1].loss if x.result else 0)


def _blocks(sample: Tensor, operator: object, light: bool, seed: int) -> Tensor:
    """Parts of the images where the operator allows it, and else some whole ones."""
    sides, pixels = _BLOCKS[sample.ndim - 2]
    if isinstance(operator, Blur) and is_local(operator):
        if light and sample.ndim == 5 and sample.shape[2] <= 2 * sides[0]:
            # With the whole depth, a block shows what lies above and below the stack.
            sides = sample.shape[2], *sides[1:]
        widths = (1, *operator.kernel().shape)[-len(sides) :]
        sides = tuple(
            max(side, round(_KERNEL_WIDTHS[light] * width)) for side, width in zip(sides, widths, strict=True)
        )
    else:
        sides = tuple(sample.shape[2:])
    return choose_blocks(sample, sides, pixels, _structure, seed)[0]


def _structure(blocks: Tensor) -> Tensor:
    """What neighbours have in common, which noise has not: an empty background says nothing about the weight."""
    centred = blocks - blocks.mean(spatial_axes(blocks), keepdim=True)
    shared = dot(centred, centred.roll(1, -1))
    return shared.clamp(min=0).sqrt().expand(blocks.shape)


def _correlation(noise: Noise | None) -> float:
    """The strongest between neighbours."""
    if noise is None or noise.correlation is None or not noise.measurable:
        return 0.0
    return max(float(noise.correlation.covariance(*lag).diagonal().max()) for lag in ((0, 1), (1, 0)))


def _warn_if_correlated(noise: Noise | None) -> None:
    if (strongest := _correlation(noise)) > _MOST_CORRELATION:
        message = (
            f"the noise is correlated by {strongest:.2f} between neighbours, so held-out pixels will ask for too small "
            "a weight, and the result may be noisier than the measurement; raise `strength`"
        )
        warnings.warn(message, stacklevel=6)
