"""The functions φ of the built-in regularisers and data terms, with closed forms for the primal-dual step."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.errors import check_number
from torchbilevel._core.images import channel_axis
from torchbilevel._core.reductions import added, per_image
from torchbilevel._functionals.base import Gain, Potential, Scalar, entrywise
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import Field

# Exact TV is the limit of the smoothed formulas. This keeps them off 0/0; its square is still a normal float32.
_LEAST_ROUNDING = 1e-18
# Small enough to vanish beside any smoothing, large enough for the second derivative of its root in float32.
_LEAST_SQUARE = 1e-24


class Resolved(Potential):
    """A potential that writes its resolvent, of which the proximal map is a special case."""

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        step = torch.as_tensor(step, dtype=x.dtype, device=x.device)
        return x - step * self.field_resolvent((x,), step, torch.ones_like(step))[0][0]


class HalfSquare(Resolved):
    """``½t²``."""

    strictly_convex = True

    def value(self, t: Tensor) -> Tensor:
        return 0.5 * t * t

    def field_slope(self, field: Field) -> Field:
        return field

    def field_scale(self, field: Field) -> Tensor:
        return per_image(field[0].new_ones(len(field[0])), field[0])

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        return tuple(x / (weight + sigma) for x in s), entrywise([sigma / (weight + sigma)] * len(s))


@dataclass(frozen=True)
class SmoothAbs(Resolved):
    """The paper's C² function ρ_γ: ``t²/γ - |t|³/(3γ²)`` for ``|t| ≤ γ``, and ``|t| - γ/3`` beyond."""

    smoothing: float

    @property
    def twice_differentiable(self) -> bool:  # type: ignore[override]
        return self.smoothing > 0

    def value(self, t: Tensor) -> Tensor:
        gamma = self.smoothing
        if gamma == 0:
            return t.abs()
        # Through t², not |t|²: autograd gives the latter no curvature at zero. On a CPU, `where` is far slower.
        near = t.clamp(-gamma, gamma)
        return near * near * (1 / gamma - near.abs() / (3 * gamma**2)) + (t.abs() - gamma).relu()

    def field_slope(self, field: Field) -> Field:
        if self.smoothing == 0:
            return tuple(t.sign() for t in field)
        clamped = ((t / self.smoothing).clamp(-1, 1) for t in field)
        return tuple(a * (2 - a.abs()) for a in clamped)

    def field_scale(self, field: Field) -> Tensor:
        return super().field_scale(field) + self.smoothing

    def _radial(self, weight: Tensor, sigma: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """From |s|, φ′(t)/|s| and the gain. Inside the smoothing, a = |t|/γ solves a quadratic."""
        half = (sigma * (self.smoothing / 2)).clamp(min=_LEAST_ROUNDING)
        edge, least, middle = weight.add(half, alpha=2), half * half, weight + half

        def radial(length: Tensor) -> tuple[Tensor, Tensor]:
            # In place where it can be: eagerly, this function is a third of a step.
            square = (edge - length).relu_().mul_(weight).add_(least)
            inverse_root = square.rsqrt()
            a_over_length = square.mul_(inverse_root).add_(middle).clamp_(min=length).reciprocal_()
            return (2 - length * a_over_length).mul_(a_over_length), inverse_root.mul_(half)

        return radial

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        factors, gains = zip(*map(self._radial(weight, sigma), map(Tensor.abs, s)), strict=True)
        return tuple(factor * x for factor, x in zip(factors, s, strict=True)), entrywise(list(gains))


@storable("SmoothL1", settings=("smoothing",))
@dataclass(frozen=True)
class SmoothL1(SmoothAbs):
    """The data term ``Σ ρ(Au - z)`` for impulse noise. ρ is the rounded absolute value of :class:`TV`.

    Args:
        smoothing: the absolute value is rounded within this distance of zero, in the measurement's units.

    Example:
        An outlier is removed, however large it is.

        >>> import torch, torchbilevel as tb
        >>> speck = torch.zeros(8, 8)
        >>> speck[4, 4] = 5
        >>> model = tb.VariationalModel(tb.TV(0.5), data_term=tb.SmoothL1())
        >>> bool(model(speck, tolerance=1e-3).abs().max() < 0.01)
        True
    """

    smoothing: float = 1e-2

    def __post_init__(self) -> None:
        check_number(self.smoothing, "smoothing")


def _pixel_dot(a: Field, b: Field) -> Tensor:
    total = added([x * y for x, y in zip(a, b, strict=True)])
    return total.sum(channel_axis(total), keepdim=True) if total.shape[channel_axis(total)] > 1 else total


class SmoothNorm(SmoothAbs):
    """ρ_γ of each pixel's 2-norm, taken over directions and channels."""

    def value(self, t: Tensor) -> Tensor:
        return self.field_value((t,))

    def _length(self, field: Field) -> Tensor:
        # The square root has no derivative at zero, so it never sees a zero.
        return _pixel_dot(field, field).clamp(min=_LEAST_SQUARE).sqrt()

    def field_value(self, field: Field) -> Tensor:
        length, gamma = self._length(field), self.smoothing
        if gamma == 0:
            return length
        inside = _pixel_dot(field, field) * (1 / gamma - length / (3 * gamma**2))
        return torch.where(length <= gamma, inside, length - gamma / 3)

    def field_slope(self, field: Field) -> Field:
        length = self._length(field)
        inverse = length.clamp(min=self.smoothing).reciprocal()
        return tuple((2 - length * inverse) * inverse * t for t in field)

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        square = _pixel_dot(s, s)
        factor, along = self._radial(weight, sigma)(square.sqrt())
        across = 1 - weight * factor
        bend = (along - across) / square.clamp(min=_LEAST_SQUARE)

        def gain(field: Field) -> Field:
            radial = bend * _pixel_dot(s, field)
            return tuple(across * x + radial * y for x, y in zip(field, s, strict=True))

        return tuple(factor * x for x in s), gain
