"""One inner and one adjoint step on one batch: the part of an iteration that touches images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.derivatives import differentiate
from torchbilevel._core.reductions import dot, ratio
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.adjoint import HessianStep, Linearised
from torchbilevel._steps.primal_dual import PrimalDual
from torchbilevel._steps.smooth import SmoothLocal
from torchbilevel._steps.state import InnerStep, Local, Source, State

Loss = Callable[[Tensor, Tensor], Tensor]


class Warm(NamedTuple):
    """All that is kept of a batch from one step to the next."""

    inner: State
    adjoints: tuple[State, ...]


class Sums(NamedTuple):
    """What a batch tells the outer step. Batches and processes add up, so it travels as one vector.

    ``misfit`` is ‖∇J‖·‖u - b‖, which is 2J for the squared loss, and ``energy`` is the same with b for u - b.
    ``metric`` is the Gauss–Newton matrix p pᵀ, scaled alike; it is empty in reverse mode. ``pace`` and the
    loss's ``curvature`` are sums over the ``images``.
    """

    loss: Tensor
    misfit: Tensor
    energy: Tensor
    pace: Tensor
    curvature: Tensor
    images: Tensor
    gradient: Tensor
    metric: Tensor

    @staticmethod
    def zeros(count: int, forward: bool, device: torch.device) -> Tensor:
        return torch.zeros(6 + count + forward * count**2, dtype=torch.float64, device=device)

    @staticmethod
    def unpack(vector: Tensor, count: int) -> "Sums":
        scalars, gradient, metric = vector.split_with_sizes([6, count, len(vector) - 6 - count])
        return Sums(*scalars.unbind(), gradient, metric.view(-1, count))  # type: ignore[call-arg]


def _total(a: Tensor, b: Tensor) -> Tensor:
    # Adding the images up in float64 makes the result all but independent of how they are grouped.
    return dot(a, b).sum(dtype=torch.float64)


@dataclass(frozen=True)
class SingleStep:
    """The inner and the adjoint step of a method, for one model. ``forward`` selects p over q."""

    model: InnerProblem
    parameters: Sequence[Tensor]
    inner: Callable[[InnerProblem, Tensor], InnerStep]
    adjoint: Linearised | HessianStep
    forward: bool
    loss: Loss | None = None

    def start(self, z: Tensor) -> Warm:
        scheme = self.inner(self.model, z)
        state = scheme.start(self.model.initial(z).detach().clone())
        count = sum(p.numel() for p in self.parameters) if self.forward else 1
        return Warm(state, tuple(self.adjoint.start(scheme, state) for _ in range(count)))

    def predict(self, warm: Warm, shift: Tensor) -> Warm:
        """Carry the inner iterate along with a change ``shift`` of the parameters."""
        state = warm.inner
        for tangent, length in zip(warm.adjoints, shift.unbind(), strict=True):
            state = state.moved(tangent, length)
        return Warm(state, warm.adjoints)

    def __call__(
        self, warm: Warm, z: Tensor, b: Tensor, energy: Tensor, shift: Tensor | None
    ) -> tuple[Warm, Tensor]:
        """``energy`` is ‖b‖². Returns the new state and the packed :class:`Sums`."""
        scheme = self.inner(self.model, z)
        state, local = scheme.step((warm if shift is None else self.predict(warm, shift)).inner)
        local = self._for_adjoint(scheme, state, local, z)
        loss, slope, square, curvature = self.evaluate(self.model.output(state.u, z), b)
        sources = self.sources(local, state, z, slope)
        pace = scheme.pace(state).sum(dtype=torch.float64)
        images = torch.full_like(pace, len(z))

        def scaled(x: Tensor) -> Tensor:
            return x if curvature is None else curvature * x

        parts = [loss, scaled(square), scaled(energy), pace, scaled(images), images]
        if not self.forward:
            adjoint, gradients = self._reverse(local, warm.adjoints[0], sources[0])
            return Warm(state, (adjoint,)), torch.cat(
                [torch.stack(parts), *(g.flatten().double() for g in gradients)]
            )
        adjoints = tuple(self.adjoint.step(local, *pair) for pair in zip(warm.adjoints, sources, strict=True))
        tangents = [self.model.output(adjoint.u, z) for adjoint in adjoints]
        indices = range(len(tangents))
        lower = [[scaled(_total(tangents[i], tangents[j])) for j in range(i + 1)] for i in indices]
        parts += [_total(p, slope) for p in tangents]
        parts += [lower[max(i, j)][min(i, j)] for i in indices for j in indices]
        return Warm(state, adjoints), torch.stack(parts)

    def _reverse(self, local: Local, adjoint: State, source: Source) -> tuple[State, list[Tensor]]:
        if isinstance(local, SmoothLocal) and isinstance(self.adjoint, Linearised):
            return local.advance_and_pull_back(adjoint, source, self.parameters)
        adjoint = self.adjoint.step(local, adjoint, source)
        return adjoint, local.pullback(adjoint, self.parameters)

    def _for_adjoint(self, scheme: InnerStep, state: State, local: Local, z: Tensor) -> Local:
        if isinstance(self.adjoint, HessianStep) and isinstance(scheme, PrimalDual):
            return SmoothLocal(self.model, state.u, z, state.tuning[0])
        return local

    def evaluate(self, restored: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """J, ∇J, ‖u - b‖² and, for a user's loss, the curvature of a squared loss with the same slope."""
        error = restored - b
        square = _total(error, error)
        if self.loss is None:
            return square / 2, error, square, None
        with torch.enable_grad():
            restored = restored.detach().requires_grad_()
            value = self.loss(restored, b).sum()
            slope = differentiate(value, restored)
        return value.detach().double(), slope, square, ratio(_total(slope, slope), square, 1.0).sqrt()

    def sources(self, local: Local, state: State, z: Tensor, slope: Tensor) -> list[Source]:
        if self.forward:
            return local.sources(self.parameters)
        with torch.enable_grad():
            u = state.u.detach().requires_grad_()
            restored = self.model.output(u, z)
        return [Source(slope if restored is u else differentiate(restored, u, slope))]

    def linearise(self, warm: Warm, z: Tensor, b: Tensor) -> tuple[Local, Local, list[Source]]:
        """The inner condition at ``warm``, the one that the adjoint step solves, and its sources."""
        scheme = self.inner(self.model, z)
        inner = scheme.local(warm.inner)
        local = self._for_adjoint(scheme, warm.inner, inner, z)
        slope = self.evaluate(self.model.output(warm.inner.u, z), b)[1]
        return inner, local, self.sources(local, warm.inner, z, slope)

    def residuals(self, warm: Warm, z: Tensor, b: Tensor, energy: Tensor) -> Tensor:
        """Rows of squared residuals, each with its yardstick: the inner problem's, then each adjoint's."""
        inner, local, sources = self.linearise(warm, z, b)
        error = self.model.output(warm.inner.u, z) - b
        # A perfect restoration leaves no error to compare with, but still some rounding.
        floor = 1e3 * torch.finfo(warm.inner.u.dtype).eps * energy
        pairs = [(inner.residual(), _total(error, error) + floor)]
        for adjoint, source in zip(warm.adjoints, sources, strict=True):
            size = _total(adjoint.u, adjoint.u) + (0 if self.forward else 1e-4 * floor)
            pairs.append((local.adjoint_residual(adjoint, source), size))
        return torch.stack([torch.stack([_total(residual, residual), size]) for residual, size in pairs])
