"""The images that are kept warm."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchbilevel._core.batch import Batch, stack
from torchbilevel._core.reductions import added
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.single_step import Warm


@dataclass
class Group:
    """Images of one size that are stepped together, and their squared size.

    ``seen`` is α at their last step, and ``sums`` what that step gave. ``age`` counts their steps.
    """

    batch: Batch
    signal: Tensor
    warm: Warm
    seen: Tensor
    sums: Tensor
    age: int = 0


def grouped(batches: Sequence[Batch], most_pixels: float, stackable: Callable[[Batch], bool]) -> list[Batch]:
    """Stack the batches of each size, up to ``most_pixels`` at a time."""
    alike, groups = defaultdict(list), []
    for batch in batches:
        alike[batch.layout(), len(batch.measured)].append(batch)
    for members in alike.values():
        size = int(max(1, min(len(members), most_pixels / max(x.numel() for x in members[0].tensors()))))
        for part in (members[i : i + size] for i in range(0, len(members), size)):
            groups += [whole] if stackable(whole := stack(part)) else part
    return groups


class Pool:
    """Every sample keeps its state. Minibatches are drawn once, and visited in a new order each epoch.

    The outer step always sees the whole dataset: it counts the last gradient of every other minibatch too,
    extrapolated by its Gauss–Newton matrix. So minibatches reach the full-batch optimum, with no decaying step.
    """

    #: Whether the same images stay throughout, so that there is an optimum to verify.
    complete = True
    #: What of a group cannot be read from the data again.
    changing: tuple[str, ...] = ("warm", "seen", "sums", "age")
    #: The total of all groups' sums, each extrapolated to α = 0. The loop resets it.
    running: Tensor

    def __init__(self, minibatches: list[list[Group]], seed: int = 0) -> None:
        self.minibatches, self.seed = minibatches, seed
        self.groups = [group for minibatch in minibatches for group in minibatch]
        self.rounds, self._epoch, self._order = len(minibatches), -1, [0]

    def visit(self, step: int) -> list[Group]:
        epoch, position = divmod(step, self.rounds)
        if self.rounds > 1 and self._epoch != epoch:
            self._epoch, generator = epoch, np.random.default_rng([self.seed, 1, epoch])
            self._order = generator.permutation(self.rounds).tolist()
        return self.minibatches[self._order[position]]

    def share(self, steps: int, progress: float) -> float:
        """How much of its usual step α takes, after so many ``steps`` and this much of the run's limit."""
        return 1 / self.rounds

    def total(self, groups: Sequence[Group], sums: Sequence[Tensor], alpha: Tensor) -> Tensor:
        if self.rounds == 1:
            return added(sums) if sums else self.running
        for group, new in zip(groups, sums, strict=True):
            at_zero = _extrapolated(new, -alpha)
            self.running, group.sums = self.running + (at_zero - group.sums), at_zero
        return _extrapolated(self.running, alpha)


def _extrapolated(vector: Tensor, shift: Tensor) -> Tensor:
    sums = Sums.unpack(vector := vector.clone(), len(shift))
    if sums.metric.numel():
        sums.gradient.add_(sums.metric @ shift)
    return vector
