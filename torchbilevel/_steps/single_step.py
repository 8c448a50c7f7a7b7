"""One inner and one adjoint step on one batch: the part of an iteration that touches images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.derivatives import differentiate
from torchbilevel._core.reductions import total, wide
from torchbilevel._steps.adjoint.hessian import HessianLocal, Update, quasi_cg
from torchbilevel._steps.outer.parameters import Parameters
from torchbilevel._steps.problem import Evaluate, Pose, Problem
from torchbilevel._steps.state import InnerStep, Local, Source, State, Traits
from torchbilevel._steps.strips import in_strips, inner_step


class Warm(NamedTuple):
    """All that is kept of a batch from one step to the next."""

    inner: State
    adjoints: tuple[State, ...]

    def states(self) -> tuple[State, ...]:
        return self.inner, *self.adjoints

    def predicted(self, shift: Tensor | None) -> "Warm":
        """With the inner iterate carried along a change ``shift`` of the parameters."""
        state = self.inner
        for tangent, length in zip(self.adjoints, () if shift is None else shift.unbind(), strict=False):
            state = state.moved(tangent, length)
        return Warm(state, self.adjoints)


@dataclass(frozen=True)
class SingleStep:
    """The adjoint step is the inner step's own linearisation, or ``update``. ``forward`` selects p over q."""

    pose: Pose
    evaluate: Evaluate
    parameters: Parameters
    inner: Callable[[Problem], InnerStep]
    update: Update | None
    forward: bool
    #: Those of the inner step, which is not kept, because it holds a graph back to the parameters.
    traits: Traits

    @property
    def adjoints(self) -> int:
        return self.parameters.count if self.forward else 1

    def no_sums(self) -> Tensor:
        count = self.parameters.count
        return self.parameters.read().new_zeros(6 + count + self.forward * count**2)

    def start(self, batch: Batch) -> Warm:
        inner = self.inner(problem := self.pose(batch))
        state = inner.start(problem.initial().detach().clone())

        def adjoint() -> State:
            if self.update is None:
                return inner.start_adjoint(state)
            direction = (torch.zeros_like(state.u),) if self.update is quasi_cg else ()
            return State(torch.zeros_like(state.u), (), direction)

        return Warm(state, tuple(adjoint() for _ in range(self.adjoints)))

    def linearise(
        self, problem: Problem, state: State, local: Local, slope: Tensor | None = None
    ) -> tuple[Local, list[Source]]:
        """The system that the adjoint step works on, and its sources. The reverse one is the loss's ``slope``."""
        local = HessianLocal(problem, state, self.update) if self.update else local
        if self.forward:
            return local, local.sources(self.parameters.tensors)
        with torch.enable_grad():
            u = state.u.detach().requires_grad_()
            output = problem.output(u)
        return local, [Source(slope if output is u else differentiate(output, u, slope))]

    def __call__(self, warm: Warm, batch: Batch, signal: Tensor, shift: Tensor | None) -> tuple[Warm, Tensor]:
        """The new state and the packed ``Sums``. ``signal`` is the squared size of the batch's images."""
        inner = self.inner(problem := self.pose(batch))

        def forward_step(inner: InnerStep, states: Sequence[State]) -> list[State]:
            state, local = inner.step(Warm(states[0], tuple(states[1:])).predicted(shift).inner)
            local, sources = self.linearise(problem, state, local)
            return [state, *map(local.advance, states[1:], sources)]

        if not self.forward:
            state, local = inner.step(warm.inner)
        elif self.update:
            # A Hessian is that of the whole image.
            state, *adjoints = forward_step(inner, warm.states())
        else:
            state, *adjoints = in_strips(forward_step, inner, warm.states())
        found = self.evaluate(problem.output(state.u), batch)
        slope, unit, scaled = found.slope, found.unit, found.scaled
        pace = wide(inner.pace(state)).sum()
        images = torch.full_like(pace, len(state.u))
        parts = [*found.sums(signal), pace, scaled(images), images]
        if not self.forward:
            local, sources = self.linearise(problem, state, local, slope)
            q, gradients = local.advance_and_pull_back(warm.adjoints[0], sources[0], self.parameters.tensors)
            pieces = [unit * wide(g).flatten() for g in gradients]
            return Warm(state, (q,)), torch.cat([torch.stack(parts), *pieces])
        tangents, indices = [problem.output(p.u) for p in adjoints], range(len(adjoints))
        lower = [[scaled(total(tangents[i], tangents[j])) for j in range(i + 1)] for i in indices]
        parts += [total(p, slope) if unit == 1 else unit * total(p, slope) for p in tangents]
        parts += [lower[max(i, j)][min(i, j)] for i in indices for j in indices]
        return Warm(state, tuple(adjoints)), torch.stack(parts)

    def inner_only(self, warm: Warm, batch: Batch, signal: Tensor, *unused: object) -> tuple[Warm, Tensor]:
        """The inner step alone, and the first three of the sums."""
        state = inner_step(self.inner(problem := self.pose(batch)), warm.inner)
        found = self.evaluate(problem.output(state.u), batch)
        return warm._replace(inner=state), torch.stack(found.sums(signal))

    def retune(self, before: Warm, after: Warm, batch: Batch) -> Warm:
        return after._replace(inner=self.inner(self.pose(batch)).retune(before.inner, after.inner))

    def residuals(self, warm: Warm, batch: Batch, signal: Tensor, step: Callable[[], Warm]) -> Tensor:
        """Rows of a squared residual and its yardstick: the inner problem's, then each adjoint's.

        ``step`` takes this one from ``warm``, perhaps compiled. Where it shows the residuals, that is far cheaper.
        """
        inner, state = self.inner(problem := self.pose(batch)), warm.inner
        found = self.evaluate(problem.output(state.u), batch)
        residuals = None if self.update else inner.residuals(warm.states(), lambda: step().states())
        if residuals is None:
            local, sources = self.linearise(problem, state, own := inner.local(state), found.slope)
            residuals = [own.residual(), *map(local.adjoint_residual, warm.adjoints, sources)]
        # A perfect restoration leaves no error to compare with, but still some rounding.
        floor = 1e3 * torch.finfo(state.u.dtype).eps * signal
        sizes = (total(x.u, x.u) + (0 if self.forward else 1e-4 * floor) for x in warm.adjoints)
        rows = zip(residuals, (found.square + floor, *sizes), strict=True)
        return torch.stack([torch.stack([total(residual, residual), size]) for residual, size in rows])
