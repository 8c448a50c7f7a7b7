"""An energy taken apart for the primal-dual step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import image_dims
from torchbilevel._functionals.base import Functional
from torchbilevel._linear.maps import Identity, as_map


class Term(NamedTuple):
    """``Σ weight·potential(transform(u))``. The weight may be learned; the other two are fixed.

    ``transform`` maps an image to a tuple of images, and has ``adjoint`` and ``squared_norm``.
    """

    weight: Tensor
    transform: Any
    potential: Functional

    def energy(self, u: Tensor) -> Tensor:
        values = self.weight.to(u.dtype) * self.potential.field_value(as_map(self.transform).field(u))
        return values.sum(image_dims(values))

    def gradient(self, u: Tensor) -> Tensor:
        weight, transform = self.weight.to(u.dtype), as_map(self.transform)
        slopes = self.potential.field_slope(transform.field(u))
        return transform.field_adjoint(tuple(weight * v for v in slopes))


class Split(NamedTuple):
    """``misfit(operator(u) - z) + Σ terms``; without a ``misfit``, half the squared norm.

    ``operator`` is one of the package's, such as :class:`Blur`; :class:`LinearOperator` wraps any other.
    """

    terms: Sequence[Term]
    operator: Any = Identity()
    misfit: Functional | None = None

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        _, operator, misfit = bind(self, z)
        residual = operator(u) - operator.target(z)
        values = 0.5 * residual * residual if misfit is None else misfit.value(residual)
        return sum((term.energy(u) for term in self.terms), values.sum(image_dims(values)))

    def gradient(self, u: Tensor, z: Tensor) -> Tensor:
        _, operator, misfit = bind(self, z)
        residual = operator(u) - operator.target(z)
        slope = residual if misfit is None else misfit.field_slope((residual,))[0]
        return sum((term.gradient(u) for term in self.terms), operator.adjoint(slope))


def bind(split: Split, z: Tensor) -> Split:
    """``split`` for the measurement ``z``: its operator and its transforms are all ``LinearMap``s."""
    if not hasattr(split.operator, "bind"):
        raise InputError(f"wrap a Split's operator in LinearOperator; got {type(split.operator).__name__}")
    terms = [term._replace(transform=as_map(term.transform)) for term in split.terms]
    return Split(terms, split.operator.bind(z), split.misfit and split.misfit.for_measurement(z))
