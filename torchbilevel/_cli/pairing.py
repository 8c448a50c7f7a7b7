"""What linear regression says of a real pair: its gain, its offset and its noise."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._linear.blur_regression import Regression, middle

# Means of blocks this wide have little noise, which would otherwise flatten the slope between two noisy shots.
_BLOCK = 8
# A pair is matched only if that removes this share of its squared difference, which is half a decibel.
_WORTH_MATCHING = 0.1
# And only if it moves the clean image by this share of its contrast: less is the bias of a camera's own processing.
_VISIBLE = 0.07


class Match(NamedTuple):
    """``measured ≈ gain · clean + offset``."""

    gain: float
    offset: float


def noise_behind_blur(measured: Tensor, clean: Tensor, size: int) -> float:
    """The standard deviation of what no kernel of this size explains, in the first channel."""
    regression = Regression(measured[:1], clean[:1], size | 1)
    return math.sqrt(regression.solve(size)[1] / max(1, float(regression.seen.sum())))


def match(measured: Tensor, clean: Tensor) -> Match | None:
    """The gain and offset between two aligned and equally sharp images, if they matter."""
    block = max(1, min(_BLOCK, min(clean.shape[-2:]) // _BLOCK))
    coarse, reference = (F.avg_pool2d(x.flatten(0, -3), block).double().flatten() for x in (measured, clean))
    (_, covariance), (_, variance) = torch.cov(torch.stack([coarse, reference]), correction=0).tolist()
    if not (variance > 0 and covariance > 0):
        return None
    gain = covariance / variance
    found = Match(gain, float(coarse.mean() - gain * reference.mean()))
    return _if_it_matters(found, clean, float((measured - (gain * clean + found.offset)).square().mean()))


def match_blurred(measured: Tensor, clean: Tensor, size: int) -> Match | None:
    """As `match`, for a pair with an unknown blur of `size`. The gain is the least-squares kernel's sum."""
    if 3 * size > min(clean.shape[-2:]):
        return None
    regression = Regression(measured, clean, size | 1)
    kernel, residual = regression.solve(size)
    if not (gain := float(kernel.sum())) > 0:
        return None
    blurred = torch.fft.irfft2(torch.fft.rfft2(kernel) * torch.fft.rfft2(middle(clean)), s=kernel.shape)
    count = float(regression.seen.sum())
    offset = float((regression.seen * (middle(measured) - blurred)).sum()) / count
    return _if_it_matters(Match(gain, offset), clean, residual / count)


def _if_it_matters(found: Match, clean: Tensor, error_left: float) -> Match | None:
    change = float(((found.gain - 1) * clean + found.offset).square().mean())
    visible = change > _VISIBLE**2 * float(clean.var(correction=0))
    return found if visible and change > _WORTH_MATCHING * error_left else None
