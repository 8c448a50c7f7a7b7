"""Nesterov's momentum, for an energy that is known only by its gradient; and the same step on the adjoint."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilevel._core.reductions import beyond, contrast, dot, per_image
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._steps.adjoint.hessian import HessianLocal
from torchbilevel._steps.inner.gradient_descent import GradientDescent
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.state import Source, State

# Power iteration approaches the top eigenvalue from below.
_CURVATURE_MARGIN = 1.3
# The Hessian of a kinked energy comes and goes from step to step, so its peaks are forgotten slowly, unless they
# are far above what it is now.
_SLOW_DECAY, _FAST_DECAY = 0.999, 0.98
# Momentum under a Hessian that flickers pumps p up. While p does worse than zero on its quadratic, it is drawn
# back by this factor; near a solution that never happens.
_DRAW_BACK = 0.97


def _nesterov(u: Tensor, velocity: Tensor, age: Tensor, descent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step from the look-ahead point ``u``, restarted when it runs uphill (O'Donoghue and Candès)."""
    velocity = torch.addcmul(descent, age / (age + 3), velocity)
    age = torch.where(dot(descent, velocity) < 0, 0, age + 1)
    return torch.addcmul(u + descent, age / (age + 3), velocity), velocity, age


class MomentumLocal(HessianLocal):
    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        self.curvature, self.may_flicker = state.tuning[2], len(state.tuning) > 3

    def advance(self, adjoint: State, source: Source) -> State:
        return self._advance(adjoint, self.right_side(source), self.hessian(adjoint.u))

    def advance_and_pull_back(
        self, adjoint: State, source: Source, parameters: Sequence[Tensor]
    ) -> tuple[State, list[Tensor]]:
        """Both from one backward pass, so the hypergradient is that of ``adjoint`` before its step."""
        if self.problem.hessian_vector or self.problem.mixed:
            return self.advance(adjoint, source), self.pull_back(adjoint, parameters)
        negated_product, *gradients = self.pull_back(adjoint, [self.u, *parameters])
        return self._advance(adjoint, self.right_side(source), -negated_product), gradients

    def _advance(self, adjoint: State, b: Tensor, product: Tensor) -> State:
        p, velocity, defect = adjoint.u, adjoint.fields[0][0], b - product
        if self.may_flicker:
            gained = dot(p, defect + b)
            keep = torch.where(gained < 0, _DRAW_BACK, torch.ones_like(gained))
            p, velocity = keep * p, keep * velocity
        p, velocity, age = _nesterov(p, velocity, adjoint.tuning[0], defect / self.curvature)
        return State(p, ((velocity,),), (age,))

    def residual(self) -> Tensor:
        # The Hessian magnifies an iterate's last digit. What that leaves is excused, up to a small error.
        u = self.u.detach()
        rounding = 2 * torch.finfo(u.dtype).eps * u.abs()
        magnified = (rounding * self.curvature / self.stiffness).minimum(5e-3 * contrast(u))
        return beyond(self.gradient.detach() / self.stiffness, magnified.maximum(rounding))


class Momentum(GradientDescent):
    """``fields`` is the velocity. ``tuning`` is the stiffness, the steps since a restart, L, and a probe.

    L bounds the Hessian. Unless the model states it, it comes from one power iteration on the probe per step,
    and grows besides whenever the velocity flips, which a step across a kink does and the Hessian cannot see.
    """

    def start(self, u: Tensor) -> State:
        if self.problem.curvature() is None:
            # A smooth energy can be written with a root that is zero at the start, as ``(u - z).norm() ** 2`` is.
            probe = probe_like(u)
            singular = ~dot(HessianLocal(self.problem, State(u, (), (u,))).hessian(probe), probe).isfinite()
            u = torch.where(singular, u + 1e-3 * (contrast(u) + 1e-3 * u.abs()) * probe, u)
        (stiffness,) = super().start(u).tuning
        state = State(u, ((torch.zeros_like(u),),), (stiffness, torch.zeros_like(stiffness), stiffness))
        if self.problem.curvature() is not None:
            return state
        value, probe = power_iteration(self.local(state).hessian, probe_like(u), 8)
        return state._replace(tuning=(*state.tuning[:2], torch.maximum(value, stiffness), probe))

    def start_adjoint(self, state: State) -> State:
        return super().start_adjoint(state)._replace(tuning=(torch.zeros_like(state.tuning[1]),))

    def step(self, state: State) -> tuple[State, MomentumLocal]:
        stiffness, age, curvature, *probe = state.tuning
        local, previous = self.local(state), state.fields[0][0]
        if (stated := self.problem.curvature()) is not None:
            curvature = torch.zeros_like(curvature) + per_image(stated.detach(), state.u)
        else:
            value, vector = power_iteration(local.hessian, probe[0], 1)
            remembered = torch.where(4 * value < curvature, _FAST_DECAY * curvature, _SLOW_DECAY * curvature)
            curvature = torch.maximum(_CURVATURE_MARGIN * value, remembered)
        u, velocity, age = _nesterov(state.u, previous, age, -local.gradient.detach() / curvature)
        if probe:
            square = dot(previous, previous)
            above_rounding = square > 10 * dot(previous.abs(), self.rounding(state))
            flipped = above_rounding & (dot(velocity, previous) < -0.7 * square)
            curvature = torch.where(flipped, 1.5 * curvature, curvature)
            probe = [vector]
        local.curvature = curvature
        return State(u, ((velocity,),), (stiffness, age, curvature, *probe)), local

    def local(self, state: State) -> MomentumLocal:
        return MomentumLocal(self.problem, state)

    def pace(self, state: State) -> Tensor:
        return (2 * (state.tuning[0] / state.tuning[2]).sqrt()).clamp(max=1)
