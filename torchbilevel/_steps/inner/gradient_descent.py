"""The papers' inner step."""

import torch
from torch import Tensor

from torchbilevel._core.reductions import norm, ratio
from torchbilevel._steps.adjoint.hessian import HessianLocal
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.state import State


class GradientDescent:
    """``u ← u - τ∇ᵤF(u; α)``: line 3 of the paper's Algorithms 2.1 and 2.2, ``count`` times."""

    cost, typical_steps, shown_residual = 3.0, 300, None
    may_jump: bool | None = None

    def __init__(self, problem: Problem, tau: float = 0.0, count: int = 1) -> None:
        self.problem, self.tau, self.count = problem, tau, count

    def start(self, u: Tensor) -> State:
        # The curvature along u itself is that of the data term, as a TV-like term is linear along it.
        stiffness = ratio(
            2 * norm(self.problem.data_gradient(u) - self.problem.data_gradient(u / 2)), norm(u)
        )
        return State(u, (), (torch.where(stiffness > 0, stiffness, 1).nan_to_num(1, 1),))

    def start_adjoint(self, state: State) -> State:
        return state.zeros()

    def step(self, state: State) -> tuple[State, HessianLocal]:
        for _ in range(self.count):
            state = state._replace(u=state.u - self.tau * self.problem.gradient(state.u))
        return state, self.local(state)

    def local(self, state: State) -> HessianLocal:
        return HessianLocal(self.problem, state)

    def rounding(self, state: State) -> Tensor:
        return torch.finfo(state.u.dtype).eps * state.u.abs()

    def retune(self, before: State, after: State) -> State:
        return after

    def eased(self, state: State) -> State:
        return state

    def pace(self, state: State) -> Tensor:
        return torch.ones_like(state.tuning[0])
