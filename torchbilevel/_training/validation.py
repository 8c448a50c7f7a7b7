"""The loss on data that is not trained on, from full solves."""

from torchbilevel._steps.solver import Solver
from torchbilevel._training.samples import Samples
from torchbilevel._training.setup import Setup

# Finer than any difference between two losses that matters, at half the cost of the default.
_TOLERANCE = 1e-4


class Validation:
    def __init__(self, samples: Samples, setup: Setup) -> None:
        self.setup, self.solver = setup, Solver(setup.pose, _TOLERANCE)
        mine = range(setup.processes.rank, len(samples), setup.processes.count)
        self.batches = [setup.objective.batch(samples[i], [setup.sampling.seed, 4, i]) for i in mine]
        for batch in self.batches:
            setup.checked(batch)

    def loss(self) -> float:
        batches = map(self.setup.checked, self.batches)
        total = sum(float(self.setup.step.evaluate(self.solver(batch), batch).loss) for batch in batches)
        return self.setup.processes.sum_numbers(total)[0]
