"""An energy taken apart for the primal-dual step."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchbilevel._core.reductions import IMAGE_DIMS
from torchbilevel._functionals.potentials import Potential
from torchbilevel._linear.differences import Transform
from torchbilevel._operators.base import LinearMap


class Term(NamedTuple):
    """``Σ weight·potential(transform(u))``. The weight may be learned; the other two are fixed.

    ``transform`` maps an image to a tuple of images, and has ``adjoint`` and ``squared_norm``.
    """

    weight: Tensor
    transform: Transform
    potential: Potential

    def energy(self, u: Tensor) -> Tensor:
        return (self.weight.to(u.dtype) * self.potential._total(self.transform(u))).sum(IMAGE_DIMS)

    def gradient(self, u: Tensor) -> Tensor:
        weight = self.weight.to(u.dtype)
        return self.transform.adjoint(tuple(weight * v for v in self.potential._slope(self.transform(u))))


class Split(NamedTuple):
    """``misfit(operator(u) - z) + Σ terms``; without a ``misfit``, half the squared norm."""

    terms: Sequence[Term]
    operator: LinearMap = LinearMap()
    misfit: Potential | None = None

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        residual = self.operator(u) - self.operator.target(z)
        misfit = 0.5 * residual * residual if self.misfit is None else self.misfit.value(residual)
        return sum((term.energy(u) for term in self.terms), misfit.sum(IMAGE_DIMS))

    def gradient(self, u: Tensor, z: Tensor) -> Tensor:
        residual = self.operator(u) - self.operator.target(z)
        slope = residual if self.misfit is None else self.misfit._slope((residual,))[0]
        return sum((term.gradient(u) for term in self.terms), self.operator.adjoint(slope))
