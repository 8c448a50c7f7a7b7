"""The papers' inner step."""

import torch
from torch import Tensor

from torchbilevel._core.reductions import norm, ratio
from torchbilevel._steps.adjoint.hessian import HessianLocal
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.state import InnerStep, State


class GradientDescent(InnerStep):
    """``u ← u - τ∇ᵤF(u; α)``: line 3 of the paper's Algorithms 2.1 and 2.2, ``count`` times."""

    def __init__(self, problem: Problem, tau: float = 0.0, count: int = 1) -> None:
        self.problem, self.tau, self.count = problem, tau, count

    def start(self, u: Tensor) -> State:
        # The curvature along u itself is that of the data term, as a TV-like term is linear along it.
        change = self.problem.data_gradient(u) - self.problem.data_gradient(u / 2)
        stiffness = ratio(2 * norm(change), norm(u))
        return State(u, (), (torch.where(stiffness > 0, stiffness, 1).nan_to_num(1, 1),))

    def step(self, state: State) -> tuple[State, HessianLocal]:
        for _ in range(self.count):
            state = state._replace(u=state.u - self.tau * self.problem.gradient(state.u))
        return state, self.local(state)

    def local(self, state: State) -> HessianLocal:
        return HessianLocal(self.problem, state)
