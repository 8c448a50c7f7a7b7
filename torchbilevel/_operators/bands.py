"""A bank of mirror pairs applied to whole images, one band of rows at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbilevel._operators.mirrored import analyse, matrices, synthesise

# Each pixel expands to some hundred values, so a CPU works through an image in bands that stay in its cache.
_BAND_PIXELS = 2**13
# The compiler builds every band anew, so it gets few of them.
_COMPILED_BAND_PIXELS = 2**16
_COMPILED_BANDS = 4
_GPU_BAND_PIXELS = 2**20


def _mirrored(start: int, stop: int, length: int, device: torch.device) -> Tensor:
    position = torch.arange(start, stop, device=device).remainder(2 * length)
    return torch.minimum(position, 2 * length - 1 - position)


def _band_pixels(u: Tensor) -> int:
    pixels = u[:, 0].numel()
    if not u.is_cpu:
        return _GPU_BAND_PIXELS
    if is_in_torch_dispatch_mode():
        return max(_COMPILED_BAND_PIXELS, pixels // _COMPILED_BANDS + u.shape[-1])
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
            found = iter(torch.autograd.grad(ctx.function(*inputs), wanted, gradient, create_graph=again))
        return None, *(next(found) if x.requires_grad else None for x in inputs)


class Bands:
    """A batch, mirrored by ``radius`` at its edges and cut into overlapping bands.

    Responses are ``(B, 2, pairs, pixels)``: those of the filters given, and those of their mirror images.
    """

    def __init__(self, u: Tensor, radius: int) -> None:
        self.shape, self.radius = u.shape, radius
        height, width = u.shape[-2:]
        step = max(2 * radius, _band_pixels(u) // width)
        rows = [
            _mirrored(top - radius, min(top + step, height) + radius, height, u.device)
            for top in range(0, height, step)
        ]
        self.rows, self.columns = torch.cat(rows), _mirrored(-radius, width + radius, width, u.device)
        groups = u.index_select(3, self.columns).index_select(2, self.rows).split(max(1, step // height))
        self.bands = [group.split([len(x) for x in rows], dim=2) for group in groups]

    def _each(self, function: Callable[..., Tensor], arguments: tuple[Tensor, ...], dim: int) -> Tensor:
        if len(self.bands) == len(self.bands[0]) == 1:
            return function(self.bands[0][0], *arguments)
        results = ([_Recomputed.apply(function, band, *arguments) for band in group] for group in self.bands)
        return torch.cat([torch.cat(group, dim) for group in results])

    def total(self, half: Tensor, potential: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """``Σ potential(Ku, *arguments)`` for each image."""

        def on_band(band: Tensor, filters: Tensor, *arguments: Tensor) -> Tensor:
            return potential(analyse(band, filters, self.radius), *arguments).flatten(1).sum(1, keepdim=True)

        return self._each(on_band, (matrices(half), *arguments), 1).sum(1)

    def filtered(
        self, analysis: Tensor, synthesis: Tensor, activation: Callable[..., Tensor], *arguments: Tensor
    ) -> Tensor:
        """``Sᵀ activation(Au, *arguments)``."""
        radius, (batch, channels, height, width) = self.radius, self.shape

        def on_band(band: Tensor, first: Tensor, second: Tensor, *arguments: Tensor) -> Tensor:
            return synthesise(activation(analyse(band, first, radius), *arguments), second, radius, width)

        u = self._each(on_band, (matrices(analysis), matrices(synthesis), *arguments), 2)
        u = u.new_zeros(batch, channels, height, u.shape[-1]).index_add(2, self.rows, u)
        return u.new_zeros(self.shape).index_add(3, self.columns, u)
