"""The methods of ``fit``. Each is a choice of an inner, an adjoint and an outer step for the one loop."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._functionals.potentials import SmoothNorm
from torchbilevel._linear import sweeps
from torchbilevel._linear.differences import Gradient, Identity
from torchbilevel._linear.krylov import bicgstab, cg
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.variational import Composite
from torchbilevel._steps.adjoint import HessianStep, Krylov, Linearised, QuasiCG, Richardson, Sweep
from torchbilevel._steps.gradient_rules import ForwardBackward, LineSearch
from torchbilevel._steps.outer import Rule
from torchbilevel._steps.parameters import Parameters
from torchbilevel._steps.smooth import GradientDescent, SmoothLocal
from torchbilevel._steps.solve import Solver, default_step
from torchbilevel._steps.state import InnerStep, State

Sigma = float | Mapping[str, float]

_SOLVERS = {"cg": cg, "bicgstab": bicgstab}
_ADJOINTS: dict[str, Linearised | HessianStep] = {
    "linearised": Linearised(),
    "jacobi": Sweep(sweeps.jacobi),
    "gauss-seidel": Sweep(sweeps.gauss_seidel),
    "quasi-cg": QuasiCG(),
}
_CHOICES = {"mode": ("auto", "forward", "reverse"), "solver": tuple(_SOLVERS), "adjoint": tuple(_ADJOINTS)}


@dataclass(frozen=True)
class Method:
    """``mode`` is ``"forward"`` (the paper's p, one image per parameter), ``"reverse"``, or ``"auto"``."""

    _: KW_ONLY
    mode: str = "auto"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _CHOICES:
                if value not in _CHOICES[name]:
                    raise InputError(f"{name} must be one of {', '.join(_CHOICES[name])}; got {value!r}")
            elif value is not None and not isinstance(value, bool):
                for number in value.values() if isinstance(value, Mapping) else [value]:
                    check_number(number, name, positive=True)

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        raise NotImplementedError

    def _adjoint(self) -> Linearised | HessianStep:
        raise NotImplementedError

    def _check(self, model: InnerProblem, z: Tensor) -> None:
        if isinstance(self._adjoint(), HessianStep) and not model._has_hessian():
            raise InputError(
                f"{self} needs a Hessian, which smoothing=0 lacks; use the default method, or smooth"
            )


@dataclass(frozen=True)
class Automatic(Method):
    """The default: every step length is chosen by the method itself.

    ``adjoint`` may replace the linearised inner step by one sweep of a linear solver on the Hessian:
    ``"jacobi"``, ``"gauss-seidel"`` or ``"quasi-cg"``.
    """

    adjoint: str = "linearised"

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        return default_step(model, z)

    def _adjoint(self) -> Linearised | HessianStep:
        return _ADJOINTS[self.adjoint]

    def _check(self, model: InnerProblem, z: Tensor) -> None:
        super()._check(model, z)
        if isinstance(self._adjoint(), Sweep) and not _has_five_point_hessian(model, z):
            raise InputError(
                f"adjoint={self.adjoint!r} is for denoising with anisotropic TV or Tikhonov terms of order 0 or 1 "
                "(at even sizes, if periodic); 'quasi-cg' takes any model"
            )


def _has_five_point_hessian(model: InnerProblem, z: Tensor) -> bool:
    split = model.split(z) if isinstance(model, Composite) and model._own("split") else None
    if split is None or split.misfit is not None or not split.operator.is_identity():
        return False
    odd = any(n % 2 for n in z.shape[-2:])
    return all(
        isinstance(term.transform, Gradient | Identity)
        and not isinstance(term.potential, SmoothNorm)
        and not (odd and term.transform == Gradient("periodic"))
        for term in split.terms
    )


class PaperMethod(Method):
    """Step lengths are the user's; ``sigma`` is one number, or one for each parameter by name.

    The loop starts from the solutions u⁰ = S_u(α⁰) and p⁰ = S_p(u⁰, α⁰), and has no predictor.
    """

    sigma: Sigma

    def _sigmas(self, parameters: Parameters) -> list[float]:
        names = [entry.name for entry in parameters.entries]
        if not isinstance(self.sigma, Mapping):
            return [self.sigma] * len(names)
        if set(self.sigma) != set(names):
            raise InputError(f"sigma must name exactly the learned parameters, {', '.join(names)}")
        return [self.sigma[name] for name in names]

    def _outer(self, parameters: Parameters) -> Rule:
        return ForwardBackward(parameters, self._sigmas(parameters))


@dataclass(frozen=True)
class FIFB(PaperMethod):
    """Algorithm 2.2 of Suonperä and Valkonen: one gradient step, one Richardson step, one proximal step."""

    tau: float
    theta: float
    sigma: Sigma

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        return GradientDescent(model, z, self.tau)

    def _adjoint(self) -> HessianStep:
        return Richardson(self.theta)


@dataclass(frozen=True)
class FEFB(PaperMethod):
    """Algorithm 2.1: one gradient step, then the adjoint equation solved by ``"cg"`` or ``"bicgstab"``."""

    tau: float
    sigma: Sigma
    solver: str = "cg"
    adjoint_steps: int = 1000
    adjoint_tolerance: float = 1e-5

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        return GradientDescent(model, z, self.tau)

    def _adjoint(self) -> HessianStep:
        return Krylov(_SOLVERS[self.solver], self.adjoint_tolerance, self.adjoint_steps)


@dataclass(frozen=True)
class AID(PaperMethod):
    """Approximate implicit differentiation: a few gradient steps, then a few conjugate-gradient steps."""

    tau: float
    sigma: Sigma
    inner_steps: int = 10
    adjoint_steps: int = 50

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        return GradientDescent(model, z, self.tau, self.inner_steps)

    def _adjoint(self) -> HessianStep:
        return Krylov(cg, 0.0, self.adjoint_steps)


class _Solve(GradientDescent):
    """A fresh solve: gradient steps from zero as in the paper or, with no ``tau``, the model's own solver."""

    def step(self, state: State) -> tuple[State, SmoothLocal]:
        if self.tau:
            return super().step(state._replace(u=torch.zeros_like(state.u)))
        solver = Solver(self.model, max_steps=self.count)
        state = state._replace(u=solver.inner(default_step(self.model, self.z), self.z).u)
        return state, self.local(state)


@dataclass(frozen=True)
class Implicit(PaperMethod):
    """The paper's baseline: solve both equations, then step; the line search divides ``sigma`` by ten."""

    sigma: Sigma
    tau: float | None = None
    inner_steps: int = 25_000
    line_search: bool = True
    solver: str = "cg"
    adjoint_steps: int = 1000
    adjoint_tolerance: float = 1e-5

    def _inner(self, model: InnerProblem, z: Tensor) -> InnerStep:
        return _Solve(model, z, self.tau or 0.0, self.inner_steps)

    def _adjoint(self) -> HessianStep:
        return Krylov(_SOLVERS[self.solver], self.adjoint_tolerance, self.adjoint_steps)

    def _outer(self, parameters: Parameters) -> Rule:
        return (LineSearch if self.line_search else ForwardBackward)(parameters, self._sigmas(parameters))
