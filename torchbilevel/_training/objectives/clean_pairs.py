"""The distance from clean images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.derivatives import differentiate
from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import ratio, safe_norm, wide
from torchbilevel._steps.problem import Evaluation, Problem
from torchbilevel._training.objectives.base import Objective, other_loss, squared_error

Loss = Callable[[Tensor, Tensor], Tensor]

# 0..1 against 0..255 is a factor of 255; noise and masks stay well within this.
_MOST_SCALE_RATIO = 12
# A loss's gradient is counted in a power of this, which changes no digit and keeps its square within float32.
_UNIT_STEP = 2.0**40


def check_scales(squares: Tensor) -> None:
    """``squares`` are the squared norms of the first guesses and of the clean images."""
    guess, clean = squares.sqrt().tolist()
    if guess > 0 and clean > 0 and not 1 / _MOST_SCALE_RATIO < guess / clean < _MOST_SCALE_RATIO:
        raise InputError(
            f"measured and clean are on different scales: the first is {guess / clean:.3g} times the second. Is one "
            "in 0..255 and the other in 0..1, or is the noise level meant for 0..255?"
        )


@dataclass(frozen=True)
class CleanPairs(Objective):
    """``loss(restored, clean)``, or half the sum of squared errors."""

    loss: Loss | None = None
    unit: float = 1.0

    @property
    def additive(self) -> bool:  # type: ignore[override]
        # A loss of the user's may be a mean.
        return self.loss is None

    def calibrated(self, problem: Problem, batch: Batch) -> "CleanPairs":
        if self.loss is None or batch.target is None:
            return self
        guess = problem.output(problem.initial())
        sizes = (wide(safe_norm(x)).sum() for x in (self.evaluate(guess, batch).slope, guess - batch.target))
        curvature = float(ratio(*sizes))
        if not 0 < curvature < math.inf:
            return self
        return replace(self, unit=_UNIT_STEP ** round(math.log(curvature, _UNIT_STEP)))

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        if sample.target is None:
            raise InputError(
                "data must be (measured, clean) pairs. To simulate measurements from clean images, wrap the dataset "
                "in torchbilevel.data.Degraded"
            )
        return sample

    def summary(self, guess: Tensor, batch: Batch) -> Tensor:
        assert batch.target is not None
        return torch.stack([wide(safe_norm(x)).square().sum() for x in (guess, batch.target)])

    def check(self, summary: Tensor) -> None:
        check_scales(summary)

    def evaluate(self, output: Tensor, batch: Batch) -> Evaluation:
        assert batch.target is not None
        error = output - batch.target
        if self.loss is None:
            return squared_error(error)
        with torch.enable_grad():
            output = output.detach().requires_grad_()
            value = self.loss(output, batch.target).sum()
            slope = differentiate(value, output, torch.full_like(value, 1 / self.unit))
        return other_loss(value.detach(), slope, error, self.unit)
