"""The noise of an image of which only some pixels are known."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel._noise.estimate import fit_noise
from torchbilevel._noise.model import Noise
from torchbilevel._noise.patches import SIDE


def noise_of_known(measured: Tensor, known: Tensor) -> Noise | None:
    """For a batch, and its ``known`` pixels in the same shape; ``None`` if they are too few.

    Runs of known pixels, pushed together, make patches that are flat where the image is, with the same white noise.
    """
    rows = measured.movedim(1, -2).flatten(0, -3)
    known = known.all(1).flatten(0, -2)
    rows, known = (x[known.sum(1) >= SIDE] for x in (rows, known))
    if len(rows) < SIDE:
        return None
    before = (known.cumsum(1) - known.long())[:, :: math.ceil(SIDE / float(known.float().mean()))]
    ranks = before[..., None] + torch.arange(SIDE, device=known.device)
    complete = (ranks[..., -1] < known.sum(1, keepdim=True)).unfold(0, SIDE, SIDE // 2).all(-1)
    columns = (
        (~known).byte().argsort(dim=1, stable=True).gather(1, ranks.flatten(1).clamp(max=known.shape[1] - 1))
    )
    runs = rows.gather(2, columns[:, None].expand(-1, rows.shape[1], -1)).unflatten(2, (-1, SIDE))
    patches = runs.transpose(1, 2).unfold(0, SIDE, SIDE // 2)[complete].mT
    if not len(patches):
        return None
    return replace(fit_noise(patches.detach(), independent=True, aliased=True), correlation=None)
