"""The experts at one scale, for images whose noise has a standard deviation of 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbilevel._io.saving import storable
from torchbilevel._models.experts.energy import Experts
from torchbilevel._models.experts.symmetry import (
    couplings,
    largest_curvature,
    symmetric_parts,
    with_transposes,
)

# Untrained filters are waves under a Gaussian window, which is so many pixels wide across and along their crests.
_ACROSS, _ALONG = 1.3, 1.9
# So many of them fill the spectrum. Fewer get a smaller window, or they would leave gaps.
_FILLING = 12
# The response at which an untrained potential has lost half of its slope.
_REACH = 0.6
# What an untrained expert hears of the other channels, beside its own.
_CROSSTALK = 0.02
# Colour differences are smoother than brightness, so their potentials start this much steeper and wider.
_COLOUR_GAIN = 1.5
# A tensor is stepped in proportion to its size. So a logarithm is kept as 1 + log / 2.5, and moves that much faster.
_LOG_UNIT = 2.5
# Likewise a coupling is kept as 1 + itself / 0.05. With steps several times as long, training breaks down.
_COUPLING_UNIT = 0.05
# Beyond this, exponentials of the parameters and their squares would leave float32.
_MOST_EXPONENT = 8.0


class Plan(NamedTuple):
    """A scale's bound on its curvature; and its untrained filters' top frequency, over π, and total slope."""

    curvature: float
    top_frequency: float
    slope: float


def waves(count: int, size: int, top_frequency: float) -> Tensor:
    """Windowed waves, whose frequencies fill an octant from the lowest up. A half turn shifts each by 90°."""
    number, x = torch.arange(count).view(-1, 1, 1), torch.arange(size) - (size - 1) / 2
    radius = top_frequency * ((number + 0.7) / count) ** 0.75
    angle = math.pi / 4 * ((number * (math.sqrt(5) - 1) / 2 + 0.4) % 1)
    # The highest frequencies lie only towards the corner of the spectrum.
    angle = torch.maximum(angle, (0.93 / radius).clamp(max=1).acos())
    across, along = angle.cos() * x + angle.sin() * x[:, None], angle.cos() * x[:, None] - angle.sin() * x
    area = min(1, count / top_frequency**2 / _FILLING)
    window = (-((across / _ACROSS) ** 2 + (along / _ALONG) ** 2) / (2 * area)).exp()
    taps = (math.pi * (radius * across + 0.25)).cos() * window
    taps = taps - window * taps.sum((1, 2), keepdim=True) / window.sum((1, 2), keepdim=True)
    return taps / taps.square().sum((1, 2), keepdim=True).sqrt()


def _stored(factor: Tensor) -> nn.Parameter:
    return nn.Parameter(1 + factor.log() / _LOG_UNIT)


def _factor(stored: Tensor, dtype: torch.dtype) -> Tensor:
    """For the filters, and again for their transposes."""
    factor = (_LOG_UNIT * (stored.to(dtype) - 1)).clamp(-_MOST_EXPONENT, _MOST_EXPONENT).exp()
    return torch.cat([factor, factor])


@storable("ExpertScale")
class Scale(nn.Module):
    """``count`` filters, which serve all channels: the brightness, and any colour differences.

    ``shapes`` has a row for each filter and channel: the potential's slope, width and reach, then what it hears of
    each further channel. ``context`` holds the couplings at one place, and those of the means around it.
    """

    def __init__(self, count: int, channels: int, size: int, plan: Plan) -> None:
        super().__init__()
        self.curvature, self._slope = plan.curvature, plan.slope / count
        self.taps = nn.Parameter(waves(count, size, plan.top_frequency)[:, None])
        shapes = torch.ones(count, channels, 2 + channels)
        shapes[:, 1:, :2] = _COLOUR_GAIN
        self.shapes = _stored(shapes)
        self.context = nn.Parameter(torch.ones(2, count, 4 * count))

    def experts(self, dtype: torch.dtype) -> Experts:
        """The potentials keep their slopes, and are widened together until a flat image has the planned curvature."""
        filters, shapes = with_transposes(self.taps[:, 0].to(dtype)), _factor(self.shapes, dtype)
        slope, width, reach, others = shapes.tensor_split([1, 2, 3], 2)
        heard = torch.cat([torch.ones_like(slope), _CROSSTALK * others], 2)
        mixing = torch.stack([row.roll(c, 1) for c, row in enumerate(heard.unbind(1))], 1)
        slope = self._slope * slope
        steepest = largest_curvature(filters, (slope / width * mixing).sum(1).T)
        width = width * (steepest / self.curvature + 1e-6)
        # An expert whose reach is far below its width would never act again.
        bend = width / (_REACH * reach + width / 2)
        gain, unit = bend / width, (bend / width)[:, :1]
        # The squares of a filter's even and odd part add up to half of those of the filter and its half turn.
        parts = symmetric_parts(filters * (math.sqrt(2) * unit))
        height = slope * (1 + bend**2) / gain
        typical, mixing = height.mean(0), mixing * (gain / unit) ** 2
        local, around = couplings(_COUPLING_UNIT * (self.context.to(dtype) - 1))
        bend, height, mixing = (torch.cat([x, x]) for x in (bend, height / typical, mixing))
        return Experts(parts, bend, height, mixing, typical, local, around / 64)
