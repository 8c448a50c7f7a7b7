"""Restore an image or a volume of any size in overlapping tiles, so that the solver's memory is that of one tile."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbilevel._models.variational import Deconvolution
from torchbilevel._operators.base import Operator
from torchbilevel._operators.blur import Blur

Box = tuple[slice, ...]


class _Grid(NamedTuple):
    """A flat region takes its level from all its pixels, so no margin makes two tiles agree exactly.

    Most of the difference lies within the margin, which is thrown away; the rest is faded over the blend.
    Deconvolution guesses the scene beyond a tile, and a wrong guess echoes inwards, a kernel's width at a time.
    """

    values: int  # in one channel of a tile
    margin: int
    blend: int
    kernel_widths: float
    overlaps: int  # a tile is at least so many overlaps long, however wide the kernel


# A volume pays for its margins along three axes, and its flat regions, with more neighbours, are settled sooner.
_GRIDS = {2: _Grid(512**2, 24, 16, 2, 3), 3: _Grid(144**3, 8, 8, 0.5, 2)}


class Margin(NamedTuple):
    """The widths of a model's blurs along z, y and x, from which the margins of its tiles follow."""

    blur: tuple[int, ...] = (0, 0, 0)


def margin_for(model: nn.Module) -> Margin | None:
    """``None`` if the model belongs to the whole frame."""
    blur = (0, 0, 0)
    for module in model.modules():
        weights = (getattr(module, name, None) for name in ("weight", "second_weight"))
        has_map = any(
            isinstance(x, Tensor) and math.prod(x.shape[2 if x.ndim == 5 else -2 :]) > 1 for x in weights
        )
        wraps = "periodic" in (getattr(module, "boundary", None), getattr(module, "blur_boundary", None))
        if has_map or wraps or (isinstance(module, Operator) and not isinstance(module, Blur)):
            return None
        if isinstance(module, Blur | Deconvolution):
            blur = tuple(map(sum, zip(blur, (0, *module.kernel().shape)[-3:], strict=True)))  # type: ignore[assignment]
    return Margin(blur)


class Span(NamedTuple):
    """Along one axis: what a tile reads, the part of that which it contributes, and with what weights."""

    read: slice
    kept: slice
    weights: Tensor


def _spans(length: int, longest: int, margin: int, blend: int) -> list[Span]:
    """They are equally long, so one compiled step serves all, and start on the even pixels of a coarser scale."""
    overlap = 2 * margin + blend + 2
    count = 1 if length <= longest else math.ceil((length - overlap) / (longest - 1 - overlap))
    size = math.ceil((length + (count - 1) * overlap) / count)
    size += (length - size) % 2
    starts = [i * (length - size) // max(1, count - 1) // 2 * 2 for i in range(count)]
    blends = [(a + size + b - blend) // 2 for a, b in pairwise(starts)]
    fade, spans = (torch.arange(blend, dtype=torch.float64) + 0.5) / blend, []
    for start, first, last in zip(starts, [0, *blends], [*(x + blend for x in blends), length], strict=True):
        weights = fade.new_ones(last - first)
        if first > 0:
            weights[:blend] *= fade
        if last < length:
            weights[-blend:] *= 1 - fade
        spans.append(Span(slice(start, start + size), slice(first, last), weights))
    return spans


class Tile(NamedTuple):
    spans: tuple[Span, ...]

    @property
    def read(self) -> Box:
        return tuple(span.read for span in self.spans)

    @property
    def kept(self) -> Box:
        return tuple(span.kept for span in self.spans)

    def share(self, restored: Tensor) -> Tensor:
        """What the restored tile adds to the result at ``kept``. All tiles' weights sum to 1 everywhere."""
        for axis, (read, kept, weights) in enumerate(self.spans, -len(self.spans)):
            part = restored.narrow(axis, kept.start - read.start, len(weights))
            restored = part * weights.to(part.real.dtype).to(part.device).view(-1, *[1] * (-axis - 1))
        return restored


def tiles(size: Sequence[int], margin: Margin | None, values: int | None = None) -> list[Tile]:
    """Cover an (H, W) or a (D, H, W), in tiles of about ``values`` pixels."""
    grid = _GRIDS[len(size)]
    if margin is None:
        return [Tile(tuple(_spans(length, length, 0, grid.blend)[0] for length in size))]
    spans, room = {}, float(values or grid.values)
    for done, axis in enumerate(sorted(range(len(size)), key=size.__getitem__)):
        discarded = grid.margin + math.ceil(grid.kernel_widths * margin.blur[axis - len(size)])
        side = round(room ** (1 / (len(size) - done)))
        longest = max(side, grid.overlaps * (2 * discarded + grid.blend))
        spans[axis] = _spans(size[axis], longest, discarded, grid.blend)
        # A shallow volume leaves room for wider tiles.
        room /= min(size[axis], longest) if len(size) == 3 else side
    return [Tile(each) for each in product(*(spans[axis] for axis in range(len(size))))]


def restore_in_tiles(
    restore: Callable[[Tensor], Tensor], batch: Tensor, margin: Margin | None, values: int | None = None
) -> Tensor:
    """``restore`` maps a (1, C, ...) tile of a (B, C, H, W) or (B, C, D, H, W) ``batch`` to one of its shape."""
    if len(cover := tiles(batch.shape[2:], margin, values)) == 1:
        return torch.cat([restore(image[None]) for image in batch])
    result = torch.zeros_like(batch)
    for (image, restored), tile in product(zip(batch, result, strict=True), cover):
        restored[(..., *tile.kept)] += tile.share(restore(image[(None, ..., *tile.read)])[0]).to(result)
    return result
