"""Outer regularisers R(α): constraints and penalties on one parameter, given by proximal maps."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._functionals.prox import project_ball, project_simplex, prox_sum_penalty, soft_threshold
from torchbilevel._linear.differences import Field, Gradient, Transform


class Penalty:
    """A convex function R of one parameter tensor, added to the training loss. The base class is zero.

    Subclass it with ``prox``, and with ``value`` if the reported loss should include it.
    """

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        """``argmin_y ½‖y - x‖² + step·R(y)``. With ``step`` zero, it projects onto R's domain."""
        return x

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())


@dataclass(frozen=True)
class Box(Penalty):
    """Every entry lies in ``[low, high]``."""

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise InputError(f"the box [{self.low}, {self.high}] is empty")

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return x.clamp(self.low, self.high)


class NonNegative(Penalty):
    """No entry is negative."""

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return x.clamp(min=0)


class Simplex(Penalty):
    """The entries are non-negative and sum to 1."""

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return project_simplex(x)


@dataclass(frozen=True)
class _Weighted(Penalty):
    strength: float

    def __post_init__(self) -> None:
        check_number(self.strength, "a penalty's strength")


class NonNegativeL1(_Weighted):
    """``strength·Σx`` on non-negative entries: it drives the useless ones to exactly zero."""

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return soft_threshold(x, step * self.strength).clamp(min=0)

    def value(self, x: Tensor) -> Tensor:
        return self.strength * x.sum()


class SumPenalty(_Weighted):
    """``strength·(Σx - 1)²``."""

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return prox_sum_penalty(x, step * self.strength)

    def value(self, x: Tensor) -> Tensor:
        return self.strength * (x.sum() - 1) ** 2


class ComposedPenalty(Penalty):
    """``R(x) = R₀(x) + G(Kx)``, whose proximal map has no closed form: the outer step keeps a dual variable.

    ``prox`` is that of R₀ alone, and ``value`` is all of R. A subclass sets ``transform`` (K, with ``adjoint``
    and ``squared_norm``) and writes ``dual_prox``.
    """

    transform: Transform

    def dual_prox(self, dual: Field, step: Tensor) -> Field:
        """The proximal map of ``step·G*``."""
        raise NotImplementedError


class TVPenalty(_Weighted, ComposedPenalty):
    """``strength`` times the isotropic total variation of a map, over its last two dimensions."""

    transform = Gradient()

    def dual_prox(self, dual: Field, step: Tensor) -> Field:
        return project_ball(dual, self.strength)

    def value(self, x: Tensor) -> Tensor:
        down, across = self.transform(x)
        return self.strength * down.hypot(across).sum()
