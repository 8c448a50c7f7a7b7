"""Conjugate gradients and BiCGSTAB, solving one independent system per image."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.reductions import dot, image_dims, norm, ratio, safe_norm

Matvec = Callable[[Tensor], Tensor]
Recurrence = Callable[[Matvec, Tensor, Tensor, float], Iterator[tuple[Tensor, Tensor]]]

# Looking at the residual waits for the device, so it is done only every few steps.
_CHECK_EVERY = 5


class Solution(NamedTuple):
    """``converged`` and the relative ``residual`` have one entry per image."""

    x: Tensor
    converged: Tensor
    residual: Tensor
    steps: int


def _cg(matvec: Matvec, x: Tensor, r: Tensor, tolerance: float) -> Iterator[tuple[Tensor, Tensor]]:
    direction, rr = r, dot(r, r)
    while True:
        product = matvec(direction)
        length = ratio(rr, dot(direction, product)) * (rr > tolerance**2)
        x, r = x + length * direction, r - length * product
        rr, previous = dot(r, r), rr
        direction = r + ratio(rr, previous) * direction * (rr > tolerance**2)
        yield x, rr


def _bicgstab(matvec: Matvec, x: Tensor, r: Tensor, tolerance: float) -> Iterator[tuple[Tensor, Tensor]]:
    shadow = direction = r
    rr = rho = dot(r, r)
    while True:
        active = rr > tolerance**2
        v = matvec(direction)
        alpha = ratio(rho, dot(shadow, v)) * active
        s = r - alpha * v
        t = matvec(s)
        omega = ratio(dot(t, s), dot(t, t)) * active
        x, r = x + alpha * direction + omega * s, s - omega * t
        rr, rho, previous = dot(r, r), dot(shadow, r), rho
        direction = r + ratio(rho, previous) * ratio(alpha, omega) * (direction - omega * v)
        yield x, rr


def _solve(
    recurrence: Recurrence, matvec: Matvec, b: Tensor, start: Tensor | None, tolerance: float, max_steps: int
) -> Solution:
    # Work on right-hand sides of norm 1: the squares of a tiny one would underflow.
    size = safe_norm(b)
    b = ratio(b, size)
    x, r = torch.zeros_like(b), b
    if start is not None:
        x = ratio(start, size)
        r = b - matvec(x)
    steps, residual, best = 0, norm(r), float("inf")
    while steps < max_steps:
        # The recurrence's own residual drifts from the true one, so restart for as long as that helps.
        if tolerance > 0:
            worst = float(residual.max())
            if not tolerance < worst < 0.5 * best:
                break
            best = worst if steps else best
        iterates = recurrence(matvec, x, r, tolerance / 2)
        while True:
            (x, rr), steps = next(iterates), steps + 1
            looks = tolerance > 0 and steps % _CHECK_EVERY == 0
            if steps == max_steps or (looks and not (rr > (tolerance / 2) ** 2).any()):
                break
        r = b - matvec(x)
        residual = norm(r)
    residual = residual.squeeze(image_dims(b))
    return Solution(x * size, residual <= tolerance, residual, steps)


def cg(
    matvec: Matvec, b: Tensor, start: Tensor | None = None, *, tolerance: float = 1e-5, max_steps: int = 1000
) -> Solution:
    """Solve a positive definite system. ``tolerance=0`` takes all ``max_steps`` and reads no value back."""
    return _solve(_cg, matvec, b, start, tolerance, max_steps)


def bicgstab(
    matvec: Matvec, b: Tensor, start: Tensor | None = None, *, tolerance: float = 1e-5, max_steps: int = 1000
) -> Solution:
    """Solve a system that need not be symmetric; the arguments are those of :func:`cg`."""
    return _solve(_bicgstab, matvec, b, start, tolerance, max_steps)
