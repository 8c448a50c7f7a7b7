"""Adjoint steps on the Hessian itself: the papers' ones, and sweeps of linear solvers."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel._core.derivatives import columns, differentiate
from torchbilevel._core.reductions import beyond, norm
from torchbilevel._linear import sweeps
from torchbilevel._linear.krylov import Matvec, Solution
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.state import Local, Source, State

#: From the Hessian, the right-hand side and the adjoint, the next adjoint.
Update = Callable[[Matvec, Tensor, State], State]


def richardson(theta: float) -> Update:
    """``p ← p - θ(p∇ᵤ²F + ∇_αu F)``: line 4 of the paper's Algorithm 2.2."""
    return lambda hessian, b, p: State(p.u - theta * (hessian(p.u) - b))


def krylov(solver: Callable[..., Solution], tolerance: float, max_steps: int) -> Update:
    """Line 4 of Algorithm 2.1, from the previous solution. The loop's own check sees a solve that falls short."""
    return lambda hessian, b, p: State(solver(hessian, b, p.u, tolerance=tolerance, max_steps=max_steps).x)


def sweep(method: Callable[[Matvec, Tensor, Tensor, Tensor], Tensor]) -> Update:
    """One Jacobi or Gauss–Seidel sweep, for a Hessian that couples each pixel to its nearest neighbours only."""

    def update(hessian: Matvec, b: Tensor, p: State) -> State:
        # No two pixels of one colour are coupled, so one product reads off half of the diagonal.
        red = sweeps.chessboard(b).expand_as(b)
        return State(method(hessian, b, p.u, torch.where(red, hessian(red.to(b)), hessian((~red).to(b)))))

    return update


def quasi_cg(hessian: Matvec, b: Tensor, p: State) -> State:
    """One conjugate-gradient step, against the previous direction (its ``tuning``) under the present Hessian."""
    u, direction = sweeps.quasi_cg(hessian, b, p.u, p.tuning[0])
    return State(u, (), (direction,))


class HessianLocal(Local):
    """``∇ᵤF(u) = 0`` near ``state``, whose adjoint step is ``update``."""

    def __init__(self, problem: Problem, state: State, update: Update | None = None) -> None:
        self.problem, self.update = problem, update
        # The data term's curvature turns gradients into the image's units.
        self.u, self.stiffness = state.u.detach().requires_grad_(), state.tuning[0]

    @cached_property
    def gradient(self) -> Tensor:
        with torch.enable_grad():
            return self.problem.gradient(self.u)

    def hessian(self, v: Tensor) -> Tensor:
        stated = self.problem.hessian_vector
        return stated(self.u.detach(), v) if stated else differentiate(self.gradient, self.u, v)

    def conditions(self) -> list[Tensor]:
        return [self.gradient]

    def cotangents(self, adjoint: State) -> list[Tensor]:
        return [-adjoint.u]

    def pull_back(self, adjoint: State, parameters: Sequence[Tensor]) -> list[Tensor]:
        if stated := self.problem.mixed:
            return stated(self.u.detach(), -adjoint.u, parameters)
        return super().pull_back(adjoint, parameters)

    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        return [Source(c[0]) for c in columns(lambda v: self.pull_back(State(v[0]), parameters), [self.u])]

    def right_side(self, source: Source) -> Tensor:
        return torch.zeros_like(self.u.detach()) if source.u is None else source.u

    def advance(self, adjoint: State, source: Source) -> State:
        assert self.update is not None
        return self.update(self.hessian, self.right_side(source), adjoint)

    def residual(self) -> Tensor:
        u = self.u.detach()
        return beyond(self.gradient.detach() / self.stiffness, 2 * torch.finfo(u.dtype).eps * u.abs())

    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor:
        return norm(self.right_side(source) - self.hessian(adjoint.u)) / self.stiffness
