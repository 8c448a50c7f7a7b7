"""Filters on every 2×2 block of an image, split by left-right symmetry.

Rows come first in these layouts. The rows that a filter sees then lie together in memory, so it meets them in one
matrix product with no copy of the patches.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode


def write(out: Tensor, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """``function(*inputs, out=out)``, which the compiler refuses if ``out`` is not contiguous."""
    return out.copy_(function(*inputs)) if is_in_torch_dispatch_mode() else function(*inputs, out=out)


def _taps(phases: Tensor, size: int) -> list[Tensor]:
    """What each tap of a filter's row sees, given the even and the odd columns apart."""
    halves, length = phases.unbind(), phases.shape[-1] - size // 2 + 1
    return [halves[k % 2].narrow(-1, k // 2, length) for k in range(size)]


class _Folded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, padded: Tensor, size: int) -> tuple[Tensor, Tensor]:
        taps = _taps(padded.unflatten(3, (-1, 2)).permute(4, 2, 1, 0, 3).contiguous(), size)
        even, odd = (padded.new_empty(len(taps[0]), size // 2, *taps[0].shape[1:]) for _ in range(2))
        for k, (plus, minus) in enumerate(zip(even.unbind(1), odd.unbind(1), strict=True)):
            write(plus, torch.add, taps[k], taps[-1 - k])
            write(minus, torch.sub, taps[k], taps[-1 - k])
        return even, odd

    @staticmethod
    def backward(ctx: Any, even: Tensor, odd: Tensor) -> tuple[Tensor, None]:
        return _Unfolded.apply(even, odd), None


class _Unfolded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, even: Tensor, odd: Tensor) -> Tensor:
        rows, half, channels, images, columns = even.shape
        ctx.size, phases = 2 * half, even.new_zeros(2, rows, channels, images, columns + half - 1)
        taps = _taps(phases, ctx.size)
        for k, (plus, minus) in enumerate(zip((even + odd).unbind(1), (even - odd).unbind(1), strict=True)):
            taps[k].add_(plus)
            taps[-1 - k].add_(minus)
        return torch.stack(phases.transpose(1, 3).unbind(), -1).flatten(3)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        return (*_Folded.apply(gradient, ctx.size),)


def _windows(x: Tensor, length: int, step: int) -> Tensor:
    """Overlapping matrices, as a view: ``length`` entries of the first two axes by all of the others."""
    return x.flatten(2).flatten(0, 1).unfold(0, length, step).mT


class _Slid(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, strips: Tensor, filters: Tensor) -> Tensor:
        ctx.save_for_backward(strips, filters)
        windows = _windows(strips, filters[0].numel(), filters.shape[1])
        found = strips.new_empty(len(windows), len(filters), *strips.shape[2:])
        torch.bmm(filters.flatten(1).expand(len(windows), -1, -1), windows, out=found.flatten(2))
        return found

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        strips, filters = ctx.saved_tensors
        return (
            _SlidBack.apply(gradient, filters) if ctx.needs_input_grad[0] else None,
            _in_filters(strips, gradient, filters) if ctx.needs_input_grad[1] else None,
        )


class _SlidBack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, responses: Tensor, filters: Tensor) -> Tensor:
        ctx.save_for_backward(responses, filters)
        count, size, half = filters.shape
        turned, reach = filters.reshape(count, half, size).flip(1).permute(2, 1, 0).flatten(1), half - 1

        def slid(x: Tensor, out: Tensor | None = None) -> Tensor:
            windows = _windows(x, half * count, count)
            return torch.bmm(turned.expand(len(windows), -1, -1), windows, out=out)

        if (rows := len(responses)) <= reach or reach == 0:
            zeros = responses.new_zeros(reach, *responses.shape[1:])
            return slid(torch.cat([zeros, responses, zeros])).view(-1, half, *responses.shape[2:]).clone()
        # Only the first and last rows need zeros beside them, which spares a padded copy of all the others.
        ends = slid(torch.cat([responses[-reach:], torch.zeros_like(responses[:reach]), responses[:reach]]))
        strips = responses.new_empty(2 * (rows + reach), half, *responses.shape[2:])
        pairs = strips.view(rows + reach, size, -1)
        pairs[rows:], pairs[:reach] = ends[:reach], ends[reach:]
        slid(responses, pairs[reach:rows])
        return strips

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        responses, filters = ctx.saved_tensors
        return (
            _Slid.apply(gradient, filters) if ctx.needs_input_grad[0] else None,
            _in_filters(gradient, responses, filters) if ctx.needs_input_grad[1] else None,
        )


def _in_filters(strips: Tensor, responses: Tensor, filters: Tensor) -> Tensor:
    windows = _windows(strips, filters[0].numel(), filters.shape[1])
    return (responses.flatten(2) @ windows.mT).sum(0).view(filters.shape)


def respond(padded: Tensor, filters: Tensor) -> list[Tensor]:
    """The responses ``(rows, n, C, B, columns)`` to filters that are even from left to right, and to odd ones.

    ``filters`` is ``(2, n, size, size/2)``: the left halves of the even ones, and of the odd ones. All sides are even.
    """
    return list(map(_Slid.apply, _Folded.apply(padded, filters.shape[2]), filters))


def spread(responses: Sequence[Tensor], filters: Tensor) -> Tensor:
    """The adjoint of :func:`respond`."""
    return _Unfolded.apply(*map(_SlidBack.apply, responses, filters))
