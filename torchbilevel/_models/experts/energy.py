"""The energy of one scale's experts on a band of an image, and its gradient.

Filters sit on blocks of 2×2 pixels, and their responses are pooled around cells of 2×2 blocks. So a band has a margin
of one block, whose responses count only in that pooling. ``inside`` is 1 at its pixels that lie within the image.

Writing to memory that is not in the cache takes four times as long, so results replace their inputs wherever no graph
needs those.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbilevel._operators.patches import respond, spread, write
from torchbilevel._operators.pooling import add_pooled_adjoint, pooled

#: The side of a cell, and the width of the margin, in pixels.
CELL, MARGIN = 4, 2


class Experts(NamedTuple):
    """A couple is a filter and its half turn. With ``q`` its squared responses in each channel, its activity is
    ``t = atan √(bend² + mixing @ q) - atan bend``.

    A block costs ``height·t + ½ t·local·t``, and a cell ``½ s·around·s``, where ``s`` sums t over 4×4 blocks. The
    channels' costs are added with the weights ``typical``, ``(C, 1)``.

    ``filters`` holds n couples, as :func:`symmetric_parts`. The others also hold their mirror images: ``bend`` and
    ``height`` are ``(2n, C, 1)``, ``mixing`` is ``(2n, C, C)`` and 1 in grey, and the couplings are ``(2n, 2n)``.
    """

    filters: Tensor
    bend: Tensor
    height: Tensor
    mixing: Tensor
    typical: Tensor
    local: Tensor
    around: Tensor


def _sum_and_difference(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """In their own memory."""
    return y.add_(x), x.lerp_(y, -1)


def _heard(band: Tensor, experts: Experts) -> tuple[list[Tensor], Tensor]:
    """The even and odd responses of the couples, and of their mirror images; and ``mixing @ q``.

    The latter is ``(rows, 2n, C, B·columns)``.
    """
    couples = [
        x.flatten(3).unflatten(1, (2, -1)) for x in _sum_and_difference(*respond(band, experts.filters))
    ]
    parts = [couple.unbind(1) for couple in couples]
    if torch.is_grad_enabled():
        squares = torch.cat([(even * even).addcmul_(odd, odd) for even, odd in parts], 1)
    else:
        squares = band.new_empty(couples[0].flatten(1, 2).shape)
        for (even, odd), out in zip(parts, squares.chunk(2, 1), strict=True):
            write(out, torch.mul, even, even).addcmul_(odd, odd)
    return couples, squares if band.shape[1] == 1 else experts.mixing @ squares


def _coupled(matrix: Tensor, t: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(t), -1, -1), t.flatten(2)).view(t.shape)


def shares(inside: Tensor) -> list[Tensor]:
    """The share of each block, and of each cell, that counts."""
    blocks = functional.avg_pool2d(inside[None], 2)
    parts = functional.pad(blocks, (1, 1, 1, 1)), functional.avg_pool2d(blocks, 2)
    return [x[0, :, None, None, None] for x in parts]


def band_energy(band: Tensor, inside: Tensor, *parts: Tensor) -> Tensor:
    """What the :class:`Experts` of these ``parts`` cost in each image of ``band``."""
    experts, (blocks, cells) = Experts(*parts), shares(inside)
    heard, bend = _heard(band, experts)[1], experts.bend
    r = (heard + bend**2).sqrt()
    t = (heard / ((r + bend) * (1 + bend * r))).atan().unflatten(3, (len(band), -1))
    sums = pooled(t)
    at_blocks = t * (experts.height[..., None] + _coupled(experts.local / 2, t))
    at_cells = sums * _coupled(experts.around / 2, sums)
    costs = (
        (x.sum(1, keepdim=True) * share).sum((0, 1, 4))
        for x, share in ((at_blocks, blocks), (at_cells, cells))
    )
    return (experts.typical * torch.add(*costs)).sum(0)


def band_gradient(band: Tensor, inside: Tensor, *parts: Tensor) -> Tensor:
    """The gradient of :func:`band_energy`."""
    experts, (blocks, cells) = Experts(*parts), shares(inside)
    couples, heard = _heard(band, experts)
    r, recorded = heard.add_(experts.bend**2).sqrt_(), torch.is_grad_enabled()
    t = r.atan().sub_(experts.bend.atan()).unflatten(3, (len(band), -1))
    gain = _coupled(experts.local, t).add_(experts.height[..., None])
    gain = add_pooled_adjoint(gain, _coupled(experts.around, pooled(t)).mul_(cells), blocks).flatten(3)
    if recorded:
        gain = gain / torch.addcmul(r, r, r * r)
    else:
        gain.div_(r.addcmul_(r, torch.mul(r, r, out=t.flatten(3))))
    if band.shape[1] > 1:
        gain = (experts.mixing * (experts.typical / experts.typical[0])).mT @ gain
    pairs = zip(couples, gain[:, None].chunk(2, 2), strict=True)
    pulls = _sum_and_difference(*(x * k if recorded else x.mul_(k) for x, k in pairs))
    responses = [x.flatten(1, 2).unflatten(3, (len(band), -1)) for x in pulls]
    return spread(responses, experts.filters * experts.typical[0])
