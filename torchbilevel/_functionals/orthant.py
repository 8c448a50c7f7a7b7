"""The constraint that no pixel is negative, as a term of the primal-dual step."""

import math

from torch import Tensor

from torchbilevel._functionals.base import Gain, Potential, Scalar, entrywise
from torchbilevel._linear.maps import Field


class Orthant(Potential):
    """Zero for ``t ≥ 0`` and infinite below. Iterates meet the bound only in the limit, so ``value`` ignores it."""

    twice_differentiable = False

    def value(self, t: Tensor) -> Tensor:
        return 0 * t

    def prox(self, t: Tensor, step: Scalar) -> Tensor:
        return t.clamp(min=0)

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        divisor = weight.masked_fill(weight == 0, math.inf)
        return tuple(x.clamp(max=0) / divisor for x in s), entrywise([x.relu().sign() for x in s])
