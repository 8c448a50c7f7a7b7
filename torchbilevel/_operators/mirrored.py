"""Filters that come in mirror pairs, applied to images that are mirrored at their edges.

Each filter is even or odd under a half turn, and the bank holds its left-right mirror image too. That buys two things.

- An image and its three reflections tile a torus, on which such a bank responds alike to all four. So the bank's
  norm on any image, edges included, is at most the peak of its spectrum. Other banks can reach twice that.
- The filters of a pair are the sum and the difference of two that are even or odd along each axis. Those act on
  patches folded into one quadrant, by matrix products with about a third of a convolution's multiplications.

Only one filter of each pair is passed around: ``(pairs, C, size, size)``, the even half first.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# Frequencies sampled in [0, π] for each degree of the spectrum, which is a trigonometric polynomial.
_SAMPLES_PER_DEGREE = 16
# Between its samples such a polynomial rises by at most the secant of π/32 along each axis.
_BETWEEN_SAMPLES = 1 / math.cos(math.pi / (2 * _SAMPLES_PER_DEGREE)) ** 2


def _signs(like: Tensor) -> Tensor:
    return 1 - 2 * torch.arange(2, dtype=like.dtype, device=like.device)


def cosine_basis(count: int, like: Tensor) -> Tensor:
    """Orthonormal rows; for RGB, brightness and two colour differences."""
    index = torch.arange(count, dtype=like.dtype, device=like.device)
    return functional.normalize(torch.outer(index, (index + 0.5) * math.pi / count).cos(), dim=1)


def symmetric(taps: Tensor) -> Tensor:
    """``taps`` with zero mean, the first half made even under a half turn and the second odd."""
    parity = _signs(taps).repeat_interleave(len(taps) // 2).view(-1, 1, 1, 1)
    taps = taps + parity * taps.flip(-2, -1)
    return taps - taps.mean((-2, -1), keepdim=True)


def squared_norm(half: Tensor) -> Tensor:
    """An upper bound on the whole bank's squared norm, on images of any size.

    It is within 1 % for one channel. Across channels it is Gershgorin's, which is as close if they hardly mix.
    """
    degree, by_channel = half.shape[-1] - 1, half.transpose(0, 1)
    correlation = functional.conv2d(by_channel, by_channel, padding=degree)
    like: dict[str, Any] = {"dtype": half.dtype, "device": half.device}
    frequencies = torch.linspace(0, math.pi, _SAMPLES_PER_DEGREE * degree + 1, **like)
    waves = torch.outer(frequencies, torch.arange(-degree, degree + 1, **like)).cos()
    return 2 * _BETWEEN_SAMPLES * (waves @ correlation @ waves.T).abs().sum(1).amax()


class _Butterfly(torch.autograd.Function):
    """The sum and the difference of the two halves of dimension 1. Autograd's adjoint compiles to a scalar loop."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return torch.addcmul(x[:, :1], _signs(x).view(2, 1, 1), x[:, 1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Butterfly.apply(gradient)


def _gather(x: Tensor, signs: Tensor, dim: int, radius: int) -> Tensor:
    """``x`` shifted forth along ``dim``, plus ``signs`` times ``x`` shifted back. Shifts are a new dimension -3."""
    x = x.contiguous()
    shape, strides = list(x.shape), list(x.stride())
    shape[dim] -= 2 * radius
    shape.insert(-2, radius + 1)
    strides.insert(-2, x.stride(dim))
    # Unlike unfold, as_strided makes the compiler store x, where it would compute it again for every shift.
    windows = x.as_strided([*shape[:-3], 2 * radius + 1, *shape[-2:]], strides)
    forth, back = windows[..., radius:, :, :], windows[..., : radius + 1, :, :].flip(-3)
    forth = torch.broadcast_tensors(forth, signs)[0].clone(memory_format=torch.contiguous_format)
    return forth.addcmul_(signs, back)


class _Fold(torch.autograd.Function):
    """Every patch folded into a quadrant: ``(B, x parity, half-turn parity, C, x offset, y offset, H, W)``."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, radius: int) -> Tensor:
        signs = _signs(u)
        across = _gather(u[:, None, None], signs.view(2, 1, 1, 1, 1, 1), -1, radius)
        return _gather(across, torch.outer(signs, signs).view(2, 2, 1, 1, 1, 1, 1), -2, radius)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Unfold.apply(gradient), None


def _spread(forth: Tensor, back: Tensor, dim: int) -> Tensor:
    """The adjoint of :func:`_gather`."""
    radius, length = forth.shape[-3] - 1, forth.shape[dim]
    shape = [*forth.shape[:-3], *forth.shape[-2:]]
    shape[dim] += 2 * radius
    total = forth.new_zeros(shape)
    for shift in range(radius + 1):
        total.narrow(dim, radius + shift, length).add_(forth.select(-3, shift))
        total.narrow(dim, radius - shift, length).add_(back.select(-3, shift))
    return total


class _Unfold(torch.autograd.Function):
    """The adjoint of :class:`_Fold`. Autograd's own would fill a tensor of all the patches for each shift."""

    @staticmethod
    def forward(ctx: Any, folded: Tensor) -> Tensor:
        ctx.radius = folded.shape[-3] - 1
        (ee, eo), (oo, oe) = (x.unbind(1) for x in folded.unbind(1))
        even, odd = _spread(ee + eo, ee - eo, -2), _spread(oe + oo, oe - oo, -2)
        return _spread(even + odd, even - odd, -1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Fold.apply(gradient, ctx.radius)


def matrices(half: Tensor) -> Tensor:
    """What multiplies the folded patches: ``(x parity, half-turn parity, pairs / 2, C · quadrant)``."""
    radius = half.shape[-1] // 2
    right, left = half[..., radius:, radius:], half[..., radius:, : radius + 1].flip(-1)
    # Folding counts the middle row and column twice.
    share = 1 - (torch.arange(radius + 1, device=half.device) == 0).to(half.dtype) / 2
    parts = torch.stack([right + left, right - left]) * torch.outer(share, share / 2)
    return parts.mT.reshape(2, 2, len(half) // 2, -1)


def analyse(padded: Tensor, filters: Tensor, radius: int) -> Tensor:
    """``(B, 2, pairs, pixels)``: the responses of the :func:`matrices` ``filters``, and of their mirror images."""
    folded = _Fold.apply(padded, radius).flatten(-2).flatten(3, 5)
    return _Butterfly.apply((filters @ folded).flatten(2, 3))


def synthesise(responses: Tensor, filters: Tensor, radius: int, width: int) -> Tensor:
    """The adjoint of :func:`analyse`, for an image of this ``width`` before padding."""
    folded = filters.mT @ _Butterfly.apply(responses).unflatten(2, (2, -1))
    return _Unfold.apply(folded.unflatten(4, (-1, width)).unflatten(3, (-1, radius + 1, radius + 1)))
