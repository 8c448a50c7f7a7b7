"""Restore an image of any size in overlapping tiles, so that the solver's memory is that of one tile."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchbilevel._models.variational import Deconvolution
from torchbilevel._operators.blur import Blur
from torchbilevel._operators.sampling import FourierSampling, Mask

TILE = 512
# A flat region takes its level from all its pixels, so no margin makes two tiles agree exactly. Most of the
# difference lies within the margin, which is thrown away; the rest is faded over the blend.
_MARGIN = 24
_BLEND = 16
# Deconvolution guesses the scene beyond a tile, and a wrong guess echoes inwards, a kernel's width at a time.
_KERNEL_WIDTHS = 2


def margin_for(model: nn.Module) -> int | None:
    """How much of a tile's edge to discard, or ``None`` if the model belongs to the whole frame."""
    margin = _MARGIN
    for module in model.modules():
        weight = getattr(module, "weight", None)
        has_map = isinstance(weight, Tensor) and math.prod(weight.shape[-2:]) > 1
        wraps = "periodic" in (getattr(module, "boundary", None), getattr(module, "blur_boundary", None))
        if has_map or wraps or isinstance(module, Mask | FourierSampling):
            return None
        if isinstance(module, Blur | Deconvolution):
            margin += _KERNEL_WIDTHS * max(module.kernel().shape)
    return margin


def spans(length: int, margin: int | None, tile: int = TILE) -> list[slice]:
    """Overlapping stretches that cover ``length``. They are equally long, so one compiled step serves all."""
    if margin is None:
        return [slice(0, length)]
    overlap = 2 * margin + _BLEND
    count = max(1, math.ceil((length - overlap) / (max(tile, 3 * overlap) - overlap)))
    size = math.ceil((length + (count - 1) * overlap) / count)
    starts = (i * (length - size) // max(1, count - 1) for i in range(count))
    return [slice(start, start + size) for start in starts]


def _shares(stretches: list[slice]) -> list[tuple[int, int]]:
    """What each stretch contributes: from the start of one blend, mid-overlap, to the end of the next."""
    blends = [(a.stop + b.start - _BLEND) // 2 for a, b in pairwise(stretches)]
    return list(zip([0, *blends], [*(x + _BLEND for x in blends), stretches[-1].stop], strict=True))


def restore_in_tiles(
    restore: Callable[[slice, slice], Tensor],
    store: Callable[[Tensor, slice], None],
    rows: list[slice],
    columns: list[slice],
) -> None:
    """``restore(rows, columns)`` gives a (C, h, w) tile; ``store(band, rows)`` takes finished rows, once each."""
    above = None
    for row, (top, bottom) in zip(rows, _shares(rows), strict=True):
        for column, (left, right) in zip(columns, _shares(columns), strict=True):
            tile = restore(row, column)
            part = tile[:, top - row.start : bottom - row.start, left - column.start : right - column.start]
            if left == 0:
                band = part.new_empty(len(part), bottom - top, columns[-1].stop)
                fade = (torch.arange(_BLEND).to(part) + 0.5) / _BLEND
                band[..., :right] = part
            else:
                band[..., left : left + _BLEND].lerp_(part[..., :_BLEND], fade)
                band[..., left + _BLEND : right] = part[..., _BLEND:]
        if above is not None:
            band[:, :_BLEND] = above.lerp(band[:, :_BLEND], fade[:, None])
        if row is not rows[-1]:
            band, above = band[:, :-_BLEND], band[:, -_BLEND:].clone()
        store(band, slice(top, top + band.shape[1]))
