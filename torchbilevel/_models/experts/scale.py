"""The experts at one scale, for images whose noise has a standard deviation of 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbilevel._io.saving import storable
from torchbilevel._models.experts.symmetry import POSES, couples, largest_curvature, shared_between_poses
from torchbilevel._operators.mirrored import cosine_basis
from torchbilevel._operators.patches import overlap, patches

# Untrained filters are waves under a Gaussian window, which is so many pixels wide across and along their crests.
_ACROSS, _ALONG = 1.3, 1.9
# So many of them fill the spectrum. Fewer get a smaller window, or they would leave gaps.
_FILLING = 15
# What an untrained expert hears of all the other couples together, beside its own: on its channel, and on others.
_CROSSTALK, _BETWEEN_CHANNELS = 0.05, 0.0005
# Colour differences are smoother than brightness, so their potentials start this much steeper and wider.
_COLOUR_GAIN = 3.0
# Where a potential turns from a norm to a logarithm. Left to learn it, training lowers it until denoising has many
# local minima, and jumps between them that no hypergradient sees. This keeps the curvature above -1/10 of its peak.
_REACH = 2.5
# Beyond this, exponentials of the parameters and their squares would leave float32.
_MOST_EXPONENT = 10.0


class Plan(NamedTuple):
    """A scale's bound on its curvature; and its untrained filters' top frequency, over π, and total slope."""

    curvature: float
    top_frequency: float
    slope: float


class Experts(NamedTuple):
    """Expert k costs ``heightₖ · log(1 + (√(1 + Σⱼ couplingₖⱼ qⱼ) - 1) / 2.5)``; qⱼ is couple j's squared response."""

    filters: Tensor
    coupling: Tensor
    height: Tensor

    def to(self, dtype: torch.dtype) -> "Experts":
        return Experts(*(x.to(dtype) for x in self))


def _responses(band: Tensor, filters: Tensor) -> tuple[Tensor, Tensor, torch.Size]:
    """``(blocks, couples)`` for the filters and for their half turns, and the shape of the patches."""
    x = patches(band, filters.shape[-1], filters.dtype)
    rows = x.flatten(3).flatten(0, 2).T
    first, second = (functional.linear(rows, part) for part in filters.flatten(2))
    return first, second, x.shape


def band_energy(
    band: Tensor, filters: Tensor, coupling: Tensor, height: Tensor, inside: Tensor | None = None
) -> Tensor:
    """What the :class:`Experts` cost at each block of ``band``."""
    first, second, shape = _responses(band, filters)
    heard = functional.linear(torch.addcmul(first * first, second, second), coupling)
    cost = ((heard / ((heard + 1).sqrt() + 1) / _REACH).log1p() @ height).view(shape[3:])
    return cost if inside is None else cost * inside


def band_gradient(
    band: Tensor, filters: Tensor, coupling: Tensor, height: Tensor, inside: Tensor | None = None
) -> Tensor:
    """The gradient of :func:`band_energy`, with responses in the type of the ``filters``."""
    first, second, shape = _responses(band, filters)
    square = functional.linear((first * first).addcmul_(second, second), coupling).add_(1)
    gain = square.add(square.sqrt(), alpha=_REACH - 1).reciprocal_() @ (height[:, None] * coupling)
    forth, back = filters.flatten(2).mT
    x = (forth @ (first * gain).T).addmm_(back, (second * gain).T).view(shape)
    return overlap(x if inside is None else x * inside.to(x.dtype), band.dtype)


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


@storable("ExpertScale")
class Scale(nn.Module):
    """``counts[c]`` filters start out on channel c of brightness and colour differences; all may come to span all."""

    def __init__(self, counts: list[int], size: int, plan: Plan) -> None:
        super().__init__()
        self.curvature, total = plan.curvature, sum(counts)
        channel = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
        taps = torch.cat([waves(count, size, plan.top_frequency) for count in counts])
        self.taps = nn.Parameter(taps[:, None] * torch.eye(len(counts))[channel, :, None, None])
        crosstalk = torch.where(channel[:, None] == channel, _CROSSTALK, _BETWEEN_CHANNELS)
        coupling = crosstalk[:, None].repeat(1, POSES, 1) / (POSES * total)
        coupling[:, 0].fill_diagonal_(1)
        self.root_coupling = nn.Parameter(coupling.sqrt())
        # One more than the logarithms of each expert's slope and width, since a tensor's steps grow with its size.
        width = torch.where(channel > 0, _COLOUR_GAIN, 1)
        slope = width * counts[0] / torch.tensor(counts)[channel]
        self.shapes = nn.Parameter(1 + torch.stack([slope, width]).log())
        self._slope = plan.slope / counts[0]

    def experts(self, dtype: torch.dtype) -> Experts:
        """The potentials keep their slopes, and are widened together until the curvature meets its bound.

        The cost is concave in the squared responses, so its curvature is largest at a flat image.
        """
        filters, coupling = (
            couples(self.taps.to(dtype)),
            shared_between_poses(self.root_coupling.to(dtype) ** 2),
        )
        factors = (self.shapes.to(dtype) - 1).clamp(-_MOST_EXPONENT, _MOST_EXPONENT).exp()
        slope, width = factors.repeat(1, POSES)
        slope = self._slope * slope
        steepest = largest_curvature(filters, (slope / width) @ coupling)
        if filters.shape[2] > 1:
            filters = torch.einsum("pfcyx,cd->pfdyx", filters, cosine_basis(filters.shape[2], filters))
        width = width * (steepest / self.curvature + 1e-6)
        return Experts(filters, coupling / width[:, None] ** 2, _REACH * slope * width)
