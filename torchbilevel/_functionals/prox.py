"""Proximal maps and projections, as plain functions of tensors."""

import torch
from torch import Tensor

from torchbilevel._core.reductions import added, ratio


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """The proximal map of ``threshold·‖x‖₁``."""
    return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]


def project_simplex(x: Tensor) -> Tensor:
    """The nearest tensor whose entries are non-negative and sum to 1."""
    descending = x.flatten().sort(descending=True).values
    count = torch.arange(1, x.numel() + 1, device=x.device, dtype=x.dtype)
    return (x - ((descending.cumsum(0) - 1) / count).amax()).clamp(min=0)


def project_ball(field: tuple[Tensor, ...], radius: Tensor | float) -> tuple[Tensor, ...]:
    """Shorten each pixel's vector to ``radius``: the proximal map of isotropic TV's conjugate."""
    length = added(y * y for y in field).sqrt()
    factor = ratio(length.clamp(max=radius), length)
    return tuple(factor * y for y in field)


def prox_sum_penalty(x: Tensor, strength: Tensor | float) -> Tensor:
    """The proximal map of ``strength·(Σx - 1)²``."""
    return x - 2 * strength * (x.sum() - 1) / (1 + 2 * strength * x.numel())
