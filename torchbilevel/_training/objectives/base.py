"""The interface of objectives."""

from collections.abc import Sequence

from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.reductions import ratio, total, wide
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import BoundProblem
from torchbilevel._steps.problem import Evaluation, Problem


def squared_error(error: Tensor) -> Evaluation:
    """Half the sum of the squares."""
    square = total(error, error)
    return Evaluation(square / 2, error, square, None)


def other_loss(value: Tensor, slope: Tensor, error: Tensor, unit: float = 1.0) -> Evaluation:
    """A loss whose ``slope`` is counted in ``unit``. Its curvature is taken as the slope's size over the error's."""
    square = total(error, error)
    return Evaluation(wide(value), slope, square, unit * ratio(total(slope, slope), square, 1.0).sqrt(), unit)


class Objective:
    """A subclass writes ``batch`` and ``evaluate``. The last two methods are part of the step, and follow its rules."""

    #: Whether the loss of a batch is the sum of its images' losses, so that images may be grouped freely.
    additive = True

    def identity(self) -> str:
        """What a checkpoint notes, so that another objective does not resume it."""
        return type(self).__name__

    def prepared(self, model: InnerProblem, samples: Sequence[Batch]) -> "Objective":
        """This objective, with whatever it needs to know of the data. Raise if it cannot teach ``model``."""
        return self

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        """What is restored and scored for ``sample``: any number of images. ``seed`` is its own."""
        raise NotImplementedError

    def calibrated(self, problem: Problem, batch: Batch) -> "Objective":
        """The one whose ``evaluate`` is used, given the first batch and its problem."""
        return self

    def summary(self, guess: Tensor, batch: Batch) -> Tensor:
        """Numbers about a batch and the first ``guess`` at its output, which are added up for ``check``."""
        return wide(guess.real.new_zeros(1))

    def check(self, summary: Tensor) -> None:
        """Raise or warn if the data as a whole defeats the objective."""

    def pose(self, model: InnerProblem, batch: Batch) -> Problem:
        """The inner problem of ``batch``. Its ``output`` is what gets evaluated."""
        return BoundProblem(model, batch)

    def evaluate(self, output: Tensor, batch: Batch) -> Evaluation:
        raise NotImplementedError
