"""The default inner step, repeated to a tolerance, and the implicit derivative of the result."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbilevel._accelerate.accelerator import Accelerator
from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.batch import Batch
from torchbilevel._core.derivatives import leaves_of
from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, InputError
from torchbilevel._core.modes import for_solver, solving
from torchbilevel._core.reductions import beyond, mean_size, norm, ratio, safe_norm, span
from torchbilevel._linear.krylov import cg
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._steps.adjoint.hessian import HessianLocal
from torchbilevel._steps.inner.momentum import Momentum
from torchbilevel._steps.inner.primal_dual import PrimalDual
from torchbilevel._steps.inner.quasi_newton import minimise
from torchbilevel._steps.problem import Pose, Problem
from torchbilevel._steps.state import RETUNE_EVERY, InnerStep, Local, Source, State
from torchbilevel._steps.strips import inner_step

_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-10}


def default_step(problem: Problem) -> InnerStep:
    """A primal-dual step where the model has proximal maps, else a momentum step."""
    with torch.enable_grad():
        if (split := problem.split()) is not None:
            return PrimalDual(split, problem.measured)
    if not problem.is_twice_differentiable():
        raise InputError(
            "smoothing=0 needs the primal-dual step, which this energy does not allow; smooth it"
        )
    return Momentum(problem)


def inputs_of(local: Local) -> set[int]:
    """The identities of the tensors that need a gradient through ``local``."""
    return set(map(id, leaves_of(local.conditions()))) - {id(getattr(local, "u", None))}


class WithGradient(torch.autograd.Function):
    """``u`` as a function of ``inputs``: ``pull`` turns the loss's gradient in ``u`` into theirs."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, pull: Callable[[Tensor], list[Tensor]], *inputs: Tensor) -> Tensor:
        ctx.pull = pull
        return u.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with solving():
            return None, None, *ctx.pull(gradient)


def in_reverse(local: Local, solve: Callable[[Source], State], gradient: Tensor) -> list[Tensor]:
    """The gradient in ``local``'s conditions. ``solve`` sees a norm of 1, so that the loss's scale cannot matter."""
    size = safe_norm(gradient)
    return local.cotangents(solve(Source(ratio(gradient, size))).map(size.mul))


class Solver:
    """Restores batches. One that is kept for many batches compiles its step once that pays."""

    def __init__(self, pose: Pose, tolerance: float | None = None, max_steps: int = 20_000) -> None:
        if max_steps < 1 or (tolerance is not None and not tolerance > 0):
            raise InputError(f"tolerance and max_steps must be positive; got {tolerance} and {max_steps}")
        self.pose, self.tolerance, self.max_steps = pose, tolerance, max_steps
        self._step = Accelerator(lambda x, batch: default_step(pose(batch)).step(x)[0], 1, watched=pose)
        self._announced: set[torch.Size] = set()

    def __call__(self, batch: Batch) -> Tensor:
        """The problem's output at its solution, with a gradient wherever one is wanted."""
        batch, differentiable = batch.map(for_solver), torch.is_grad_enabled()
        with solving():
            (problem := self.pose(batch)).check()
            inner, state = self.solve(batch)
            local = inner.local(state) if differentiable else None
            if local is None or not inputs_of(local):
                return problem.output(state.u).contiguous()
            pull = partial(in_reverse, local, partial(self.adjoint, inner, state, local))
            with torch.enable_grad():
                return problem.output(WithGradient.apply(state.u, pull, *local.conditions())).contiguous()

    def expect(self, batch: Batch, solves: int) -> None:
        """Announce so many solves of batches like this, so that compiling need not wait to see whether it pays."""
        traits = default_step(self.pose(batch)).traits
        self._step.cost = traits.cost
        self._step.expect(batch.measured, solves * traits.typical_steps)
        self._announced.add(batch.measured.shape)

    def _tolerance(self, u: Tensor) -> float:
        return self.tolerance or _TOLERANCES[u.dtype]

    def _iterate(self, what: str, state: State, advance: Callable[[State], tuple[State, Tensor]]) -> State:
        """``advance`` takes ten steps, and says how far from the solution they end."""
        with room_for_steps(state.u):
            for _ in range(0, self.max_steps, RETUNE_EVERY):
                state, errors = advance(state)
                if (worst := float(errors.max())) <= self._tolerance(state.u):
                    return state
                if not state.u.isfinite().all():
                    raise DivergenceError(
                        f"the {what} problem diverged. Is the energy bounded below, with finite first and second "
                        "derivatives? Look for a negative weight, or a square root or a logarithm at zero"
                    )
        _warn_unsolved(what, worst, self._tolerance(state.u))
        return state

    def solve(self, batch: Batch) -> tuple[InnerStep, State]:
        """The inner step for ``batch``, and its fixed point."""
        inner, batch = default_step(problem := self.pose(batch)), batch.map(Tensor.detach)
        start = inner.start(problem.initial().detach().clone())
        # An image without contrast can still gain some, from a boundary or a weight map.
        level, tolerance = mean_size(start.u) * start.u[0].numel() ** 0.5, self._tolerance(start.u)
        size = span(start.u).maximum(1e3 * torch.finfo(level.dtype).eps * level)
        if isinstance(inner, Momentum) and (curvature := problem.curvature()) is not None:
            with room_for_steps(start.u):
                u, converged = minimise(problem, start, curvature, tolerance * size, self.max_steps)
            start = start._replace(u=u)
            if converged:
                return inner, start
        if batch.measured.shape not in self._announced:
            self.expect(batch, 1)
        self._step.refresh()

        def eager(state: State, batch: Batch) -> State:
            return inner_step(inner, state)

        def advance(state: State) -> tuple[State, Tensor]:
            first = state.u.clone()
            for k in range(RETUNE_EVERY):
                # The last state but one is compared with the last.
                before, overwrite = state, k < RETUNE_EVERY - 1
                state = self._step(batch.measured, state, batch, overwrite=overwrite, eager=eager)
            state = inner.retune(before, state)
            # A residual can be small while a poorly determined part of the image still creeps.
            change = problem.output(first.sub_(state.u))
            allowed = problem.output(inner.rounding(state)).abs().mul_(4)
            creep = ratio(beyond(change, allowed), size, norm(change))
            if (creep > tolerance).any():
                return state, creep
            return state, torch.maximum(creep, ratio(inner.local(state).residual(), size, creep))

        return inner, self._iterate("inner", start, advance)

    def adjoint(self, inner: InnerStep, state: State, local: Local, source: Source) -> State:
        start = inner.start_adjoint(state)
        if isinstance(local, HessianLocal):
            return start._replace(u=self.by_cg(local, source))

        def advance(adjoint: State) -> tuple[State, Tensor]:
            nonlocal state, local
            for _ in range(RETUNE_EVERY):
                before, adjoint = adjoint, local.advance(adjoint, source)
            # The step lengths that suited the inner problem need not suit this one.
            state = state._replace(tuning=inner.retune(before._replace(tuning=state.tuning), adjoint).tuning)
            local = inner.local(state)
            return adjoint, ratio(local.adjoint_residual(adjoint, source), 3 * norm(adjoint.u))

        return self._iterate("adjoint", start, advance)

    def by_cg(self, local: HessianLocal, source: Source) -> Tensor:
        b = local.right_side(source)
        tolerance = self._tolerance(b)
        solution = cg(local.hessian, b, tolerance=tolerance, max_steps=self.max_steps)
        if not solution.converged.all():
            # No solution has a smaller residual than the rounding of its own product with the Hessian.
            largest = power_iteration(local.hessian, probe_like(solution.x), 10)[0]
            floor = 10 * torch.finfo(b.dtype).eps * ratio(largest * norm(solution.x), norm(b))
            if not (solution.residual <= floor.flatten().clamp(tolerance, 1e-2)).all():
                _warn_unsolved("adjoint", float(solution.residual.max()), tolerance)
        return solution.x


def _warn_unsolved(what: str, residual: float, tolerance: float) -> None:
    message = (
        f"the {what} problem stopped at a relative residual of {residual:.1e}, above the tolerance of "
        f"{tolerance:.0e}; raise max_steps, the tolerance or the smoothing"
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
