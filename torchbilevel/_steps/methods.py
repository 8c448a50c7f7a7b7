"""The methods of ``fit``. Each is a choice of an inner, an adjoint and an outer step for the one loop."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.images import spatial_size
from torchbilevel._functionals.penalties import ComposedPenalty, NonNegative
from torchbilevel._functionals.potentials import SmoothNorm
from torchbilevel._linear import sweeps
from torchbilevel._linear.differences import Gradient
from torchbilevel._linear.maps import Identity
from torchbilevel._steps.adjoint.hessian import Update, quasi_cg, sweep
from torchbilevel._steps.outer.control import CONSTANT_GAIN, GainControl, Outer
from torchbilevel._steps.outer.gauss_newton import GaussNewton
from torchbilevel._steps.outer.gradient_rules import Adaptive
from torchbilevel._steps.outer.parameters import FEW_PARAMETERS, Parameters
from torchbilevel._steps.outer.rule import Rule
from torchbilevel._steps.outer.stochastic import Stochastic
from torchbilevel._steps.outer.stopping import GAUSS_NEWTON, LONE_AT_JUMPS, LONE_PARAMETER, ON_LOSS, Stopping
from torchbilevel._steps.problem import Evaluate, Pose, Problem
from torchbilevel._steps.scheme import Scheme
from torchbilevel._steps.single_step import SingleStep, Warm
from torchbilevel._steps.solver import default_step
from torchbilevel._steps.state import InnerStep

#: The outer step that a model has for one of its tensors, if any.
OwnRule = Callable[[Parameters], Rule | None]

_SWEEPS = {"jacobi": sweep(sweeps.jacobi), "gauss-seidel": sweep(sweeps.gauss_seidel)}
_ADJOINTS: dict[str, Update | None] = {"linearised": None, **_SWEEPS, "quasi-cg": quasi_cg}
_CHOICES = {"mode": ("auto", "forward", "reverse"), "solver": ("cg", "bicgstab"), "adjoint": tuple(_ADJOINTS)}
# A Gauss–Newton step on a few patches would follow their noise.
_STREAM_GAIN = 0.1
# The paper's deconvolution crosses its valley in about ten checks; braked sooner, α can stay in a ripple of it.
_EXPLORING_CHECKS = 12
_ADVICE = (
    "the fit diverged, even with far shorter steps. Check that the energy and the loss have finite derivatives, and "
    "keep the energy bounded below, as with penalties={'weight': NonNegative()}"
)


def _has_dense_metric(parameters: Parameters) -> bool:
    return not any(isinstance(entry.penalty, ComposedPenalty) for entry in parameters.entries)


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

    def inner_step(self, problem: Problem) -> InnerStep:
        return default_step(problem)

    def adjoint_update(self, problem: Problem) -> Update | None:
        raise NotImplementedError

    def prepare(self, step: SingleStep, warm: Warm, batch: Batch) -> Warm:
        """A batch's first iterates, from the cold ones."""
        return warm

    def single_step(
        self, pose: Pose, evaluate: Evaluate, parameters: Parameters, first: Problem
    ) -> SingleStep:
        """The inner and the adjoint step, for problems like ``first``."""
        if (update := self.adjoint_update(first)) and not first.is_twice_differentiable():
            raise InputError(
                f"{self} needs a Hessian, which smoothing=0 lacks; use the default method, or smooth"
            )
        few = parameters.count <= FEW_PARAMETERS and _has_dense_metric(parameters)
        forward = few if self.mode == "auto" else self.mode == "forward"
        traits = self.inner_step(first).traits
        return SingleStep(pose, evaluate, parameters, self.inner_step, update, forward, traits)

    def scheme(self, step: SingleStep, own_rule: OwnRule, *, noisy: bool) -> Scheme:
        """``step`` with its outer step. The hypergradient is ``noisy`` if the data changes as the run goes on."""
        raise NotImplementedError


@dataclass(frozen=True)
class Automatic(Method):
    r"""The default method of :func:`fit`, which chooses every step length by itself.

    The inner step is a primal-dual one, or a momentum step for a bare energy, and the adjoint step is its
    linearisation. Up to eight parameters take a damped Gauss–Newton step within a trust region,

    .. math:: \Delta\alpha = \arg\min_\Delta \langle p \nabla J, \Delta \rangle
        + \tfrac{1}{2d} \|p^\top \Delta\|^2 + R(\alpha + \Delta),

    where the damping :math:`d` adapts. More parameters move along their normalised hypergradient.

    Args:
        adjoint: ``"linearised"``, or in its place one sweep of a linear solver on the Hessian: ``"jacobi"``,
            ``"gauss-seidel"`` or ``"quasi-cg"``.
        mode: ``"forward"`` keeps the paper's :math:`p = \partial u / \partial \alpha`, one image for each parameter.
            ``"reverse"`` keeps one image in all. ``"auto"`` is forward for up to eight parameters.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean, model = torch.ones(8, 8), tb.TVDenoising(0.01, smoothing=0.1)
        >>> pair, method = (clean + 0.1 * torch.randn(8, 8), clean), tb.Automatic(mode="reverse")
        >>> result = tb.fit(model, pair, method=method, callbacks=lambda record: record.step == 10)
        >>> model.weight.item() > 0.01
        True
    """

    adjoint: str = "linearised"

    def adjoint_update(self, problem: Problem) -> Update | None:
        if self.adjoint in _SWEEPS and not _couples_only_neighbours(problem):
            raise InputError(
                f"adjoint={self.adjoint!r} is for denoising with anisotropic TV or Tikhonov terms of order 0 or 1 "
                "(at even sizes, if periodic); 'quasi-cg' takes any model"
            )
        return _ADJOINTS[self.adjoint]

    def scheme(self, step: SingleStep, own_rule: OwnRule, *, noisy: bool) -> Scheme:
        parameters, stopping = step.parameters, Stopping()
        control = CONSTANT_GAIN if noisy else GainControl()
        if step.forward and _has_dense_metric(parameters):
            rules: list[Rule] = [GaussNewton(parameters)]
            stopping = stopping if step.update else GAUSS_NEWTON
            if noisy:
                control = replace(control, first=_STREAM_GAIN)
            elif parameters.count > 1:
                control = replace(control, exploring_checks=_EXPLORING_CHECKS)
            elif step.update is None:
                # A lone parameter has far to go and nothing to ring with, unless p lags behind it.
                control = replace(control, first=GaussNewton.most_gain)
                stopping = LONE_AT_JUMPS if step.traits.may_jump else LONE_PARAMETER
        else:
            blocks = [Parameters([entry]) for entry in parameters.entries]
            rules = [own_rule(block) or _gradient_rule(block, noisy) for block in blocks]
            stopping = ON_LOSS if parameters.count > FEW_PARAMETERS else stopping
        return Scheme(
            step,
            Outer(rules, control),
            stopping,
            _ADVICE,
            most_restarts=6,
            predicts=step.forward,
            runs_to_limit=noisy,
            searches=parameters.count <= FEW_PARAMETERS,
        )


def _gradient_rule(block: Parameters, noisy: bool) -> Rule:
    # Scaling each entry by itself would change what any other penalty's proximal map converges to.
    separable = type(block.entries[0].penalty) in (type(None), NonNegative)
    return (Stochastic if noisy and separable else Adaptive)(block, momentum=0.9 if noisy else 0.0)


def _couples_only_neighbours(problem: Problem) -> bool:
    split = problem.split()
    if split is None or split.misfit is not None or not isinstance(split.operator, Identity):
        return False
    odd = any(n % 2 for n in spatial_size(problem.measured))
    return all(
        type(transform) in (Gradient, Identity)
        and not isinstance(potential, SmoothNorm)
        and not (odd and getattr(transform, "boundary", None) == "periodic")
        for _, transform, potential in split.terms
    )
