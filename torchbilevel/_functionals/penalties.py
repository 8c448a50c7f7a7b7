"""Outer regularisers R(α): constraints and penalties on one parameter, given by proximal maps."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import added
from torchbilevel._functionals.base import Penalty
from torchbilevel._functionals.prox import project_ball, project_simplex, prox_sum_penalty, soft_threshold
from torchbilevel._linear.differences import Gradient
from torchbilevel._linear.maps import Field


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

    ``prox`` is that of R₀ alone, and ``value`` is all of R. A subclass writes ``transform_for`` and
    ``dual_prox``.
    """

    def transform_for(self, x: Tensor) -> Gradient:
        """K, for a parameter like ``x``."""
        raise NotImplementedError

    def dual_prox(self, dual: Field, step: Tensor) -> Field:
        """The proximal map of ``step·G*``."""
        raise NotImplementedError


class TVPenalty(_Weighted, ComposedPenalty):
    """``strength`` times the isotropic total variation of a map, over its last two axes, or three of five."""

    def transform_for(self, x: Tensor) -> Gradient:
        return Gradient(axes=spatial_axes(x))

    def dual_prox(self, dual: Field, step: Tensor) -> Field:
        return project_ball(dual, self.strength)

    def value(self, x: Tensor) -> Tensor:
        return self.strength * added(y * y for y in self.transform_for(x)(x)).sqrt().sum()
