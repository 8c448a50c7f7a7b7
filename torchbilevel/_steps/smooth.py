"""Inner steps that need only the energy's gradient: gradient descent, and Nesterov's momentum."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel._core.derivatives import columns, differentiate, pull_back
from torchbilevel._core.reductions import dot, norm, ratio
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.state import Source, State

# Power iteration approaches the top eigenvalue from below.
_CURVATURE_MARGIN = 1.3
# The Hessian of a kinked energy comes and goes from step to step, so its peaks are forgotten slowly, unless they
# are far above what it is now.
_SLOW_DECAY, _FAST_DECAY = 0.999, 0.98
_DRAW_BACK = 0.97


def _momentum_step(
    u: Tensor, velocity: Tensor, age: Tensor, descent: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Nesterov's step from the look-ahead point ``u``, restarted when it runs uphill (O'Donoghue and Candès)."""
    velocity = torch.addcmul(descent, age / (age + 3), velocity)
    age = torch.where(dot(descent, velocity) < 0, 0, age + 1)
    return torch.addcmul(u + descent, age / (age + 3), velocity), velocity, age


class SmoothLocal:
    """``∇ᵤF(u) = 0`` near ``u``. ``stiffness`` turns gradients into the image's units."""

    #: The bound on the Hessian that :meth:`advance` steps by, set by the momentum step.
    curvature: Tensor
    may_flicker: bool
    #: The relative residual that rounding alone leaves, because the Hessian magnifies an iterate's last digit.
    rounding: Tensor | float = 0.0

    def __init__(self, model: InnerProblem, u: Tensor, z: Tensor, stiffness: Tensor) -> None:
        self.model, self.z, self.stiffness = model, z, stiffness
        self.u = u.detach().requires_grad_()
        self._linearised_at = self._identities()

    def _identities(self) -> list[int]:
        return [id(p) for p in self.model.parameters()]

    @cached_property
    def gradient(self) -> Tensor:
        with torch.enable_grad():
            return self.model._gradient(self.u, self.z)

    def hessian(self, v: Tensor) -> Tensor:
        # A backward pass may come after `functional_call` has put other parameters back; the graph remembers.
        if self.model._own("hessian_vector") and self._identities() == self._linearised_at:
            return self.model.hessian_vector(self.u.detach(), self.z, v)
        return differentiate(self.gradient, self.u, v)

    def conditions(self) -> list[Tensor]:
        return [self.gradient]

    def cotangents(self, adjoint: State) -> list[Tensor]:
        return [-adjoint.u]

    def pullback(self, adjoint: State, parameters: Sequence[Tensor]) -> list[Tensor]:
        if not self.model._own("mixed"):
            return pull_back(self.conditions(), parameters, self.cotangents(adjoint))
        mixed = self.model.mixed(self.u.detach(), self.z, -adjoint.u)
        names = {id(p): name for name, p in self.model.named_parameters()}
        return [mixed[names[id(p)]] for p in parameters]

    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        return [Source(c[0]) for c in columns(lambda v: self.pullback(State(v[0]), parameters), [self.u])]

    def defect(self, adjoint: State, source: Source) -> Tensor:
        return -self.hessian(adjoint.u) if source.u is None else source.u - self.hessian(adjoint.u)

    def advance(self, adjoint: State, source: Source) -> State:
        return self._advance(adjoint, source, self.defect(adjoint, source))

    def advance_and_pull_back(
        self, adjoint: State, source: Source, parameters: Sequence[Tensor]
    ) -> tuple[State, list[Tensor]]:
        """Both from one backward pass, so the hypergradient is that of ``adjoint`` before its step."""
        if self.model._own("hessian_vector") or self.model._own("mixed"):
            return self.advance(adjoint, source), self.pullback(adjoint, parameters)
        defect, *gradients = pull_back(self.conditions(), [self.u, *parameters], self.cotangents(adjoint))
        return self._advance(adjoint, source, defect if source.u is None else source.u + defect), gradients

    def _advance(self, adjoint: State, source: Source, defect: Tensor) -> State:
        p, velocity = adjoint.u, adjoint.fields[0][0]
        if self.may_flicker:
            # Momentum under a Hessian that flickers pumps p up. While p does worse than zero on its quadratic,
            # it is drawn back; near a solution that never happens.
            gained = dot(p, defect if source.u is None else defect + source.u)
            keep = torch.where(gained < 0, _DRAW_BACK, torch.ones_like(gained))
            p, velocity = keep * p, keep * velocity
        p, velocity, age = _momentum_step(p, velocity, adjoint.tuning[0], defect / self.curvature)
        return State(p, ((velocity,),), (age,))

    def residual(self) -> Tensor:
        return (norm(self.gradient.detach()) / self.stiffness - self.rounding * norm(self.u.detach())).clamp(
            min=0
        )

    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor:
        return norm(self.defect(adjoint, source)) / self.stiffness


class _SmoothStep:
    """``tuning[0]`` is the stiffness."""

    def __init__(self, model: InnerProblem, z: Tensor) -> None:
        self.model, self.z = model, z

    def _stiffness(self, u: Tensor) -> Tensor:
        """The curvature along ``u`` itself: that of the data term, as a TV-like term is linear along it."""
        secant = self.model._gradient(u, self.z) - self.model._gradient(u / 2, self.z)
        stiffness = ratio(2 * norm(secant), norm(u))
        return torch.where(stiffness > 0, stiffness, 1).nan_to_num(1, 1)

    def start(self, u: Tensor) -> State:
        return State(u, (), (self._stiffness(u),))

    def start_adjoint(self, state: State) -> State:
        return state.zeros()

    def local(self, state: State) -> SmoothLocal:
        return SmoothLocal(self.model, state.u, self.z, state.tuning[0])

    def retune(self, before: State, after: State) -> State:
        return after

    def pace(self, state: State) -> Tensor:
        return torch.ones_like(state.tuning[0])


class GradientDescent(_SmoothStep):
    """``u ← u - τ∇ᵤF(u; α)``: line 3 of the paper's Algorithms 2.1 and 2.2, ``count`` times."""

    def __init__(self, model: InnerProblem, z: Tensor, tau: float, count: int = 1) -> None:
        super().__init__(model, z)
        self.tau, self.count = tau, count

    def step(self, state: State) -> tuple[State, SmoothLocal]:
        u = state.u
        for _ in range(self.count):
            u = u - self.tau * self.model._gradient(u, self.z)
        state = state._replace(u=u)
        return state, self.local(state)


class Momentum(_SmoothStep):
    """``fields`` is the velocity. ``tuning`` is the stiffness, the steps since a restart, L, and a probe.

    L bounds the Hessian. Unless the model states it, it comes from one power iteration on the probe per step,
    and grows besides whenever the velocity flips, which a step across a kink does and the Hessian cannot see.
    """

    def start(self, u: Tensor) -> State:
        stiffness = self._stiffness(u)
        tuning: tuple[Tensor, ...] = (stiffness, torch.zeros_like(stiffness), stiffness)
        state = State(u, ((torch.zeros_like(u),),), tuning)
        if self._stated_curvature() is not None:
            return state
        value, probe = power_iteration(self.local(state).hessian, probe_like(u), 8)
        return state._replace(tuning=(*tuning[:2], torch.maximum(value, stiffness), probe))

    def start_adjoint(self, state: State) -> State:
        return state.zeros()._replace(tuning=(torch.zeros_like(state.tuning[1]),))

    def _stated_curvature(self) -> Tensor | None:
        bound = self.model.curvature(self.z) if self.model._own("curvature") else None
        return None if bound is None else bound.detach().reshape(-1, 1, 1, 1)

    def step(self, state: State) -> tuple[State, SmoothLocal]:
        stiffness, age, curvature, *probe = state.tuning
        local, previous = self.local(state), state.fields[0][0]
        if (stated := self._stated_curvature()) is not None:
            curvature = torch.zeros_like(curvature) + stated
        else:
            value, vector = power_iteration(local.hessian, probe[0], 1)
            remembered = torch.where(4 * value < curvature, _FAST_DECAY * curvature, _SLOW_DECAY * curvature)
            curvature = torch.maximum(_CURVATURE_MARGIN * value, remembered)
        u, velocity, age = _momentum_step(state.u, previous, age, -local.gradient.detach() / curvature)
        if probe:
            square = dot(previous, previous)
            above_rounding = square > (10 * torch.finfo(u.dtype).eps) ** 2 * dot(u, u)
            flipped = above_rounding & (dot(velocity, previous) < -0.7 * square)
            curvature = torch.where(flipped, 1.5 * curvature, curvature)
            # The probe settles on one spot; stirring in the velocity lets it find a stiffer one elsewhere.
            probe = [torch.addcmul(vector, ratio(torch.full_like(square, 0.05), square.sqrt()), previous)]
        local.curvature, local.may_flicker = curvature, stated is None
        return State(u, ((velocity,),), (stiffness, age, curvature, *probe)), local

    def local(self, state: State) -> SmoothLocal:
        local = super().local(state)
        local.rounding = (torch.finfo(state.u.dtype).eps * state.tuning[2] / state.tuning[0] / 2).clamp(
            max=1e-3
        )
        return local

    def pace(self, state: State) -> Tensor:
        return (2 * (state.tuning[0] / state.tuning[2]).sqrt()).clamp(max=1)
