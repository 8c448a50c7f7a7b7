"""All that the steps know of a model and of an objective."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._functionals.split import Split


class Problem(Protocol):
    """The energy F(u) of one batch, at the parameters as they are now. The methods are those of ``InnerProblem``.

    A closed form that the model does not have is ``None``.
    """

    measured: Tensor

    @property
    def hessian_vector(self) -> Callable[[Tensor, Tensor], Tensor] | None: ...

    @property
    def mixed(self) -> Callable[[Tensor, Tensor, Sequence[Tensor]], list[Tensor]] | None: ...

    def check(self, *, audit: bool = True) -> None: ...

    def initial(self) -> Tensor: ...

    def output(self, u: Tensor) -> Tensor: ...

    def energy(self, u: Tensor) -> Tensor: ...

    def gradient(self, u: Tensor) -> Tensor: ...

    def data_gradient(self, u: Tensor) -> Tensor:
        """That of the data term alone, where the rest is dear and can be told apart; else the whole."""

    def split(self) -> Split | None: ...

    def curvature(self) -> Tensor | None: ...

    def is_twice_differentiable(self) -> bool: ...


class Evaluation(NamedTuple):
    """The outer loss J at an output. Its gradient is ``unit·slope``, where ``unit`` keeps ``slope`` in range.

    ``square`` is the output's squared error, the yardstick of the tolerances. ``curvature`` is that of a squared
    loss with the same gradient; ``None`` is 1. It has no default, since with a wrong one a fit stops too soon.
    """

    loss: Tensor
    slope: Tensor
    square: Tensor
    curvature: Tensor | None
    unit: float = 1.0

    def scaled(self, square: Tensor) -> Tensor:
        """In the loss's units."""
        return square if self.curvature is None else self.curvature * square

    def sums(self, signal: Tensor) -> list[Tensor]:
        """The first three of a step's ``Sums``, given the squared size of the images."""
        return [self.loss, self.scaled(self.square), self.scaled(signal)]


Pose = Callable[[Batch], Problem]
Evaluate = Callable[[Tensor, Batch], Evaluation]
