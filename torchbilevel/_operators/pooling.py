"""Maps to a grid of half the size, and their adjoints."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    """A map whose adjoint is known. Autograd would fill a whole tensor with zeros for each slice."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, function
        return function(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *ctx.maps), None, None


def _halve(u: Tensor) -> Tensor:
    x = functional.pad(u, (1, 1, 1, 1), "replicate")
    x = (x[..., :-2:2, :] + x[..., 3::2, :]).add_(x[..., 1:-1:2, :] + x[..., 2::2, :], alpha=3)
    return (x[..., :-2:2] + x[..., 3::2]).add_(x[..., 1:-1:2] + x[..., 2::2], alpha=3).div_(32)


def _double(x: Tensor) -> Tensor:
    return functional.interpolate(x / 2, scale_factor=2, mode="bilinear")


def halved(u: Tensor) -> Tensor:
    """``u`` smoothed by (1, 3, 3, 1) at half its size, rounded down. The map has a norm of 1."""
    height, width = u.shape[-2:]
    return _Linear.apply(u[..., : height - height % 2, : width - width % 2], _halve, _double)


def halved_adjoint(x: Tensor, shape: torch.Size) -> Tensor:
    """The adjoint of :func:`halved`, for images of this ``shape``."""
    return functional.pad(_double(x), (0, shape[-1] % 2, 0, shape[-2] % 2))


def _pool(pairs: Tensor) -> Tensor:
    x = pairs[:-1] + pairs[1:]
    x = x[..., ::2] + x[..., 1::2]
    return x[..., :-1] + x[..., 1:]


def _neighbours_adjoint(x: Tensor, dim: int) -> Tensor:
    padded = functional.pad(x, (0, 0) * (x.ndim - 1 - dim) + (0, 1))
    padded.narrow(dim, 1, x.shape[dim]).add_(x)
    return padded


def _unpool(x: Tensor) -> Tensor:
    x = _neighbours_adjoint(_neighbours_adjoint(x, 0), x.ndim - 1)
    doubled = x.new_empty(*x.shape, 2)
    doubled[..., 0] = doubled[..., 1] = x
    return doubled.flatten(-2)


def pooled(x: Tensor) -> Tensor:
    """The sums over every second window of 4×4 in the first and the last axis, whose lengths are even."""
    return _Linear.apply(torch.add(*x.unflatten(0, (-1, 2)).unbind(1)), _pool, _unpool)


def add_pooled_adjoint(x: Tensor, sums: Tensor, factor: Tensor) -> Tensor:
    """``factor·x``, plus the adjoint of :func:`pooled` at ``sums``. It may overwrite ``x``."""
    x, factor = (y.unflatten(0, (-1, 2)) for y in (x, factor))
    spread = _Linear.apply(sums, _unpool, _pool)[:, None]
    return torch.addcmul(spread, x, factor, out=None if torch.is_grad_enabled() else x).flatten(0, 1)
