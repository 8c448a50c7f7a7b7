"""The check that follows every few epochs: is the run sound, and has it found the optimum?"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.errors import DivergenceError
from torchbilevel._core.reductions import ratio
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.outer.stopping import SEARCH_TOLERANCE, Residuals
from torchbilevel._training.loop import Loop
from torchbilevel._training.probes import Probes
from torchbilevel._training.search import Search

# An error this many times the images themselves is no restoration, however poor the parameters.
_EXPLOSION = 1e4
# A fit goes back once this share of its squared error is above the best (1.8 dB).
_MUCH_WORSE = 1 / 3
# What is left of the gain after each return to good parameters.
_RESTART_GAIN = 0.3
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
    """A check begins with ``healthy``, which reads the last step's ``sums`` and the squared ``error``.

    That error is in the loss's units. It is what changes of the loss are measured against.
    """

    def __init__(self, loop: Loop, tolerance: float) -> None:
        self.loop, self.tolerance = loop, tolerance
        self.scheme, self.stopping = loop.scheme, loop.scheme.stopping
        self.interval = loop.pool.rounds * self.stopping.interval
        self.search = Search(loop.outer.alpha, loop.outer.alpha)
        self.found: Residuals | None = None
        self._forget()

    def _forget(self) -> None:
        step, alpha, unknown = self.loop.step, self.loop.outer.alpha, self.loop.loss + math.inf
        self.memory = Memory(step, unknown, step, [(alpha, unknown)] * 2, alpha)

    def _rise(self, earlier_loss: Tensor | float) -> float:
        return (float(self.loop.loss) - float(earlier_loss)) / self.error

    def _checks(self) -> int:
        return (self.loop.step - self.loop.began) // self.interval

    def _start_from(self, alpha: Tensor, *, cold: bool) -> None:
        self.loop.begin(alpha, _RESTART_GAIN**self.search.restarts, cold=cold)
        self._forget()

    def healthy(self) -> bool:
        """Whether the last steps were sound. If not, the loop has gone back to its best verified parameters."""
        loop, memory = self.loop, self.memory
        self.sums = Sums.unpack(loop.sums, loop.parameters.count)
        misfit, signal = float(self.sums.misfit), float(self.sums.signal)
        self.error = Sums.error(misfit, signal)
        may_return = self.search.restarts < self.scheme.most_restarts
        # The loss of a stream changes with its patches, so only an explosion says anything there.
        by_loss = may_return and loop.pool.complete
        # Straight after a return there is no loss to compare with, but the least misfit still stands.
        lost = misfit > (2 if by_loss else _EXPLOSION) * (memory.least_misfit + signal)
        finite = bool(torch.cat([loop.sums, loop.parameters.read()]).isfinite().all())
        if finite and by_loss and memory.least_misfit == math.inf and misfit > 2 * signal:
            # A first leap of α off a plateau has flung the images far out, from where they would only creep back.
            self.search.start = loop.outer.alpha
            self._start_from(loop.outer.alpha, cold=True)
            self.memory.safe, self.memory.least_misfit = memory.safe, misfit
            return False
        if finite and not lost and not (by_loss and self._rise(memory.safe_loss) > _MUCH_WORSE):
            memory.least_misfit, loss = min(memory.least_misfit, misfit), float(loop.loss)
            if loss < memory.safe_loss if by_loss else misfit <= 2 * memory.least_misfit:
                # The newest α has not been tried yet; the one from the last check has.
                memory.safe, memory.safe_loss = torch.cat([x.anchor for x in loop.outer.blocks]), loss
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

    def mark(self) -> None:
        """After every step; it reads nothing back."""
        loop, memory, last = self.loop, self.memory, self.memory.marked - self.loop.began
        if loop.step - loop.began >= max(_MARK_RATIO * last, last + self.interval / 2):
            memory.marks, memory.marked = [memory.marks[1], (loop.outer.alpha, loop.loss)], loop.step

    def measure(self, *, thorough: bool) -> Residuals:
        """The inner and adjoint residuals cost a step, so they wait until α has settled, unless ``thorough``."""
        loop, outer, marks = self.loop, self.scheme.outer, self.memory.marks
        self.stopping = self.scheme.stopping.at(float(loop.outer.clock))
        residual = float(outer.residual(loop.outer, max(1, loop.step - self.memory.checked)))
        found = self.found = Residuals(
            residual**2 / 2 if self.stopping.on_loss else residual,
            float(torch.stack([outer.distance(loop.outer, alpha) for alpha, _ in marks]).amax()),
            max(abs(self._rise(loss)) for _, loss in marks),
        )
        if not thorough and not self.stopping.admits(found, self.tolerance):
            return found
        squares, sums = loop.sums.new_zeros(1 + self.scheme.step.adjoints, 2), self.sums
        whole, bound = ratio(sums.misfit * sums.images, sums.curvature), self.stopping.inner * self.tolerance
        for group in loop.pool.groups:
            squares += loop.residuals(group)
            # Once the first groups hold more than all of them may, the verdict is known.
            if not thorough and squares[0, 0] > bound**2 * (whole + squares[0, 1]):
                break
        relative = ratio(*loop.processes.sum(squares).unbind(1)).sqrt()
        self.found = found._replace(inner=float(relative[0]), adjoint=float(relative[1:].amax()))
        return self.found

    def verdict(self, found: Residuals, count_probe: Callable[[], bool]) -> str | None:
        """``count_probe`` is told of each epoch of probing, and answers whether there may be another."""
        loop = self.loop
        if not loop.pool.complete:
            return None
        converged = found.inner is not None and self.stopping.admits(found, self.tolerance)
        gain = max(float(block.gain) for block in loop.outer.blocks)
        stalled = self.stopping.stalled(found, self.tolerance, self._checks(), gain)
        effort = loop.step / loop.pool.rounds * float(self.sums.pace) / float(self.sums.images)
        gave_up = not converged and self.scheme.stopping.gives_up(effort, self.tolerance, loop.outer.alpha)
        if not (converged or stalled or gave_up):
            return None
        stale = any(loop.accelerator.refresh(*loop.arguments(group)) for group in loop.pool.groups[:1])
        if loop.processes.sum_numbers(stale)[0]:
            return None
        if self.scheme.searches:
            probes = Probes(loop, count_probe, self.error, self.tolerance)
            at_rest = self.scheme.stopping.admits(Residuals(*found[:3]), self.tolerance)
            better = self.search.next_start(probes, settled=not gave_up, at_rest=at_rest)
            if better is not None:
                self._start_from(better, cold=False)
            if better is not None or probes.is_cut_short:
                return None
            if gave_up or loop.outer.alpha is not probes.here.alpha:
                # Only a line search vouches for this point.
                converged = self.tolerance >= SEARCH_TOLERANCE
        return "converged" if converged else "stalled"

    def adapt(self) -> None:
        loop, memory, restarts = self.loop, self.memory, self.search.restarts
        if loop.step > loop.began:
            rise = loop.loss.new_tensor(self._rise(memory.checked_loss))
            loop.outer = self.scheme.outer.adapt(loop.outer, rise, self._checks(), _RESTART_GAIN**restarts)
            memory.checked, memory.checked_loss = loop.step, loop.loss

    def finish(self) -> None:
        """Leave the model at parameters that are finite and, after a line search, accepted."""
        parameters = self.loop.parameters
        parameters.write(self.scheme.outer.accepted(self.loop.outer))
        if not parameters.read().isfinite().all():
            parameters.write(self.memory.safe)
