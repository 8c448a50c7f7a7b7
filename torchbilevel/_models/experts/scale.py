"""The experts at one scale, for images whose noise has a standard deviation of 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbilevel._core.reductions import added
from torchbilevel._io.saving import storable
from torchbilevel._models.experts.symmetry import largest_curvature, symmetric_parts, with_transposes
from torchbilevel._operators.patches import respond, spread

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
# Beyond this, exponentials of the parameters and their squares would leave float32.
_MOST_EXPONENT = 8.0


class Plan(NamedTuple):
    """A scale's bound on its curvature; and its untrained filters' top frequency, over π, and total slope."""

    curvature: float
    top_frequency: float
    slope: float


class Experts(NamedTuple):
    """A couple is a filter and its half turn. With ``q`` its squared responses in each channel, and
    ``r = √(bend² + mixing @ q)``, it costs ``height · (atan r - atan bend)``, summed over the channels.

    ``filters`` holds n couples and their n mirror images, as :func:`symmetric_parts`. ``bend`` and ``height`` are
    ``(n, C, 1)``. ``mixing`` is ``(n, C, C)``, and 1 if there is one channel.
    """

    filters: Tensor
    bend: Tensor
    height: Tensor
    mixing: Tensor


def _sum_and_difference(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """In their own memory: writing to memory that is not in the cache takes four times as long."""
    return y.add_(x), x.lerp_(y, -1)


def _couples(band: Tensor, filters: Tensor) -> list[Tensor]:
    """The even and odd responses ``(rows, 2, n, C, B·columns)`` of the couples, and of their mirror images."""
    return [x.flatten(3).unflatten(1, (2, -1)) for x in _sum_and_difference(*respond(band, filters))]


def band_energy(
    band: Tensor, filters: Tensor, bend: Tensor, height: Tensor, mixing: Tensor, inside: Tensor | None = None
) -> Tensor:
    """What the :class:`Experts` cost at each block of ``band``."""

    def cost(couple: Tensor) -> Tensor:
        heard = mixing @ couple.square().sum(1)
        r = (heard + bend**2).sqrt()
        return (height * (heard / ((r + bend) * (1 + bend * r))).atan()).sum((1, 2))

    total = added(map(cost, _couples(band, filters))).unflatten(1, (len(band), -1)).transpose(0, 1)
    return total if inside is None else total * inside


def band_gradient(
    band: Tensor, filters: Tensor, bend: Tensor, height: Tensor, mixing: Tensor, inside: Tensor | None = None
) -> Tensor:
    """The gradient of :func:`band_energy`. The height goes into the filters, which spares a pass."""
    floor, first = bend**2, height[:, :1]

    def slopes(couple: Tensor) -> Tensor:
        even, odd = couple.unbind(1)
        if band.shape[1] == 1:
            square = torch.addcmul(floor, even, even).addcmul_(odd, odd)
        else:
            square = (mixing @ (even * even).addcmul_(odd, odd)).add_(floor)
        r = square.sqrt()
        divisor = torch.addcmul(r, r, square) if r.requires_grad else r.addcmul_(r, square)
        if band.shape[1] > 1:
            divisor = ((mixing * height / first).mT @ divisor.reciprocal()).reciprocal()
        if inside is not None:
            divisor = divisor / inside.repeat(1, len(band))[:, None, None]
        return couple / divisor[:, None] if r.requires_grad else couple.div_(divisor[:, None])

    pulls = _sum_and_difference(*map(slopes, _couples(band, filters)))
    return spread(
        [x.flatten(1, 2).unflatten(3, (len(band), -1)) for x in pulls], filters * torch.cat([first, first])
    )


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
    each further channel.
    """

    def __init__(self, count: int, channels: int, size: int, plan: Plan) -> None:
        super().__init__()
        self.curvature, self._slope = plan.curvature, plan.slope / count
        self.taps = nn.Parameter(waves(count, size, plan.top_frequency)[:, None])
        shapes = torch.ones(count, channels, 2 + channels)
        shapes[:, 1:, :2] = _COLOUR_GAIN
        self.shapes = _stored(shapes)

    def experts(self, dtype: torch.dtype) -> Experts:
        """The potentials keep their slopes, and are widened together until the curvature meets its bound.

        The cost is concave in the squared responses, so its curvature is largest at a flat image.
        """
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
        return Experts(parts, bend, slope * (1 + bend**2) / gain, mixing * (gain / unit) ** 2)
