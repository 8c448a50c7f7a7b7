"""The check that follows every few epochs: is the run sound, and has it found the optimum?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import DivergenceError
from torchbilevel._core.reductions import ratio
from torchbilevel._steps.outer.rule import ROUNDING, Sums
from torchbilevel._steps.outer.stopping import Residuals
from torchbilevel._training.loop import Loop
from torchbilevel._training.pools import Group
from torchbilevel._training.probes import OutOfSteps, Search, Walk

# An error this many times the images themselves is no restoration, however poor the parameters.
_EXPLOSION = 1e4
# A loss that has changed by more than this share since the last check counts double: its iterate may be passing by.
_STEADY = 0.1
# A fit goes back once this share of its squared error is above the best (1.8 dB).
_MUCH_WORSE = 1 / 3
# Parameters count as better from this share on, so that a return goes to the near end of a plateau.
_BETTER = 0.01
# What is left of the gain after each return to good parameters.
_CAUTION = 0.3
# How far a second return goes towards the start, or towards the best optimum so far.
_RETREAT = 0.9
# Each mark lies this much further into the run than the last.
_MARK_RATIO = 1.2


@dataclass
class Memory:
    """What the checks of one descent keep: the last one's step and loss, and α and the loss at two ``marks``."""

    checked: int
    checked_loss: Tensor
    marked: int
    marks: list[tuple[Tensor, Tensor]]
    #: α to go back to, and its loss; and the least misfit so far.
    safe: Tensor
    safe_loss: float = math.inf
    least_misfit: float = math.inf


class Monitor:
    def __init__(self, loop: Loop, fresh_group: Callable[[Batch], Group], tolerance: float) -> None:
        self.loop, self.fresh_group, self.tolerance = loop, fresh_group, tolerance
        self.scheme, self.stopping = loop.scheme, loop.scheme.stopping
        self.interval = loop.pool.rounds * self.stopping.interval
        self.search = Search(loop.outer.alpha, loop.outer.alpha)
        self._forget()

    def _forget(self) -> None:
        step, alpha, unknown = self.loop.step, self.loop.outer.alpha, self.loop.loss + math.inf
        self.memory = Memory(step, unknown, step, [(alpha, unknown)] * 2, alpha)

    def _sums(self) -> Sums:
        return Sums.unpack(self.loop.sums, self.loop.parameters.count)

    def _error(self) -> float:
        """The squared error, in the loss's units: what changes of the loss are measured against."""
        sums = self._sums()
        return float(sums.misfit / 2 + (1e2 * ROUNDING) ** 2 * sums.signal)

    def _rise(self, earlier_loss: Tensor | float) -> float:
        change, error = float(self.loop.loss - earlier_loss), self._error()
        return change / error if error else change

    def _checks(self) -> int:
        return (self.loop.step - self.loop.began) // self.interval

    def _start_from(self, alpha: Tensor, *, cold: bool) -> None:
        loop = self.loop
        loop.parameters.write(alpha)
        for group in loop.pool.groups:
            vars(group).update(vars(self.fresh_group(group.batch) if cold else replace(group, seen=alpha)))
            group.sums = loop.pool.running = self.scheme.step.no_sums()
        loop.begin(1e-12 if self.search.holds() else _CAUTION**self.search.restarts)
        self._forget()

    def healthy(self) -> bool:
        """Whether the last steps were sound. If not, the loop has gone back to its best verified parameters."""
        loop, memory, sums = self.loop, self.memory, self._sums()
        finite = bool(loop.sums.isfinite().all() & loop.parameters.read().isfinite().all())
        may_return = self.search.restarts < self.scheme.most_restarts
        # The loss of a stream changes with its patches, so only an explosion says anything there.
        by_loss = may_return and loop.pool.complete and not self.search.holds()
        exploded = not finite or float(sums.misfit) > _EXPLOSION * (memory.least_misfit + float(sums.signal))
        # Straight after a return there is no loss to compare with, but the least misfit still stands.
        lost = float(sums.misfit) > 2 * (memory.least_misfit + float(sums.signal))
        if not exploded and not (by_loss and (lost or self._rise(memory.safe_loss) > _MUCH_WORSE)):
            self._remember(float(sums.misfit), by_loss)
            return True
        if not may_return:
            loop.outer = self.scheme.outer.start(memory.safe)
            raise DivergenceError(f"{self.scheme.advice}. The model holds its last finite parameters")
        # Parameters that fail again at once are not safe after all.
        fails_again = self.search.restarts > 0 and memory.safe_loss == math.inf
        self.search.restarts += 1
        self._start_from(memory.safe.lerp(self.search.optimum, _RETREAT * fails_again), cold=True)
        self.memory.least_misfit = memory.least_misfit
        return False

    def _remember(self, misfit: float, by_loss: bool) -> None:
        memory, steady = self.memory, abs(self._rise(self.memory.checked_loss)) < _STEADY
        loss, memory.least_misfit = (
            float(self.loop.loss) + (not steady) * self._error(),
            min(memory.least_misfit, misfit),
        )
        if (
            loss < memory.safe_loss - _BETTER * self._error()
            if by_loss
            else misfit <= 2 * memory.least_misfit
        ):
            # The newest α has not been tried yet; the one from the last check has.
            memory.safe, memory.safe_loss = torch.cat([x.anchor for x in self.loop.outer.blocks]), loss

    def mark(self) -> None:
        """After every step; it reads nothing back."""
        loop, memory, last = self.loop, self.memory, self.memory.marked - self.loop.began
        if loop.step - loop.began >= max(_MARK_RATIO * last, last + self.interval / 2):
            memory.marks, memory.marked = [memory.marks[1], (loop.outer.alpha, loop.loss)], loop.step

    def _gain(self) -> float:
        return max(float(block.gain) for block in self.loop.outer.blocks)

    def measure(self, *, thorough: bool) -> Residuals:
        """The inner and adjoint residuals cost a step, so they wait until α has settled, unless ``thorough``."""
        loop, outer, marks = self.loop, self.scheme.outer, self.memory.marks
        self.stopping = self.scheme.stopping.at(float(loop.outer.clock))
        held = self.search.holds()
        residual = float(outer.residual(loop.outer, max(1, loop.step - self.memory.checked)))
        found = Residuals(
            0 if held else self.stopping.outer(residual),
            float(torch.stack([outer.distance(loop.outer, alpha) for alpha, _ in marks]).amax()),
            max(abs(self._rise(loss)) for _, loss in marks),
        )
        if not thorough and not self.stopping.settled(found, self.tolerance):
            return found
        # Always eagerly: no verdict rests on the compiler.
        squares = loop.sums.new_zeros(1 + self.scheme.step.adjoints, 2)
        for group in loop.pool.groups:
            warm = group.warm.predicted(self.scheme.shift(loop.outer.alpha, group.seen))
            squares += self.scheme.step.residuals(warm, group.batch, group.signal)
        relative = ratio(*loop.processes.sum(squares).unbind(1)).sqrt()
        return found._replace(inner=float(relative[0]), adjoint=0 if held else float(relative[1:].amax()))

    def verdict(self, found: Residuals, count_probe: Callable[[], bool]) -> str | None:
        """``count_probe`` is told of each epoch of probing, and answers whether there may be another."""
        loop = self.loop
        if not loop.pool.complete:
            return None
        converged = self.stopping.converged(found, self.tolerance)
        if not converged and not self.stopping.stalled(found, self.tolerance, self._checks(), self._gain()):
            return None
        stale = any(loop.accelerator.refresh(*loop.arguments(group)) for group in loop.pool.groups[:1])
        if loop.processes.sum_numbers(stale)[0] or (self.scheme.searches and not self._is_best(count_probe)):
            return None
        return "converged" if converged else "stalled"

    def _is_best(self, count_probe: Callable[[], bool]) -> bool:
        """Whether no better point than this local optimum is in sight. If one is, the loop goes on from there."""
        try:
            point = self.search.next_start(Walk(self.loop, count_probe), self._error())
        except OutOfSteps:
            return False
        finally:
            self.loop.parameters.write(self.loop.outer.alpha)
        if point is not None:
            self._start_from(point, cold=False)
        return point is None

    def adapt(self) -> None:
        loop, memory, restarts = self.loop, self.memory, self.search.restarts
        if not self.search.holds() and loop.step > loop.began:
            rise = loop.loss.new_tensor(self._rise(memory.checked_loss))
            loop.outer = self.scheme.outer.adapt(loop.outer, rise, self._checks(), _CAUTION**restarts)
            memory.checked, memory.checked_loss = loop.step, loop.loss

    def finish(self) -> None:
        """Leave the model at parameters that are finite and, after a line search, accepted."""
        parameters = self.loop.parameters
        parameters.write(self.scheme.outer.accepted(self.loop.outer))
        if not parameters.read().isfinite().all():
            parameters.write(self.memory.safe)
