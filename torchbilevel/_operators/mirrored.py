"""Filters that come in mirror pairs, applied to images that are mirrored at their edges.

Each filter is even or odd under a half turn, and the bank holds its left-right mirror image too. That buys two things.

- An image and its three reflections tile a torus, on which such a bank responds alike to all four. So the bank's
  norm on any image, edges included, is at most the peak of its spectrum. Other banks can reach twice that.
- The filters of a pair are the sum and the difference of two that are even or odd along each axis. Those act on
  patches folded into one quadrant, by matrix products with about a third of a convolution's multiplications.

Only one filter of each pair is passed around: ``(pairs, C, size, size)``, the even half first.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

# Frequencies sampled in [0, π] for each degree of the spectrum, which is a trigonometric polynomial.
_SAMPLES_PER_DEGREE = 16
# Between its samples such a polynomial rises by at most the secant of π/32 along each axis.
_BETWEEN_SAMPLES = 1 / math.cos(math.pi / (2 * _SAMPLES_PER_DEGREE)) ** 2
# Each pixel expands to some hundred values, so a CPU works through an image in bands that stay in its cache.
_BAND_PIXELS = 2**13
# A GPU wants to be filled, and a compiler would build every band anew.
_WIDE_BAND_PIXELS = 2**20


def _signs(like: Tensor) -> Tensor:
    return 1 - 2 * torch.arange(2, dtype=like.dtype, device=like.device)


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


def _matrices(half: Tensor) -> Tensor:
    """What multiplies the folded patches: ``(x parity, half-turn parity, pairs / 2, C · quadrant)``."""
    radius = half.shape[-1] // 2
    right, left = half[..., radius:, radius:], half[..., radius:, : radius + 1].flip(-1)
    # Folding counts the middle row and column twice.
    share = 1 - (torch.arange(radius + 1, device=half.device) == 0).to(half.dtype) / 2
    parts = torch.stack([right + left, right - left]) * torch.outer(share, share / 2)
    return parts.mT.reshape(2, 2, len(half) // 2, -1)


def _responses(band: Tensor, matrices: Tensor, radius: int) -> Tensor:
    folded = _Fold.apply(band, radius).flatten(-2).flatten(3, 5)
    return _Butterfly.apply((matrices @ folded).flatten(2, 3))


def _mirrored(start: int, stop: int, length: int, device: torch.device) -> Tensor:
    position = torch.arange(start, stop, device=device).remainder(2 * length)
    return torch.minimum(position, 2 * length - 1 - position)


@cache
def _keep_freed_memory() -> None:
    """glibc hands back freed memory beyond twice the largest block it has seen freed, up to 32 MiB.

    Then every band pays for fresh pages, which can triple its time. This block is never touched, so it is free.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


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
        pixels = _WIDE_BAND_PIXELS
        if u.is_cpu and not is_in_torch_dispatch_mode():
            _keep_freed_memory()
            # Bands cost a backward pass a second forward one, which a batch of a few patches would not repay.
            pixels = _BAND_PIXELS * (1 if len(u) * height * width > 4 * _BAND_PIXELS else 4)
        step = max(2 * radius, pixels // width)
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

        def on_band(band: Tensor, matrices: Tensor, *arguments: Tensor) -> Tensor:
            return (
                potential(_responses(band, matrices, self.radius), *arguments).flatten(1).sum(1, keepdim=True)
            )

        return self._each(on_band, (_matrices(half), *arguments), 1).sum(1)

    def filtered(
        self, analysis: Tensor, synthesis: Tensor, activation: Callable[..., Tensor], *arguments: Tensor
    ) -> Tensor:
        """``Sᵀ activation(Au, *arguments)``."""
        radius, (batch, channels, height, width) = self.radius, self.shape

        def on_band(band: Tensor, first: Tensor, second: Tensor, *arguments: Tensor) -> Tensor:
            slopes = _Butterfly.apply(activation(_responses(band, first, radius), *arguments))
            folded = second @ slopes.unflatten(2, (2, -1))
            return _Unfold.apply(folded.view(len(band), 2, 2, channels, radius + 1, radius + 1, -1, width))

        u = self._each(on_band, (_matrices(analysis), _matrices(synthesis).mT, *arguments), 2)
        u = u.new_zeros(batch, channels, height, u.shape[-1]).index_add(2, self.rows, u)
        return u.new_zeros(self.shape).index_add(3, self.columns, u)
