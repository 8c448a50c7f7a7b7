"""The loss on data that is not trained on, from full solves."""

from typing import Any

from torchbilevel._steps.solve import Solver
from torchbilevel._training.plan import Plan
from torchbilevel._training.samples import Samples

# Finer than any difference between two losses that matters, at half the cost of the default.
_TOLERANCE = 1e-4


class Validation:
    def __init__(self, data: Any, plan: Plan) -> None:
        self.plan, self.solver = plan, Solver(plan.model, _TOLERANCE)
        samples = () if data is None else Samples(data, plan.sampling.memory)
        self.active = data is not None
        self.pairs = [samples[i] for i in range(plan.processes.rank, len(samples), plan.processes.count)]
        for pair in self.pairs:
            plan.checked(*pair)

    def loss(self, review: int, *, last: bool) -> float | None:
        """The summed loss at reviews 4, 8, 16, ... and at the ``last``; otherwise ``None``."""
        if not self.active or not (last or (review >= 4 and review & (review - 1) == 0)):
            return None
        total = 0.0
        for pair in self.pairs:
            z, b = self.plan.checked(*pair)
            total += float(self.plan.single.evaluate(self.solver(z), b)[0])
        return self.plan.processes.sum_numbers(total)[0]
