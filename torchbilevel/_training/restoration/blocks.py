"""A few blocks that stand for a large image or volume."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import image_dims

# Blocks of this many values in all are looked at. That is enough to meet the rare bright parts of an image.
_MOST_CANDIDATES = 2**22


def choose_blocks(
    batch: Tensor, sides: Sequence[int], pixels: int, importance: Callable[[Tensor], Tensor], seed: int
) -> tuple[Tensor, Tensor]:
    """Blocks of about so many ``pixels`` in all, and the share of the data that each stands for.

    A block's chance grows with the mean ``importance`` of its pixels. The draws are spread evenly from the smoothest
    blocks to the roughest, so that few of them suffice.
    """
    if batch[:, 0].numel() <= pixels:
        return batch, batch.real.new_full((len(batch),), 1 / len(batch))
    blocks = _candidates(batch, sides, seed)
    count = max(1, round(pixels / blocks[0, 0].numel()))
    if len(blocks) <= count:
        return blocks, batch.real.new_full((len(blocks),), 1 / len(blocks))
    mass = _mass(blocks, importance)
    order = (blocks.var(spatial_axes(blocks)).mean(1) / mass).argsort()
    draws = (torch.arange(count).to(mass) + 0.5) / count * mass.sum()
    chosen, times = order[torch.searchsorted(mass[order].cumsum(0), draws)].unique(return_counts=True)
    return blocks[chosen], (times * mass.mean() / (count * mass[chosen])).to(batch.real.dtype)


def draw_blocks(
    batch: Tensor, sides: Sequence[int], count: int, importance: Callable[[Tensor], Tensor], seed: int
) -> Tensor:
    """So many blocks from anywhere, each with a chance that grows with its ``importance``. They may repeat."""
    size, generator = batch.shape[2:], torch.Generator().manual_seed(seed)
    sides = [min(side, n) for side, n in zip(sides, size, strict=True)]
    tries = (min(count, _most(batch, sides)),)
    images = torch.randint(len(batch), tries, generator=generator)
    # Corners beyond the edges are moved onto them, or the edges would seldom be seen.
    starts = [
        (torch.randint(n, tries, generator=generator) - side // 2).clamp(0, n - side)
        for side, n in zip(sides, size, strict=True)
    ]
    blocks = _cut(batch, torch.stack([images, *starts], 1), sides)
    return blocks[torch.multinomial(_mass(blocks, importance).cpu(), count, True, generator=generator)]


def _mass(blocks: Tensor, importance: Callable[[Tensor], Tensor]) -> Tensor:
    mass = importance(blocks).mean(image_dims(blocks)).double()
    # A block without noise is worth nothing, but must not be the only kind.
    return mass + 1e-6 * mass.mean() + torch.finfo(mass.dtype).tiny


def _most(batch: Tensor, sides: Sequence[int]) -> int:
    return max(1, _MOST_CANDIDATES // (batch.shape[1] * math.prod(sides)))


def _candidates(batch: Tensor, sides: Sequence[int], seed: int) -> Tensor:
    """Equal blocks that cover the batch, and overlap as little as they can."""
    size = batch.shape[2:]
    sides = [min(side, n) for side, n in zip(sides, size, strict=True)]
    starts = [
        torch.linspace(0, n - side, math.ceil(n / side)).long() for side, n in zip(sides, size, strict=True)
    ]
    corners = torch.cartesian_prod(torch.arange(len(batch)), *starts)
    order = torch.randperm(len(corners), generator=torch.Generator().manual_seed(seed))
    return _cut(batch, corners[order[: _most(batch, sides)]], sides)


def _cut(batch: Tensor, corners: Tensor, sides: Sequence[int]) -> Tensor:
    return torch.stack(
        [
            batch[(image, ..., *(slice(i, i + side) for i, side in zip(corner, sides, strict=True)))]
            for image, *corner in corners.tolist()
        ]
    )
