"""Convex functions φ of a field, and what the primal-dual step needs of them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.derivatives import gradient_of
from torchbilevel._core.reductions import IMAGE_DIMS, added, ratio
from torchbilevel._linear.differences import Field

FieldMap = Callable[[Field], Field]

# Exact TV is the limit of the smoothed formulas. This keeps them off 0/0; its square is still a normal float32.
_LEAST_ROUNDING = 1e-18
# Small enough to vanish beside any smoothing, large enough for the second derivative of its root in float32.
_LEAST_SQUARE = 1e-24


class Potential:
    """A convex function φ applied to each entry. A subclass writes ``value`` and ``prox``."""

    def value(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def prox(self, t: Tensor, step: Tensor) -> Tensor:
        """``argmin_x ½(x - t)² + step·φ(x)``, entry by entry."""
        raise NotImplementedError

    def _total(self, field: Field) -> Tensor:
        return added([self.value(t) for t in field])

    def _slope(self, field: Field) -> Field:
        return tuple(gradient_of(self.value, t) for t in field)

    def _reach(self, field: Field) -> Tensor:
        """Per image, the size of t over which φ′ builds up; the dual step length is the weight over this."""
        return added([t.abs().mean(IMAGE_DIMS, keepdim=True) for t in field]) / (2 * len(field))

    def _resolve(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, FieldMap]:
        """Solve ``weight·φ′(t) + sigma·t = s``. Return φ′(t), and the derivative of ``sigma·t`` in ``s``."""
        points = tuple(self.prox(x / sigma, weight / sigma) for x in s)
        gains = [gradient_of(lambda x: self.prox(x, weight / sigma), x / sigma) for x in s]
        at_weight_zero = self._slope(points)
        slopes = (ratio(x - sigma * t, weight, v) for x, t, v in zip(s, points, at_weight_zero, strict=True))
        return tuple(slopes), _entrywise(gains)


def _entrywise(gains: list[Tensor]) -> FieldMap:
    return lambda field: tuple(gain * x for gain, x in zip(gains, field, strict=True))


class Quadratic(Potential):
    """``½t²``."""

    def value(self, t: Tensor) -> Tensor:
        return 0.5 * t * t

    def _reach(self, field: Field) -> Tensor:
        return torch.ones_like(field[0][:, :1, :1, :1])

    def _resolve(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, FieldMap]:
        return tuple(x / (weight + sigma) for x in s), _entrywise([sigma / (weight + sigma)] * len(s))


@dataclass(frozen=True)
class SmoothAbs(Potential):
    """The paper's C² function ρ_γ: ``t²/γ - |t|³/(3γ²)`` for ``|t| ≤ γ``, and ``|t| - γ/3`` beyond."""

    smoothing: float

    def value(self, t: Tensor) -> Tensor:
        gamma = self.smoothing
        if gamma == 0:
            return t.abs()
        # Through t², not |t|²: autograd gives the latter no curvature at zero.
        return torch.where(
            t.abs() <= gamma, t * t * (1 / gamma - t.abs() / (3 * gamma**2)), t.abs() - gamma / 3
        )

    def _slope(self, field: Field) -> Field:
        if self.smoothing == 0:
            return tuple(t.sign() for t in field)
        clamped = ((t / self.smoothing).clamp(-1, 1) for t in field)
        return tuple(a * (2 - a.abs()) for a in clamped)

    def _reach(self, field: Field) -> Tensor:
        return super()._reach(field) + self.smoothing

    def _radial(self, length: Tensor, weight: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """φ′(t)/|s| and the gain, for |s| = ``length``. Inside the smoothing, a = |t|/γ solves a quadratic."""
        half = (sigma * (self.smoothing / 2)).clamp(min=_LEAST_ROUNDING)
        # In place where it can be: eagerly, this function is a third of a step.
        square = (weight + 2 * half - length).relu_().mul_(weight).add_(half * half)
        inverse_root = square.rsqrt()
        a_over_length = square.mul_(inverse_root).add_(weight + half).clamp_(min=length).reciprocal_()
        return (length * a_over_length).neg_().add_(2).mul_(a_over_length), inverse_root.mul_(half)

    def _resolve(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, FieldMap]:
        factors, gains = zip(*(self._radial(x.abs(), weight, sigma) for x in s), strict=True)
        return tuple(factor * x for factor, x in zip(factors, s, strict=True)), _entrywise(list(gains))


def _pixel_dot(a: Field, b: Field) -> Tensor:
    total = added([x * y for x, y in zip(a, b, strict=True)])
    return total.sum(-3, keepdim=True) if total.shape[-3] > 1 else total


class SmoothNorm(SmoothAbs):
    """ρ_γ of each pixel's 2-norm, taken over directions and channels."""

    def _length(self, field: Field) -> Tensor:
        # The square root has no derivative at zero, so it never sees a zero.
        return _pixel_dot(field, field).clamp(min=_LEAST_SQUARE).sqrt()

    def _total(self, field: Field) -> Tensor:
        length, gamma = self._length(field), self.smoothing
        if gamma == 0:
            return length
        inside = _pixel_dot(field, field) * (1 / gamma - length / (3 * gamma**2))
        return torch.where(length <= gamma, inside, length - gamma / 3)

    def _slope(self, field: Field) -> Field:
        length = self._length(field)
        inverse = length.clamp(min=self.smoothing).reciprocal()
        return tuple((2 - length * inverse) * inverse * t for t in field)

    def _resolve(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, FieldMap]:
        square = _pixel_dot(s, s)
        factor, along = self._radial(square.sqrt(), weight, sigma)
        across = 1 - weight * factor
        bend = (along - across) / square.clamp(min=_LEAST_SQUARE)

        def gain(field: Field) -> Field:
            radial = bend * _pixel_dot(s, field)
            return tuple(across * x + radial * y for x, y in zip(field, s, strict=True))

        return tuple(factor * x for x in s), gain
