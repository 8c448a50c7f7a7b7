"""The square patches around every 2×2 block of an image, and the image at half its size."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


class _Patches(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, padded: Tensor, size: int, dtype: torch.dtype) -> Tensor:
        ctx.dtype, half = padded.dtype, size // 2
        # One axis at a time, with even and odd rows apart, so that the larger pass runs over whole planes.
        across = padded.unfold(3, size, 2).unflatten(2, (-1, 2)).permute(1, 3, 5, 0, 2, 4).contiguous()
        windows = across.unfold(4, half, 1).permute(0, 6, 1, 2, 3, 4, 5)
        centre = windows[:, half // 2, 0, half][:, None, None, None]
        found = windows.clone(memory_format=torch.contiguous_format).sub_(centre)
        return found.to(dtype).flatten(1, 2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Overlap.apply(gradient, ctx.dtype), None, None


def _shifted_sum(x: Tensor, shifts: int, dim: int) -> Tensor:
    """The sum of the slices of ``x`` along ``shifts``, each moved one further along ``dim``."""
    parts, length = x.unbind(shifts), x.shape[dim]
    shape = list(parts[0].shape)
    shape[dim] += len(parts) - 1
    total = x.new_zeros(shape)
    for shift, part in enumerate(parts):
        total.narrow(dim, shift, length).add_(part)
    return total


class _Overlap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, dtype: torch.dtype) -> Tensor:
        ctx.size, ctx.dtype = x.shape[1], x.dtype
        windows = x.to(dtype).unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
        even, odd = _shifted_sum(_shifted_sum(windows, 1, -2), 2, -1).permute(2, 3, 0, 4, 1, 5)
        return torch.stack([even, odd], -1).flatten(4, 5).flatten(2, 3)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Patches.apply(gradient, ctx.size, ctx.dtype), None


def patches(padded: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """Every second patch along both axes, ``(C, size, size, B, rows, columns)``, for filters of zero mean only.

    Each has a central pixel taken off, which such filters do not see. So ``dtype`` rounds a patch's contrast, and
    not its brightness. All sides are even.
    """
    return _Patches.apply(padded, size, dtype)


def overlap(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Patches of zero mean, added up in their places: the adjoint of :func:`patches`."""
    return _Overlap.apply(x, dtype)


class _Halved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor) -> Tensor:
        x = functional.pad(u, (1, 1, 1, 1), "replicate")
        x = (x[..., :-2:2, :] + x[..., 3::2, :]).add_(x[..., 1:-1:2, :] + x[..., 2::2, :], alpha=3)
        return (x[..., :-2:2] + x[..., 3::2]).add_(x[..., 1:-1:2] + x[..., 2::2], alpha=3).div_(32)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _doubled(gradient)


def _doubled(x: Tensor) -> Tensor:
    return functional.interpolate(x / 2, scale_factor=2, mode="bilinear")


def halved(u: Tensor) -> Tensor:
    """``u`` smoothed by (1, 3, 3, 1) at half its size, rounded down. The map has a norm of 1."""
    height, width = u.shape[-2:]
    return _Halved.apply(u[..., : height - height % 2, : width - width % 2])


def halved_adjoint(x: Tensor, shape: torch.Size) -> Tensor:
    """The adjoint of :func:`halved`, for images of this ``shape``."""
    return functional.pad(_doubled(x), (0, shape[-1] % 2, 0, shape[-2] % 2))
