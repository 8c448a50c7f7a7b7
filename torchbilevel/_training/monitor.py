"""The check that follows every few epochs: is the run sound, and how far is it from an optimum?"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import DivergenceError
from torchbilevel._core.reductions import ratio
from torchbilevel._steps.outer.rule import ROUNDING, Sums
from torchbilevel._steps.outer.stopping import Residuals
from torchbilevel._training.loop import Loop
from torchbilevel._training.pools import Group

# An error this many times the images themselves is no restoration, however poor the parameters.
_EXPLOSION = 1e4
# What is left of the gain after each return to good parameters.
_CAUTION = 0.3


@dataclass
class Memory:
    """The last check's step and loss; α and the loss at two ``marks`` in the past; and α to go back to."""

    checked: int
    checked_loss: Tensor
    marked: int
    marks: list[tuple[Tensor, Tensor]]
    safe: Tensor
    least_misfit: float = math.inf
    restarts: int = 0


class Monitor:
    def __init__(self, loop: Loop, fresh_group: Callable[[Batch], Group], tolerance: float) -> None:
        self.loop, self.fresh_group, self.tolerance = loop, fresh_group, tolerance
        self.scheme, self.stopping = loop.scheme, loop.scheme.stopping
        self.interval = loop.pool.rounds * self.stopping.interval
        self.memory = self._new_memory()

    def _new_memory(self, least_misfit: float = math.inf, restarts: int = 0) -> Memory:
        step, alpha, unknown = self.loop.step, self.loop.outer.alpha, self.loop.loss + math.inf
        return Memory(step, unknown, step, [(alpha, unknown)] * 2, alpha, least_misfit, restarts)

    def _sums(self) -> Sums:
        return Sums.unpack(self.loop.sums, self.loop.parameters.count)

    def _checks(self) -> int:
        return (self.loop.step - self.loop.began) // self.interval

    def _rise(self, earlier_loss: Tensor) -> Tensor:
        sums = self._sums()
        return ratio(self.loop.loss - earlier_loss, sums.misfit / 2 + ROUNDING**2 * sums.signal)

    def healthy(self) -> bool:
        """Whether the last steps were sound. If not, the loop has gone back to its last good parameters."""
        loop, memory, sums = self.loop, self.memory, self._sums()
        finite = bool(loop.sums.isfinite().all() & loop.parameters.read().isfinite().all())
        if finite and (misfit := float(sums.misfit)) <= _EXPLOSION * float(sums.signal):
            memory.least_misfit = min(memory.least_misfit, misfit)
            if misfit <= 2 * memory.least_misfit:
                # The newest α has not been tried yet; the one from the last check has.
                memory.safe = torch.cat([block.anchor for block in loop.outer.blocks])
            return True
        loop.parameters.write(memory.safe)
        loop.outer = self.scheme.outer.start(memory.safe)
        if memory.restarts >= self.scheme.most_restarts:
            raise DivergenceError(f"{self.scheme.advice}. The model holds its last finite parameters")
        loop.pool.running = self.scheme.step.no_sums()
        for group in loop.pool.groups:
            vars(group).update(vars(self.fresh_group(group.batch)))
        loop.begin(_CAUTION ** (memory.restarts + 1))
        self.memory = self._new_memory(memory.least_misfit, memory.restarts + 1)
        return False

    def measure(self, *, thorough: bool) -> Residuals:
        """The inner and adjoint residuals cost a step, so they wait until α has settled, unless ``thorough``."""
        loop, outer, marks = self.loop, self.scheme.outer, self.memory.marks
        residual = float(outer.residual(loop.outer, max(1, loop.step - self.memory.checked)))
        found = Residuals(
            residual**2 / 2 if self.stopping.on_loss else residual,
            float(torch.stack([outer.distance(loop.outer, alpha) for alpha, _ in marks]).amax()),
            float(torch.stack([self._rise(loss).abs() for _, loss in marks]).amax())
            if self.stopping.on_loss
            else 0,
        )
        if not thorough and not self.stopping.settled(found, self.tolerance):
            return found
        # Always eagerly: no verdict rests on the compiler.
        squares = loop.sums.new_zeros(1 + self.scheme.step.adjoints, 2)
        for group in loop.pool.groups:
            warm = group.warm.predicted(self.scheme.shift(loop.outer.alpha, group.seen))
            squares += self.scheme.step.residuals(warm, group.batch, group.signal)
        inner, *adjoints = ratio(*loop.processes.sum(squares).unbind(1)).sqrt().tolist()
        return found._replace(
            inner=inner, adjoint=max(adjoints, key=lambda x: math.inf if math.isnan(x) else x)
        )

    def verdict(self, found: Residuals) -> str | None:
        loop = self.loop
        if (
            loop.pool.complete
            and loop.step % self.interval == 0
            and self.stopping.converged(found, self.tolerance)
        ):
            stale = any(loop.accelerator.refresh(*loop.arguments(group)) for group in loop.pool.groups[:1])
            return None if loop.processes.sum_numbers(stale)[0] else "converged"
        gain = max(float(block.gain) for block in loop.outer.blocks)
        return "stalled" if self.stopping.stalled(found, self.tolerance, self._checks(), gain) else None

    def adapt(self) -> None:
        loop, memory = self.loop, self.memory
        rise = self._rise(memory.checked_loss)
        loop.outer = self.scheme.outer.adapt(
            loop.outer, rise, self._checks(), may_explore=memory.restarts == 0
        )
        memory.checked, memory.checked_loss = loop.step, loop.loss
        if loop.step - loop.began >= 1.2 * (memory.marked - loop.began):
            memory.marks, memory.marked = [memory.marks[1], (loop.outer.alpha, loop.loss)], loop.step

    def finish(self) -> None:
        """Leave the model at parameters that are finite and, after a line search, accepted."""
        parameters = self.loop.parameters
        parameters.write(self.scheme.outer.accepted(self.loop.outer))
        if not parameters.read().isfinite().all():
            parameters.write(self.memory.safe)
