"""The methods of Suonperä and Valkonen (arXiv:2205.04862), whose step lengths are the user's."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._linear.krylov import bicgstab, cg
from torchbilevel._steps.adjoint.hessian import HessianLocal, Update, krylov, richardson
from torchbilevel._steps.inner.gradient_descent import GradientDescent
from torchbilevel._steps.methods import Method, OwnRule
from torchbilevel._steps.outer.control import CONSTANT_GAIN, Outer
from torchbilevel._steps.outer.gradient_rules import ForwardBackward, LineSearch
from torchbilevel._steps.outer.stopping import Stopping
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.scheme import Scheme
from torchbilevel._steps.single_step import SingleStep, Warm
from torchbilevel._steps.solver import Solver
from torchbilevel._steps.state import InnerStep, State

Sigma = float | Mapping[str, float]

_SOLVERS = {"cg": cg, "bicgstab": bicgstab}
# The paper gives its own Krylov solves half as many.
_START_STEPS = 2000


class PaperMethod(Method):
    """Gradient steps on u, Krylov steps on p, and a forward-backward step on α. Each method opens some settings.

    The loop starts solved, and has no predictor.
    """

    tau: float | None
    sigma: Sigma
    adjoint_steps: int
    inner_steps, solver, adjoint_tolerance, line_search = 1, "cg", 0.0, False
    stopping = Stopping()

    def inner_step(self, problem: Problem) -> InnerStep:
        return GradientDescent(problem, self.tau or 0.0, self.inner_steps)

    def adjoint_update(self, problem: Problem) -> Update:
        return krylov(_SOLVERS[self.solver], self.adjoint_tolerance, self.adjoint_steps)

    def prepare(self, step: SingleStep, warm: Warm, batch: Batch) -> Warm:
        """The paper's initialisation: u⁰ = S_u(α⁰) and p⁰ = S_p(u⁰, α⁰)."""
        problem, solver = step.pose(batch), Solver(step.pose, max_steps=_START_STEPS)
        state = warm.inner._replace(u=solver.solve(batch)[1].u)
        local, slope = HessianLocal(problem, state), step.evaluate(problem.output(state.u), batch).slope
        sources = step.linearise(problem, state, local, slope)[1]
        return Warm(state, tuple(State(solver.by_cg(local, source)) for source in sources))

    def scheme(self, step: SingleStep, own_rule: OwnRule, *, noisy: bool) -> Scheme:
        names = [entry.name for entry in step.parameters.entries]
        sigmas = self.sigma if isinstance(self.sigma, Mapping) else dict.fromkeys(names, self.sigma)
        if set(sigmas) != set(names):
            raise InputError(f"sigma must name exactly the learned parameters, {', '.join(names)}")
        rule = LineSearch if self.line_search else ForwardBackward
        outer = Outer([rule(step.parameters, [sigmas[name] for name in names])], CONSTANT_GAIN)
        advice = (
            f"{self} diverged. Shorten its steps (tau and theta must stay below 2 over the Hessian's norm), or leave "
            "the method out"
        )
        return Scheme(step, outer, self.stopping, advice, runs_to_limit=True, traceable=type(self) is FIFB)


@dataclass(frozen=True)
class FIFB(PaperMethod):
    r"""Algorithm 2.2 of Suonperä and Valkonen: one gradient step, one Richardson step, one proximal step.

    .. math::

        u &\leftarrow u - \tau \nabla_u F(u; \alpha) \\
        p &\leftarrow p - \theta (p \nabla_u^2 F(u; \alpha) + \nabla_{\alpha u} F(u; \alpha)) \\
        \alpha &\leftarrow \operatorname{prox}_{\sigma R}(\alpha - \sigma p \nabla J(u))

    Args:
        tau: the inner step length, below 2 over the Hessian's norm.
        theta: the adjoint step length, under the same bound.
        sigma: the outer step length: one number, or one for each parameter by name.
        mode: ``"forward"`` keeps the paper's :math:`p = \partial u / \partial \alpha`, one image for each parameter.
            ``"reverse"`` keeps one image in all. ``"auto"`` is forward for up to eight parameters.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean, model = torch.ones(8, 8), tb.TVDenoising(0.01, smoothing=0.1)
        >>> pair, method = (clean + 0.1 * torch.randn(8, 8), clean), tb.FIFB(tau=0.1, theta=0.1, sigma=1e-4)
        >>> result = tb.fit(model, pair, method=method, callbacks=lambda record: record.step == 10)
        >>> model.weight.item() > 0.01
        True
    """

    tau: float
    theta: float
    sigma: Sigma

    def adjoint_update(self, problem: Problem) -> Update:
        return richardson(self.theta)


@dataclass(frozen=True)
class FEFB(PaperMethod):
    r"""Algorithm 2.1 of Suonperä and Valkonen: :class:`FIFB` with the adjoint equation solved at every step.

    .. math:: p \leftarrow -\nabla_{\alpha u} F(u; \alpha) \, \nabla_u^2 F(u; \alpha)^{-1}

    Args:
        tau: the inner step length, below 2 over the Hessian's norm.
        sigma: the outer step length: one number, or one for each parameter by name.
        solver: ``"cg"`` or ``"bicgstab"``.
        adjoint_steps: the most iterations of that solver in one step.
        adjoint_tolerance: the relative residual at which it stops.
        mode: ``"forward"`` keeps the paper's :math:`p = \partial u / \partial \alpha`, one image for each parameter.
            ``"reverse"`` keeps one image in all. ``"auto"`` is forward for up to eight parameters.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean, model = torch.ones(8, 8), tb.TVDenoising(0.01, smoothing=0.1)
        >>> pair, method = (clean + 0.1 * torch.randn(8, 8), clean), tb.FEFB(tau=0.1, sigma=1e-4)
        >>> result = tb.fit(model, pair, method=method, callbacks=lambda record: record.step == 3)
        >>> model.weight.item() > 0.01
        True
    """

    tau: float
    sigma: Sigma
    solver: str = "cg"
    adjoint_steps: int = 1000
    adjoint_tolerance: float = 1e-5


@dataclass(frozen=True)
class AID(PaperMethod):
    r"""Approximate implicit differentiation: :class:`FEFB` with a fixed number of iterations on each equation.

    Args:
        tau: the inner step length, below 2 over the Hessian's norm.
        sigma: the outer step length: one number, or one for each parameter by name.
        inner_steps: gradient steps on :math:`u` in each outer step.
        adjoint_steps: conjugate-gradient steps on :math:`p` in each outer step.
        mode: ``"forward"`` keeps the paper's :math:`p = \partial u / \partial \alpha`, one image for each parameter.
            ``"reverse"`` keeps one image in all. ``"auto"`` is forward for up to eight parameters.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean, model = torch.ones(8, 8), tb.TVDenoising(0.01, smoothing=0.1)
        >>> pair, method = (clean + 0.1 * torch.randn(8, 8), clean), tb.AID(tau=0.1, sigma=1e-4, adjoint_steps=5)
        >>> result = tb.fit(model, pair, method=method, callbacks=lambda record: record.step == 3)
        >>> model.weight.item() > 0.01
        True
    """

    tau: float
    sigma: Sigma
    inner_steps: int = 10
    adjoint_steps: int = 50


class _FreshSolve(GradientDescent):
    """Gradient steps from zero as in the paper or, with no ``tau``, the model's own solver."""

    def step(self, state: State) -> tuple[State, HessianLocal]:
        if self.tau:
            return super().step(state._replace(u=torch.zeros_like(state.u)))
        solver = Solver(lambda _: self.problem, max_steps=self.count)
        state = state._replace(u=solver.solve(Batch(self.problem.measured))[1].u)
        return state, self.local(state)


@dataclass(frozen=True)
class Implicit(PaperMethod):
    r"""The paper's baseline: solve the inner and the adjoint equation afresh, then take one outer step.

    .. math:: \alpha \leftarrow \operatorname{prox}_{\sigma R}(\alpha - \sigma \nabla_\alpha J(u(\alpha)))

    Args:
        sigma: the outer step length: one number, or one for each parameter by name.
        tau: the length of gradient steps from zero, as in the paper; by default the model's own solver is used.
        inner_steps: the number of those steps, or the solver's limit.
        line_search: divide ``sigma`` by ten until the loss falls as far as the step promises.
        solver: ``"cg"`` or ``"bicgstab"``.
        adjoint_steps: the most iterations of that solver in one step.
        adjoint_tolerance: the relative residual at which it stops.
        mode: ``"forward"`` keeps the paper's :math:`p = \partial u / \partial \alpha`, one image for each parameter.
            ``"reverse"`` keeps one image in all. ``"auto"`` is forward for up to eight parameters.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean, model = torch.ones(8, 8), tb.TVDenoising(0.01, smoothing=0.1)
        >>> pair, method = (clean + 0.1 * torch.randn(8, 8), clean), tb.Implicit(sigma=1e-4)
        >>> result = tb.fit(model, pair, method=method, callbacks=lambda record: record.step == 3)
        >>> model.weight.item() > 0.01
        True
    """

    sigma: Sigma
    tau: float | None = None
    inner_steps: int = 25_000
    line_search: bool = True
    solver: str = "cg"
    adjoint_steps: int = 1000
    adjoint_tolerance: float = 1e-5
    stopping = Stopping(interval=1)

    def inner_step(self, problem: Problem) -> InnerStep:
        return _FreshSolve(problem, self.tau or 0.0, self.inner_steps)
