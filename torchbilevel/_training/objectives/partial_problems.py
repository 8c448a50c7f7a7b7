"""A model's problem with some measurements left out of its data term. Its output predicts them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.derivatives import gradient_of
from torchbilevel._core.reductions import dot
from torchbilevel._functionals.split import Split
from torchbilevel._models.problem import BoundProblem
from torchbilevel._training.objectives.forward_model import (
    data_term,
    measurement_derivatives,
    over_precision,
    predicted,
)


class _Partial:
    """``kept`` is 1 for the measurements that stay. The output is ``scale·Au``."""

    hessian_vector: Callable[[Tensor, Tensor], Tensor] | None = None
    mixed: Callable[[Tensor, Tensor, Sequence[Tensor]], list[Tensor]] | None = None

    def __init__(self, whole: BoundProblem, kept: Tensor, scale: Tensor) -> None:
        self.whole, self.kept, self.scale, self.measured = whole, kept, scale, whole.measured

    def check(self, *, audit: bool = True) -> None:
        self.whole.check(audit=audit)

    def initial(self) -> Tensor:
        return self.whole.initial()

    def data_gradient(self, u: Tensor) -> Tensor:
        return self.whole.data_gradient(u)

    def curvature(self) -> Tensor | None:
        return self.whole.curvature()

    def is_twice_differentiable(self) -> bool:
        return self.whole.is_twice_differentiable()


class PartialSplit(_Partial):
    """For a model that states its ``data`` term."""

    def __init__(self, whole: BoundProblem, kept: Tensor, scale: Tensor, data: Split) -> None:
        super().__init__(whole, kept, scale)
        self.data = data

    def _hidden(self) -> Split:
        return self.data._replace(operator=self.data.operator.masked(1 - self.kept))

    def output(self, u: Tensor) -> Tensor:
        return self.scale * self.data.operator(u)

    def energy(self, u: Tensor) -> Tensor:
        return self.whole.energy(u) - self._hidden().energy(u, self.measured)

    def gradient(self, u: Tensor) -> Tensor:
        return self.whole.gradient(u) - self._hidden().gradient(u, self.measured)

    def split(self) -> Split | None:
        split = self.whole.split()
        return split and split._replace(operator=split.operator.masked(self.kept))


class PartialEnergy(_Partial):
    """For a bare energy with a squared data term, whose derivatives in ``z`` reveal the residual."""

    def output(self, u: Tensor) -> Tensor:
        output = self.scale * predicted(self.whole, u)
        return output if u.requires_grad else output.detach()

    def energy(self, u: Tensor) -> Tensor:
        energy, slope, precision = measurement_derivatives(self.whole, u, self.measured)
        hidden = dot(slope, (1 - self.kept) * over_precision(slope, precision)).flatten() / 2
        return energy - hidden if torch.is_grad_enabled() else (energy - hidden).detach()

    def gradient(self, u: Tensor) -> Tensor:
        return gradient_of(self.energy, u)

    def split(self) -> Split | None:
        return None


def partial_problem(whole: BoundProblem, kept: Tensor, scale: Tensor) -> PartialSplit | PartialEnergy:
    data = data_term(whole)
    return PartialEnergy(whole, kept, scale) if data is None else PartialSplit(whole, kept, scale, data)
