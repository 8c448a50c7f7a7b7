"""The loss at other parameters than the loop's, from its warm iterates or from scratch; and line searches over it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchbilevel._steps.outer.line import LARGE_RISE, MARGIN, SMALL_RISE, Line
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.outer.stopping import SEARCH_TOLERANCE
from torchbilevel._steps.single_step import Warm
from torchbilevel._training.loop import Loop
from torchbilevel._training.pools import Group

# A descent of so many epochs has met a rough loss or a slow iterate, and is not worth repeating.
_SLOW_EPOCHS = 90
#: Below this share of its first value, α is as good as zero.
NEGLIGIBLE = 1e-3
# One step after a change of α, a warm iterate can overshoot its loss by about this share, and then less and less.
_OVERSHOOT = 0.6
# The least steps of a warm solve; and of one from scratch, by which its step lengths have been adapted twice.
_LEAST_WARM_STEPS, _LEAST_COLD_STEPS = 6, 30
# On the very edge of a jump, a solve can creep on for ever. Nor does a loose fit wait for one that creeps.
_MOST_COLD_STEPS = 250


class OutOfSteps(Exception):
    pass


class Trial(NamedTuple):
    """Parameters, iterates that belong to them, and their loss after each step that they took."""

    alpha: Tensor
    groups: list[Group]
    losses: list[float]

    @property
    def loss(self) -> float:
        return self.losses[-1]


def _copies(groups: list[Group]) -> list[Group]:
    """For a compiled step to overwrite. Nothing reads their adjoints, so all groups of one shape share them."""
    shapes = [(group.warm.inner.u.shape, group.batch.layout()) for group in groups]
    adjoints = dict(zip(shapes, (group.warm.adjoints for group in groups), strict=True))
    adjoints, inners = tree_map(Tensor.clone, (adjoints, [group.warm.inner for group in groups]))
    parts = zip(groups, inners, shapes, strict=True)
    return [replace(group, warm=Warm(inner, adjoints[shape])) for group, inner, shape in parts]


class Probes:
    """Inner steps on copies of the loop's iterates. They leave the model at the last parameters tried.

    ``count`` is told of each epoch, and answers whether there may be another. ``error`` is the loop's squared error.
    ``tolerance`` is the fit's, and ``best`` is the best solve from scratch so far.
    """

    def __init__(self, loop: Loop, count: Callable[[], bool], error: float, tolerance: float) -> None:
        self.loop, self.count = loop, count
        self.here = Trial(loop.outer.alpha, loop.pool.groups, [float(loop.loss)])
        # The least loss so far, and its squared error.
        self._least = self.here.loss, error
        self.epochs = (loop.step - loop.began) // loop.pool.rounds
        self.may_jump, self.tolerance = loop.scheme.step.traits.may_jump, tolerance
        self.most_cold_steps = _MOST_COLD_STEPS if self.may_jump or tolerance > SEARCH_TOLERANCE else math.inf
        self.best: Trial | None = None
        self.is_cut_short = False

    @property
    def is_slow(self) -> bool:
        return self.epochs >= _SLOW_EPOCHS

    def excess(self, loss: float) -> float:
        """Over the loop's loss, as a share of the squared error where the loss has been least.

        The loop's own error can be hundreds of times that. A loss far above the least counts by its logarithm.
        """
        least, error = self._least
        return math.asinh((loss - least) / error) - math.asinh((self.here.loss - least) / error)

    def _has_ended(self, losses: list[float], least_steps: float, to_beat: float = math.inf) -> bool:
        """Whether a solve's loss is at rest after ``least_steps``, or too far above ``to_beat`` to get there."""
        # A loss rings, and can pass a better value on its way to rest. So its whole range over the last third counts.
        age, recent = len(losses), losses[-len(losses) // 3 - 1 :]
        spread, behind = self._gap(max(recent), min(recent)), self._gap(losses[-1], to_beat)
        # A young solve may only be turning round, so it must stand all the more still.
        return (age >= least_steps and spread <= MARGIN * math.sqrt(age / 100)) or behind > 12 * spread

    def _gap(self, loss: float, other: float) -> float:
        return self.excess(loss) - self.excess(other)

    def best_excess(self) -> float:
        return self.excess(self.best.loss) if self.best else math.inf

    def _step(self, alpha: Tensor, groups: list[Group], jumped: bool = False) -> float:
        """The loss after one more step of ``groups``, at ``alpha``. An empty list is first filled from scratch."""
        if not self.count():
            self.is_cut_short = True
            raise OutOfSteps
        self.loop.parameters.write(alpha)
        try:
            start = self.loop.scheme.step.start
            groups[:] = groups or [replace(x, warm=start(x.batch), age=0) for x in self.here.groups]
            sums = sum((self.loop.probe(group, jumped) for group in groups), alpha.new_zeros(3))
        except (ArithmeticError, AssertionError, RuntimeError, ValueError):
            # A user's energy may refuse parameters that no descent would have reached.
            sums = alpha.new_full((3,), math.inf)
        sums = self.loop.processes.sum(sums)
        if not math.isfinite(loss := float(self.loop.parameters.penalised(sums[0], alpha))):
            return math.inf
        self._least = min(self._least, (loss, Sums.error(*sums[1:].tolist())))
        return loss

    def _warm(self, alpha: Tensor) -> float:
        """The loss from the loop's iterates, which follow about as slowly as they did in the descent."""
        groups, least = _copies(self.here.groups), max(_LEAST_WARM_STEPS, self.epochs / 8)
        losses = [self._step(alpha, groups, jumped=True)]
        while losses[-1] < math.inf and not self._has_ended(losses, least):
            # A loss that is falling back from its overshoot is judged by where it is heading.
            age, fall = len(losses), self._gap(max(losses[-2:]), losses[-1])
            if age > least / 3 and self.excess(losses[-1]) - least * fall > _OVERSHOOT / age:
                break
            losses.append(self._step(alpha, groups))
        return losses[-1]

    def cold(self, alpha: Tensor, margin: float = MARGIN / 4) -> float:
        """The loss from scratch. ``alpha`` becomes the best if it wins by more than the ``margin``."""
        groups: list[Group] = []
        losses, best_losses = [self._step(alpha, groups)], self.best.losses if self.best else [math.inf]
        least = len(best_losses) / 2 if self.best else self.epochs / 4
        # A sawtooth takes too many solves for each winner to be confirmed.
        is_confirmed = self.best is None or self.may_jump
        while losses[-1] < math.inf and (age := len(losses)) < self.most_cold_steps:
            # A solve can be slow to begin with. So it is behind only if the best one was ahead at the same age.
            to_beat = max(best_losses[min(age, len(best_losses)) - 1], best_losses[-1])
            if age >= _LEAST_COLD_STEPS and self._has_ended(losses, least, to_beat):
                if is_confirmed or self._gap(best_losses[-1], losses[-1]) <= margin:
                    break
                # A slow solve also stands still where it passes closest to the target, so a winner rests twice.
                least, is_confirmed = 1.5 * age, True
            losses.append(self._step(alpha, groups))
        if self.best is None or self._gap(best_losses[-1], losses[-1]) > margin:
            self.best = Trial(alpha, groups, losses)
        return losses[-1]

    def is_found_again(self) -> bool:
        """Whether ``model(measured)`` would restore as the loop's iterate does.

        With an absolute data term, an outlier is kept below one weight and removed above it. The best weight can be
        that very one, where the warm iterate has removed the outlier and a solve from scratch would keep it.
        """
        return abs(self.excess(self.best.loss if self.best else self.cold(self.here.alpha))) < SMALL_RISE

    def search(self, *, warm: bool) -> tuple[Tensor | None, bool]:
        """Along each tensor in turn. A ``warm`` search returns the first better point, or the best of a sawtooth.

        Also whether the loss stays low out to zero or infinity.
        """
        parameters, is_flat, may_jump = self.loop.parameters, True, bool(self.may_jump)
        most_rise = LARGE_RISE / 2 if may_jump else SMALL_RISE if warm and not self.is_slow else LARGE_RISE
        for row in torch.eye(len(parameters.sizes)).to(self.here.alpha):
            direction, start = parameters.spread(list(row)), self.here if warm else self.best or self.here
            at_zero = not (start.alpha * direction).any()
            origin = start.alpha + at_zero * NEGLIGIBLE * direction * self.loop.outer.scale
            losses = {0.0: start.loss}
            line = Line({0.0: self.excess(start.loss)}, (1,) if at_zero else (1, -1), most_rise, may_jump)
            for distance in line.distances(closely=may_jump or not warm):
                alpha = parameters.feasible(origin * (distance * direction).exp())
                loss = self._warm(alpha) if warm else -math.inf
                # An outlier that a smaller weight keeps is slow to come back into a warm iterate.
                if self.excess(loss) < -MARGIN / 2 and (may_jump or not warm):
                    loss = self.cold(alpha)
                if warm and self.excess(loss) < -MARGIN / 2 and not may_jump:
                    return alpha, False
                losses[distance] = loss
                line.losses.update({x: self.excess(found) for x, found in losses.items()})
            if warm and self.best and self.best_excess() < -MARGIN / 2 and self.best.alpha is not start.alpha:
                return self.best.alpha, False
            is_flat &= line.is_open()
        return None, is_flat

    def adopt_best(self) -> None:
        """Move the loop to the best solve. One from a search that was cut short must have beaten the descent."""
        loop, best = self.loop, self.best
        if (
            best is None
            or best.alpha is self.here.alpha
            or (self.is_cut_short and best.loss >= self.here.loss)
        ):
            return
        loop.outer = loop.outer._replace(alpha=best.alpha)
        loop.loss = loop.loss.new_tensor(best.loss)
        for group, solved in zip(loop.pool.groups, best.groups, strict=True):
            group.warm, group.seen = solved.warm, best.alpha
        # One more record, so that the history ends where the fit does.
        self.is_cut_short |= not self.count()
