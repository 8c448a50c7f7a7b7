"""The single loop: one inner, one adjoint and one outer step, and every so often a review of how it is going."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel._accelerate.fused import Fused
from torchbilevel._accelerate.schedule import NEVER, Switch
from torchbilevel._core.errors import DivergenceError
from torchbilevel._core.reductions import ratio
from torchbilevel._steps.adjoint import Linearised
from torchbilevel._steps.methods import Implicit, PaperMethod
from torchbilevel._steps.outer import ROUNDING, Block
from torchbilevel._steps.parameters import FEW_PARAMETERS
from torchbilevel._steps.single import Sums, Warm
from torchbilevel._steps.solve import solved_start
from torchbilevel._training.plan import Plan
from torchbilevel._training.pools import Cell
from torchbilevel._training.stream import PatchStream, stream_speed

_REVIEW_EVERY = 10
# Steps at full pace before α first moves: until then p is too short, and the step it suggests too long.
_WARM_UP = 3.0
_MOST_RESTARTS = 6
# In the paper's deconvolution, α leaves the last shallow minimum at a random time: by review 12 in half of the
# runs, and after review 20 in one of fifteen.
_EXPLORING_REVIEWS = 36
# Reviews before a run may be given up as stalled.
_PATIENCE = 60
# An error this many times the images themselves is no restoration, however poor the parameters.
_EXPLOSION = 1e4


class Residuals(NamedTuple):
    """All relative. ``drift`` is how far α has moved in the last sixth to third of the run."""

    outer: float
    drift: float
    inner: float | None = None
    adjoint: float | None = None

    def meet(self, tolerance: float) -> bool:
        if self.inner is None or self.adjoint is None:
            return False
        # p enters the optimum only through its inner product with ∇J, in which its errors largely cancel.
        return all(x <= tolerance for x in (self.outer, self.drift / 2, self.inner, self.adjoint / 50))


class Loop:
    def __init__(self, plan: Plan, compiled_from: dict[torch.Size, Switch]) -> None:
        self.plan, self.pool, self.outer, self.parameters = plan, plan.pool, plan.outer, plan.parameters
        self.automatic = not isinstance(plan.method, PaperMethod)
        # Many parameters are seldom all determined by the data, so their tolerance is on the loss instead.
        self.coarse = self.automatic and not plan.gauss_newton and self.parameters.count > FEW_PARAMETERS
        self.predicts = self.automatic and plan.single.forward
        self.interval = self.pool.rounds * (1 if isinstance(plan.method, Implicit) else _REVIEW_EVERY)
        self.compiled_from = compiled_from
        # Beside one small cell's fused step, the outer step's few dozen scalar operations would take longer.
        counts = self.parameters.count, len(self.pool.cells), self.pool.rounds, plan.processes.count
        self.fuses_outer = plan.gauss_newton and counts == (1, 1, 1, 1)
        self.fused = Fused(self._whole_step if self.fuses_outer else plan.single)
        self.step = self.restarts = 0
        self.least_misfit = math.inf
        self.safe = self.parameters.read()
        self._begin()

    def _begin(self) -> None:
        self.alpha = self.parameters.read()
        # A lone parameter has far to go and nothing to ring with, so its gain starts where it would soon rise to.
        # Not so if p lags, as under a linear solver's sweeps, or in a stream, whose gain is never adapted.
        prompt = isinstance(self.plan.single.adjoint, Linearised) and not self.pool.streams
        lone = prompt and self.plan.gauss_newton and self.parameters.count == 1
        gain = self.outer.rules[0].most_gain if lone else 1.0
        self.blocks = self.outer.start(self.alpha, gain=gain * 0.3**self.restarts)
        self.clock = self.alpha.new_zeros(())
        self.sums, self.loss = self.plan.empty, self.clock
        self.reviewed_loss = self.clock + math.inf
        self.began = self.reviewed = self.marked = self.step
        self.marks = [(self.alpha, self.reviewed_loss)] * 2
        if not self.automatic:
            for cell in self.pool.cells:
                cell.warm = solved_start(self.plan.single, cell.warm, cell.z, cell.b)

    def advance(self, progress: float) -> None:
        """One step. It reads no value back from the device. ``progress`` runs from 0 to 1 over a stream."""
        cells = self.pool.visit(self.step)
        outer = self.alpha, self.blocks, self.clock
        if self.fuses_outer and self._compiles(cells[0]):
            self.sums, self.loss, *moved = self._step(cells[0], *outer)
        else:
            sums = self.pool.total(cells, [self._step(cell)[0] for cell in cells], self.alpha)
            self.sums = self.plan.processes.sum(sums)
            share = (
                stream_speed(progress, self.plan.gauss_newton) if self.pool.streams else 1 / self.pool.rounds
            )
            self.loss, *moved = self._outer_step(self.sums, *outer, share)
        self.step += 1
        if not self.pool.streams or self.step - self.began > PatchStream.SETTLING:
            self.alpha, self.blocks, self.clock = moved
            self.parameters.write(self.alpha)

    def _outer_step(
        self, packed: Tensor, alpha: Tensor, blocks: tuple[Block, ...], clock: Tensor, share: float
    ) -> tuple[Any, ...]:
        """The loss at ``alpha``, and the new α, blocks and clock."""
        sums = Sums.unpack(packed, self.parameters.count)
        speed = share * sums.pace / sums.images
        moved, blocks = self.outer.step(blocks, alpha, sums, speed)
        if self.automatic and not self.pool.streams:
            clock = clock + speed
            moved = torch.where(clock > _WARM_UP, moved, alpha)
        return sums.loss + self.parameters.penalty(alpha), moved, blocks, clock

    def _compiles(self, cell: Cell) -> bool:
        return self.step // self.pool.rounds >= self.compiled_from.get(cell.z.shape, NEVER).stencil

    def _whole_step(self, *arguments: Any) -> tuple[Any, ...]:
        *inner, alpha, blocks, clock = arguments
        warm, sums = self.plan.single(*inner)
        return warm, sums, *self._outer_step(sums, alpha, blocks, clock, 1.0)

    def _step(self, cell: Cell, *outer: Any) -> list[Any]:
        """The cell's sums and, given the ``outer`` step's state, that step's results."""
        single, retunes = self.plan.single, (cell.age + 1) % _REVIEW_EVERY == 0
        step: Callable[..., Any] = single
        if self._compiles(cell):
            patient = self.step // self.pool.rounds >= self.compiled_from[cell.z.shape].patient
            step = partial(self.fused, patient=patient, spent=not retunes)
        shift = self.alpha - cell.seen if self.predicts else None
        cell.age, cell.seen = cell.age + 1, self.alpha
        before = cell.warm.inner
        cell.warm, *results = step(cell.warm, cell.z, cell.b, cell.energy, shift, *outer)
        if retunes:
            retuned = single.inner(single.model, cell.z).retune(before, cell.warm.inner)
            cell.warm = Warm(retuned, cell.warm.adjoints)
        return results

    def healthy(self) -> bool:
        """Whether the last steps were sound. If not, the loop has gone back to its last good parameters."""
        sums = Sums.unpack(self.sums, self.parameters.count)
        misfit = float(sums.misfit)
        finite = bool(self.sums.isfinite().all() & self.parameters.read().isfinite().all())
        if finite and misfit <= _EXPLOSION * float(sums.energy):
            self.least_misfit = min(self.least_misfit, misfit)
            if misfit <= 2 * self.least_misfit:
                # The newest α has not been tried yet; the one from the last review has.
                self.safe = torch.cat([block.anchor for block in self.blocks])
            return True
        self.parameters.write(self.safe)
        self.alpha, self.blocks = self.safe, self.outer.start(self.safe)
        self.restarts += 1
        if not self.automatic:
            raise DivergenceError(
                f"{self.plan.method} diverged by step {self.step}. Shorten its steps (tau and theta must stay below 2 "
                "over the Hessian's norm), or leave the method out. The model holds its last finite parameters"
            )
        if self.restarts > _MOST_RESTARTS:
            raise DivergenceError(
                f"the fit diverged {self.restarts} times, with ever shorter steps. Check that the energy and the loss "
                "have finite derivatives, and keep the energy bounded below, as with penalties={'weight': "
                "NonNegative()}. The model holds its last finite parameters"
            )
        self.pool.restart(self.plan.make_cell)
        self._begin()
        return False

    def measure(self, tolerance: float, *, thorough: bool) -> Residuals:
        """The inner and adjoint residuals cost a step, so they wait until α has settled, unless ``thorough``."""
        outer = self.outer.residual(self.blocks, max(1, self.step - self.reviewed))
        drift = torch.stack(
            [self.outer.distance(self.blocks, self.alpha - mark) for mark, _ in self.marks]
        ).amax()
        if self.coarse:
            losses = torch.stack([self._rise(loss).abs() for _, loss in self.marks])
            outer, drift = outer**2 / 2, torch.maximum(drift / 25, losses.amax() / 2)
        found = Residuals(float(outer), float(drift))
        if not thorough and not found._replace(inner=0, adjoint=0).meet(tolerance):
            return found
        # Always eagerly: no verdict rests on the compiler.
        single = self.plan.single
        squares = self.alpha.new_zeros(1 + (self.parameters.count if single.forward else 1), 2)
        for cell in self.pool.cells:
            warm = single.predict(cell.warm, self.alpha - cell.seen) if self.predicts else cell.warm
            squares += single.residuals(warm, cell.z, cell.b, cell.energy)
        relative = ratio(*self.plan.processes.sum(squares).unbind(1)).sqrt()
        return found._replace(
            inner=float(relative[0]) / (3 if self.coarse else 1), adjoint=float(relative[1:].amax())
        )

    def stalled(self, residuals: Residuals, tolerance: float) -> bool:
        """Whether ever shorter steps have long since brought α to rest, with a residual that will not fall."""
        if (
            not self.automatic
            or residuals.inner is None
            or self.step - self.began < _PATIENCE * self.interval
        ):
            return False
        resting = all(float(block.gain) < 1e-3 for block in self.blocks)
        return resting and residuals.drift < tolerance / 10 and residuals.inner < tolerance / 10

    def _rise(self, earlier_loss: Tensor) -> Tensor:
        sums = Sums.unpack(self.sums, self.parameters.count)
        return ratio(self.loss - earlier_loss, sums.misfit / 2 + ROUNDING**2 * sums.energy)

    def review(self) -> None:
        number = (self.step - self.began) // self.interval
        refresh = number & (number - 1) == 0
        rise = None if self.pool.streams else self._rise(self.reviewed_loss)
        has_inertia = self.plan.gauss_newton and self.parameters.count > 1
        explore = has_inertia and number <= _EXPLORING_REVIEWS and self.restarts == 0
        self.blocks = self.outer.review(self.blocks, self.alpha, rise, refresh=refresh, explore=explore)
        self.reviewed_loss = self.loss
        self.reviewed = self.step
        if self.step - self.began >= 1.2 * (self.marked - self.began):
            self.marks, self.marked = [self.marks[1], (self.alpha, self.loss)], self.step

    def finish(self) -> None:
        """Leave the model at parameters that are finite and, after a line search, accepted."""
        self.parameters.write(self.outer.accepted(self.blocks, self.alpha))
        if not self.parameters.read().isfinite().all():
            self.parameters.write(self.safe)

    def state(self) -> dict[str, Any]:
        progress = ("step", "restarts", "began", "clock", "alpha", "blocks", "safe", "least_misfit")
        reviews = ("reviewed", "reviewed_loss", "marked", "marks")
        return {name: getattr(self, name) for name in progress + reviews}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.parameters.write(self.alpha)
