"""Filters applied to whole images, one band of rows at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbilevel._core.reductions import added

# Each pixel expands to some hundred values, so a CPU works through an image in bands that stay in its cache.
_BAND_PIXELS = 2**13
# Filters that skip pixels make fewer values with more operations, which two threads share only in larger bands.
_STRIDED = 10
# The compiler builds every band anew, so it gets few of them.
_COMPILED_BAND_PIXELS = 2**16
_COMPILED_BANDS = 4
_GPU_BAND_PIXELS = 2**20


def _mirrored(start: int, stop: int, length: int, device: torch.device) -> Tensor:
    position = torch.arange(start, stop, device=device).remainder(2 * length)
    return torch.minimum(position, 2 * length - 1 - position)


def _band_pixels(u: Tensor, cell: int) -> int:
    pixels = u[:, 0].numel()
    if not u.is_cpu:
        return _GPU_BAND_PIXELS
    if is_in_torch_dispatch_mode():
        return max(_COMPILED_BAND_PIXELS, pixels // _COMPILED_BANDS + u.shape[-1])
    if cell > 1:
        return _BAND_PIXELS * _STRIDED // u.shape[1]
    # Bands cost a backward pass a second forward one, which a batch of a few patches would not repay.
    return _BAND_PIXELS * (1 if pixels > 4 * _BAND_PIXELS else 4)


class _Recomputed(torch.autograd.Function):
    """``function(*inputs)``, run again in the backward pass: its patches would keep a kilobyte for each pixel.

    ``torch.utils.checkpoint`` does the same, but first imports the compiler, which takes longer than most solves.
    """

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # A view of its own keeps each input's derivative partial, even if one input was made from another.
            inputs = [x.view_as(x) for x in ctx.saved_tensors]
            wanted = [x for x in inputs if x.requires_grad]
            output = ctx.function(*inputs)
            found = iter(torch.autograd.grad(output, wanted, gradient, create_graph=again, allow_unused=True))
        return None, *(next(found) if x.requires_grad else None for x in inputs)


class Bands:
    """A batch, mirrored by ``radius`` at its edges and cut into overlapping bands.

    A function of a band is also given ``inside``, which is 1 at the pixels within the image: to fill whole squares of
    side ``cell``, the image is mirrored further. ``pixels`` overrides the size of a band.
    """

    def __init__(self, u: Tensor, radius: int, cell: int = 1, pixels: int | None = None) -> None:
        self.shape = u.shape
        height, width = (n + -n % cell for n in u.shape[-2:])
        step = max(2 * radius + cell - 1, (pixels or _band_pixels(u, cell)) // width) // cell * cell
        tops = range(0, height, step)
        rows = [
            _mirrored(top - radius, min(top + step, height) + radius, u.shape[-2], u.device) for top in tops
        ]
        self.rows, self.columns = torch.cat(rows), _mirrored(-radius, width + radius, u.shape[-1], u.device)
        groups = u.index_select(3, self.columns).index_select(2, self.rows).split(max(1, step // height))
        self.bands = [group.split([len(x) for x in rows], dim=2) for group in groups]
        down, across = (
            torch.arange(m, device=u.device) < n for m, n in zip((height, width), u.shape[-2:], strict=True)
        )
        self.insides = [torch.outer(x, across).to(u.dtype) for x in down.split(step)]

    def _each(self, function: Callable[..., Tensor], arguments: tuple[Tensor, ...]) -> list[list[Tensor]]:
        alone = len(self.bands) == len(self.insides) == 1
        call = function if alone or not torch.is_grad_enabled() else partial(_Recomputed.apply, function)
        return [
            [call(*pair, *arguments) for pair in zip(group, self.insides, strict=True)]
            for group in self.bands
        ]

    def total(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """The sum of ``function(band, inside, *arguments)``, which is one number for each image."""
        return torch.cat([added(group) for group in self._each(function, arguments)])

    def gradient(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """The gradient of a :meth:`total`, from the ``function`` that gives each band's."""
        u = torch.cat([torch.cat(group, 2) for group in self._each(function, arguments)])
        u = u.new_zeros(*self.shape[:-1], u.shape[-1]).index_add(2, self.rows, u)
        return u.new_zeros(self.shape).index_add(3, self.columns, u)
