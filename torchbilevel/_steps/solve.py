"""The default inner step, repeated to a tolerance, and the implicit derivative of the result."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbilevel._accelerate.fused import Fused
from torchbilevel._accelerate.heap import keep_freed_memory
from torchbilevel._accelerate.schedule import SMOOTH_STEP_COST, first_compiled_step, sharing_a_stencil
from torchbilevel._core.derivatives import leaves_of
from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, InputError
from torchbilevel._core.reductions import norm, ratio
from torchbilevel._linear.krylov import cg
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._models.audit import check_model
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.primal_dual import PrimalDual
from torchbilevel._steps.single import SingleStep, Warm
from torchbilevel._steps.smooth import Momentum, SmoothLocal
from torchbilevel._steps.state import InnerStep, Local, Source, State

_CHECK_EVERY = 10
_TYPICAL_STEPS = 120
# The paper gives its own Krylov solves half as many.
_START_STEPS = 2000
_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-10}


def default_step(model: InnerProblem, z: Tensor) -> InnerStep:
    """A primal-dual step where the model has proximal maps, else a momentum step."""
    with torch.enable_grad():
        split = model.split(z) if model._own("split") else None
        if split is not None:
            return PrimalDual(split, z)
    if not model._has_hessian():
        raise InputError(
            "smoothing=0 needs the primal-dual step, which this energy does not allow; smooth it"
        )
    return Momentum(model, z)


@contextmanager
def autograd_available() -> Iterator[None]:
    """No graph is recorded, but the steps may switch it on, which ``inference_mode`` would forbid."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def ordinary(z: Tensor) -> Tensor:
    """``z``, such that autograd may save it."""
    with torch.inference_mode(False):
        return z.clone() if z.is_inference() else z


def inputs_of(local: Local) -> set[int]:
    """The identities of the tensors that need a gradient through ``local``."""
    own = local.u if isinstance(local, SmoothLocal) else None
    return {id(leaf) for leaf in leaves_of(local.conditions()) if leaf is not own}


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, pull: Callable[[Tensor], list[Tensor]], *inputs: Tensor) -> Tensor:
        ctx.pull = pull
        return u.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.pull(gradient)


def with_gradient(u: Tensor, pull: Callable[[Tensor], list[Tensor]], inputs: list[Tensor]) -> Tensor:
    """``u`` as a function of ``inputs``: ``pull`` turns the loss's gradient in ``u`` into theirs."""
    return _Implicit.apply(u, pull, *inputs)


def _at_any_size(steps: dict[torch.Size, int], shape: torch.Size) -> int:
    """The work on all shapes that would share a stencil with ``shape``, in steps on that one."""
    return sum(steps[other] * other.numel() for other in sharing_a_stencil(steps, shape)) // shape.numel()


class Solver:
    """Restores batches with ``model``. One that is kept for many batches compiles its step once that pays."""

    def __init__(self, model: InnerProblem, tolerance: float | None = None, max_steps: int = 20_000) -> None:
        if max_steps < 1 or (tolerance is not None and not tolerance > 0):
            raise InputError(f"tolerance and max_steps must be positive; got {tolerance} and {max_steps}")
        self.model, self.tolerance, self.max_steps = model, tolerance, max_steps
        keep_freed_memory()
        self._fused = Fused(lambda state, z: default_step(model, z).step(state)[0])
        self._steps_taken: dict[torch.Size, int] = {}
        self._expected: dict[torch.Size, int] = {}

    def __call__(self, z: Tensor) -> Tensor:
        model, differentiable = self.model, torch.is_grad_enabled()
        z = ordinary(z)
        with autograd_available():
            check_model(model, z)
            scheme = default_step(model, z)
            state = self.inner(scheme, z)
            local = scheme.local(state) if differentiable else None
            if local is None or not inputs_of(local):
                return model.output(state.u, z).contiguous()

        def pull(gradient: Tensor) -> list[Tensor]:
            return local.cotangents(self.adjoint(scheme, state, local, Source(gradient)))

        u = with_gradient(state.u, pull, local.conditions())
        return model.output(u, z).contiguous()

    def expect(self, shape: torch.Size, solves: int) -> None:
        """Announce so many solves of this shape, so that compiling need not wait to see whether it pays."""
        self._expected[shape] = self._expected.get(shape, 0) + _TYPICAL_STEPS * solves

    def _tolerance(self, u: Tensor) -> float:
        return self.tolerance or _TOLERANCES[u.dtype]

    def _iterate(
        self,
        what: str,
        state: State,
        advance: Callable[[State], State],
        error: Callable[[State, State], Tensor],
    ) -> State:
        tolerance = self._tolerance(state.u)
        for _ in range(0, self.max_steps, _CHECK_EVERY):
            before, state = state, advance(state)
            worst = float(error(before, state).max())
            if worst <= tolerance:
                return state
            if not state.u.isfinite().all():
                raise DivergenceError(
                    f"the {what} problem diverged. Is the energy bounded below, with finite first and second "
                    "derivatives? Look for a negative weight, or a square root or a logarithm at zero"
                )
        _warn_unsolved(what, worst, tolerance)
        return state

    def inner(self, scheme: InnerStep, z: Tensor) -> State:
        z = z.detach()
        start = scheme.start(self.model.initial(z).detach().clone())
        cost = 1 if isinstance(scheme, PrimalDual) else SMOOTH_STEP_COST
        when = partial(first_compiled_step, start.u.numel(), z.device, cost)
        stencil = when(max(_TYPICAL_STEPS, _at_any_size(self._expected, z.shape))).stencil
        patient = when(self._expected.get(z.shape, _TYPICAL_STEPS)).patient
        least_size = 1e-2 * norm(start.u)

        def advance(state: State) -> State:
            taken = self._steps_taken[z.shape] = self._steps_taken.get(z.shape, 0) + _CHECK_EVERY
            compiles = _at_any_size(self._steps_taken, z.shape) > stencil
            for k in range(_CHECK_EVERY):
                # The first state is compared with the last, and so is the last but one.
                before, spent = state, 0 < k < _CHECK_EVERY - 1
                state = (
                    self._fused(state, z, patient=taken > patient, spent=spent)
                    if compiles
                    else scheme.step(state)[0]
                )
            return scheme.retune(before, state)

        def error(before: State, state: State) -> Tensor:
            # A residual can be small while a poorly determined part of the image still creeps.
            creep = norm(self.model.output(state.u - before.u, z))
            size = torch.maximum(norm(state.u), least_size)
            if (creep > self._tolerance(state.u) * size).any():
                return ratio(creep, size)
            return ratio(torch.maximum(scheme.local(state).residual(), creep), size)

        return self._iterate("inner", start, advance, error)

    def by_cg(self, local: SmoothLocal, source: Source) -> Tensor:
        if source.u is None:
            return torch.zeros_like(local.u)
        tolerance = self._tolerance(source.u)
        solution = cg(local.hessian, source.u, tolerance=tolerance, max_steps=self.max_steps)
        if not solution.converged.all():
            # No solution has a smaller residual than the rounding of its own product with the Hessian.
            largest = power_iteration(local.hessian, probe_like(solution.x), 10)[0]
            floor = 10 * torch.finfo(source.u.dtype).eps * ratio(largest * norm(solution.x), norm(source.u))
            if not (solution.residual <= floor.flatten().clamp(tolerance, 1e-2)).all():
                _warn_unsolved("adjoint", float(solution.residual.max()), tolerance)
        return solution.x

    def adjoint(self, scheme: InnerStep, state: State, local: Local, source: Source) -> State:
        start = scheme.start_adjoint(state)
        if isinstance(local, SmoothLocal):
            return start._replace(u=self.by_cg(local, source))

        def advance(adjoint: State) -> State:
            nonlocal state, local
            for _ in range(_CHECK_EVERY):
                before, adjoint = adjoint, local.advance(adjoint, source)
            # The step lengths that suited the inner problem need not suit this one.
            state = state._replace(tuning=scheme.retune(before._replace(tuning=state.tuning), adjoint).tuning)
            local = scheme.local(state)
            return adjoint

        def error(before: State, adjoint: State) -> Tensor:
            return ratio(local.adjoint_residual(adjoint, source), 3 * norm(adjoint.u))

        return self._iterate("adjoint", start, advance, error)


def solved_start(single: SingleStep, warm: Warm, z: Tensor, b: Tensor) -> Warm:
    """The paper's initialisation: u⁰ = S_u(α⁰) and p⁰ = S_p(u⁰, α⁰)."""
    solver = Solver(single.model, max_steps=_START_STEPS)
    warm = warm._replace(inner=warm.inner._replace(u=solver.inner(default_step(single.model, z), z).u))
    _, local, sources = single.linearise(warm, z, b)
    assert isinstance(local, SmoothLocal)
    pairs = zip(warm.adjoints, sources, strict=True)
    return warm._replace(adjoints=tuple(p._replace(u=solver.by_cg(local, source)) for p, source in pairs))


def _warn_unsolved(what: str, residual: float, tolerance: float) -> None:
    message = (
        f"the {what} problem stopped at a relative residual of {residual:.1e}, above the tolerance of "
        f"{tolerance:.0e}; raise max_steps, the tolerance or the smoothing"
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
