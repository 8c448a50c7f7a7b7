"""A look beyond a local optimum, so that no plain grid of weights does better than a fit that has converged.

Each tensor in turn is scaled up, and then down, a little more at every inner step, from the warm iterates. A ramp
ends once the loss has clearly risen, which around an ordinary optimum takes a few steps. On a plateau it speeds up.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchbilevel._accelerate.accelerator import Accelerator
from torchbilevel._steps.state import RETUNE_EVERY, State
from torchbilevel._training.loop import Loop

# Those of a ramp up and a ramp down, where an image is large enough for compiling to matter.
_TYPICAL_STEPS = 40


class OutOfSteps(Exception):
    pass


class Walk:
    """Inner steps on copies of the loop's iterates. They leave the model at the last parameters tried.

    ``count`` is told of each, and answers whether there may be another.
    """

    def __init__(self, loop: Loop, count: Callable[[], bool]) -> None:
        self.loop, self.count, self.single, self.groups = loop, count, loop.scheme.step, loop.pool.groups
        self.alpha, self.scale, self.loss = loop.outer.alpha, loop.outer.scale, float(loop.loss)
        self.epochs = (loop.step - loop.began) // loop.pool.rounds
        choice = loop.accelerator.choice and None
        self.advance = Accelerator(self.single.inner_only, self.single.inner_cost, choice, most_seconds=0)
        for group in self.groups:
            self.advance.expect(group.warm.inner.u, _TYPICAL_STEPS)

    def directions(self) -> Iterator[Tensor]:
        """For each tensor, 1 at its entries and 0 at the others."""
        count = len(self.loop.parameters.sizes)
        return (self.loop.parameters.spread(list(row)) for row in torch.eye(count).to(self.alpha))

    def restart(self, states: list[State]) -> None:
        self.age, self.states = 0, list(states)

    def start_afresh(self, alpha: Tensor) -> None:
        self.loop.parameters.write(alpha)
        self.restart([self.single.start(group.batch).inner for group in self.groups])

    def step(self, alpha: Tensor) -> float:
        """The loss after one more step, at ``alpha``."""
        if not self.count():
            raise OutOfSteps
        self.loop.parameters.write(alpha)
        self.age, total = self.age + 1, alpha.new_zeros(())
        try:
            for i, (before, group) in enumerate(zip(self.states, self.groups, strict=True)):
                self.states[i], loss = self.advance(before.u, before, group.batch)
                total = total + loss
                if self.age % (RETUNE_EVERY // 2) == 0:
                    self.states[i] = self.single.inner(self.single.pose(group.batch)).retune(
                        before, self.states[i]
                    )
        except (ArithmeticError, AssertionError, RuntimeError, ValueError):
            # A user's energy may refuse parameters that no descent would have reached.
            total = total + math.nan
        return float(self.loop.processes.sum(total) + self.loop.parameters.penalty(alpha))


@dataclass(frozen=True)
class Probes:
    """Changes of the loss are shares of the squared ``error``, and distances are in log α."""

    #: A point that is better by this much (0.04 dB) is worth going on from.
    gain: float = 0.01
    #: A ramp goes at least ``near``, and ends where the loss is ``rise`` above its lowest, or at ``reach``, which
    #: spans the default weight and data in any unit.
    rise: float = 0.1
    near: float = 1.0
    reach: float = 25.0
    #: A ramp's first step, times the epochs that the fit took: slow iterates need a slow ramp.
    stride: float = 25.0
    strides: tuple[float, float] = (0.04, 0.5)
    #: A fit that took so many epochs may rest on a cliff. A solve gets as many steps to show that it does not.
    slow: int = 100
    #: Far enough from a cliff for a solve to end on the right side of it.
    clearance: float = 0.035
    #: What counts as zero, and the values that are tried in its place, as shares of the parameters' scale.
    negligible: float = 0.01
    small: tuple[float, ...] = tuple(3.0**-k for k in range(-3, 6))

    def lead(self, walk: Walk, error: float) -> Tensor | None:
        """The best point found, if it beats the loop's."""
        alpha, stride = walk.alpha, min(max(self.stride / walk.epochs, self.strides[0]), self.strides[1])
        tiny = walk.scale * math.exp(-self.reach / 3)
        lead, least = None, walk.loss - self.gain * error
        for direction in walk.directions():
            at_zero = not (alpha * direction).any()
            for sign in (1,) if at_zero else (1, -1):
                start = alpha + at_zero * direction * tiny
                lowest, best, states = self._ramp(walk, start, sign * direction, stride, error)
                # An iterate on its way to a worse image can pass a better one. So see where it comes to rest: at that
                # point and, because it lags, halfway there.
                for point in (best, alpha.lerp(best, 0.5)) if lowest < least else ():
                    walk.restart(states)
                    while (loss := walk.step(point)) < least and walk.age < 3 / stride:
                        pass
                    if loss < least:
                        lead, least = point, loss
                        break
        return lead

    def _ramp(
        self, walk: Walk, start: Tensor, direction: Tensor, stride: float, error: float
    ) -> tuple[float, Tensor, list[State]]:
        """The lowest loss on the way, with its α and its iterates."""
        walk.restart([group.warm.inner for group in walk.groups])
        distance, loss, best = 0.0, walk.loss, (walk.loss, walk.alpha, walk.states)
        while distance < self.near or (distance < self.reach and loss < best[0] + self.rise * error):
            distance += stride * (1 + distance)
            loss = walk.step(point := walk.loop.parameters.feasible(start * (distance * direction).exp()))
            best = (loss, point, list(walk.states)) if loss < best[0] else best
        return best

    def off_zero(self, walk: Walk, error: float) -> Tensor | None:
        """The best of a few small values, if every parameter is next to zero and a solve from scratch does worse there.

        Behind an operator, the least weight decides what was not measured. At zero nothing does: the warm iterate
        keeps what earlier weights gave it, and ``model(measured)`` cannot find that again.
        """

        def at_rest(point: Tensor) -> float:
            walk.start_afresh(point)
            before, loss = math.inf, walk.step(point)
            while abs(loss - before) > self.gain / 10 * error and walk.age < self.slow:
                before, (*_, loss) = loss, [walk.step(point) for _ in range(RETUNE_EVERY)]
            return loss

        if (walk.alpha.abs() > self.negligible * walk.scale).any():
            return None
        best, at_zero, least = None, max(at_rest(walk.alpha), walk.loss), math.inf
        if walk.alpha.any() and at_zero <= walk.loss + self.gain * error:
            return None
        for share in self.small:
            loss = at_rest(point := walk.loop.parameters.feasible(share * walk.scale))
            if loss > least + self.gain * error:
                break
            best, least = (point, loss) if loss < least else (best, least)
        return best if least < at_zero - self.gain * error else None

    def off_cliff(self, walk: Walk, error: float) -> Tensor | None:
        """A point nearby, if a solve from scratch does better there than at the loop's.

        With an absolute data term, an outlier is kept below one weight and removed above it. The best weight can be
        that very one, where the warm iterate has removed the outlier and ``model(measured)`` would keep it.
        """

        def from_scratch(point: Tensor) -> list[float]:
            walk.start_afresh(point)
            losses = [walk.step(point)]
            while losses[-1] > walk.loss + self.gain * error and walk.age < self.slow:
                losses.append(walk.step(point))
            return losses

        if walk.epochs < self.slow and not walk.single.may_jump:
            return None
        losses = from_scratch(walk.alpha)
        gap, closed = losses[-1] - walk.loss, losses[len(losses) * 4 // 5] - losses[-1]
        # A solve that is still closing in is merely slow.
        if gap <= 2 * self.gain * error or closed > self.rise * gap:
            return None
        moves = (sign * self.clearance * direction for direction in walk.directions() for sign in (1, -1))
        points = (walk.loop.parameters.feasible(walk.alpha * move.exp()) for move in moves)
        return next(
            (point for point in points if from_scratch(point)[-1] < losses[-1] - self.gain * error), None
        )


class Stage(IntEnum):
    """From ``HOLDS_LEAD`` on α is held still, because its gradient leads to a worse point."""

    DESCENDS = 0
    FOLLOWS_LEAD = 1
    HOLDS_LEAD = 2
    HOLDS_OPTIMUM = 3


@dataclass
class Search:
    """What outlasts a descent: the best local optimum, and a ``lead``: a better point that a probe has passed."""

    optimum: Tensor
    lead: Tensor
    optimum_loss: float = math.inf
    stage: int = Stage.DESCENDS
    restarts: int = 0

    def holds(self) -> bool:
        return self.stage >= Stage.HOLDS_LEAD

    def next_start(self, walk: Walk, error: float, probes: Probes = Probes()) -> Tensor | None:
        """Where to go on from, now that the loop has come to rest; ``None`` if it is at the best point in sight."""
        rise, margin = walk.loss - self.optimum_loss, probes.gain / 2 * error
        if self.stage == Stage.HOLDS_OPTIMUM:
            if abs(rise) <= 2 * probes.rise * error:
                return None
            # This is not the loss that the optimum had, so the energy has changed since.
            self.stage, self.optimum_loss = Stage.DESCENDS, math.inf
            return walk.alpha
        if self.stage == Stage.HOLDS_LEAD and abs(rise) <= margin:
            return None
        if self.stage != Stage.DESCENDS and rise >= -margin:
            self.stage += 1
            return self.lead if self.stage == Stage.HOLDS_LEAD else self.optimum
        lead = probes.lead(walk, error)
        point = lead
        for look in (probes.off_zero, probes.off_cliff):
            point = look(walk, error) if point is None else point
        if point is not None:
            self.optimum, self.optimum_loss, self.lead = walk.alpha, walk.loss, point
            self.stage = Stage.HOLDS_OPTIMUM if lead is None else Stage.FOLLOWS_LEAD
        return point
