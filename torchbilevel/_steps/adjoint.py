"""Adjoint steps: ways to advance on ``∇ᵤ²F p = source``."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._linear import sweeps
from torchbilevel._linear.krylov import Matvec, Solution
from torchbilevel._steps.smooth import SmoothLocal
from torchbilevel._steps.state import InnerStep, Local, Source, State


class Linearised:
    """The inner step's own linearisation."""

    def start(self, scheme: InnerStep, state: State) -> State:
        return scheme.start_adjoint(state)

    def step(self, local: Local, adjoint: State, source: Source) -> State:
        return local.advance(adjoint, source)


class HessianStep:
    """A step that works on the Hessian itself, taken at the new inner iterate."""

    def start(self, scheme: InnerStep, state: State) -> State:
        return State(torch.zeros_like(state.u))

    def step(self, local: Local, adjoint: State, source: Source) -> State:
        assert isinstance(local, SmoothLocal)
        return self._step(local, adjoint, torch.zeros_like(adjoint.u) if source.u is None else source.u)

    def _step(self, local: SmoothLocal, adjoint: State, b: Tensor) -> State:
        raise NotImplementedError


@dataclass(frozen=True)
class Richardson(HessianStep):
    """``p ← p - θ(p∇ᵤ²F + ∇_αu F)``: line 4 of the paper's Algorithm 2.2."""

    theta: float

    def _step(self, local: SmoothLocal, adjoint: State, b: Tensor) -> State:
        return State(adjoint.u - self.theta * (local.hessian(adjoint.u) - b))


@dataclass(frozen=True)
class Krylov(HessianStep):
    """Line 4 of Algorithm 2.1, from the previous solution. The loop's own check sees a solve that falls short."""

    solver: Callable[..., Solution]
    tolerance: float
    max_steps: int

    def _step(self, local: SmoothLocal, adjoint: State, b: Tensor) -> State:
        return State(
            self.solver(local.hessian, b, adjoint.u, tolerance=self.tolerance, max_steps=self.max_steps).x
        )


@dataclass(frozen=True)
class Sweep(HessianStep):
    """One Jacobi or Gauss–Seidel sweep, for a Hessian that couples each pixel to its four neighbours only."""

    sweep: Callable[[Matvec, Tensor, Tensor, Tensor], Tensor]

    def _step(self, local: SmoothLocal, adjoint: State, b: Tensor) -> State:
        # No two pixels of one colour are coupled, so one product reads off half of the diagonal.
        red = sweeps.chessboard(b).expand_as(b)
        diagonal = torch.where(red, local.hessian(red.to(b.dtype)), local.hessian((~red).to(b.dtype)))
        return State(self.sweep(local.hessian, b, adjoint.u, diagonal))


class QuasiCG(HessianStep):
    """One conjugate-gradient step, against the previous direction under the present Hessian."""

    def start(self, scheme: InnerStep, state: State) -> State:
        return State(torch.zeros_like(state.u), (), (torch.zeros_like(state.u),))

    def _step(self, local: SmoothLocal, adjoint: State, b: Tensor) -> State:
        p, direction = sweeps.quasi_cg(local.hessian, b, adjoint.u, adjoint.tuning[0])
        return State(p, (), (direction,))
