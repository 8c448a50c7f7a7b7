"""One primal-dual step, and its linearisation, for energies ``G(u) + Σ w·φ(Ku)`` with quadratic G.

    u⁺ = u - M⁻¹(∇G(u) + Σ Kᵀy)
    y⁺ = prox of σ(wφ)* at y + σK(2u⁺ - u)

and both are then over-relaxed. The metric M is a bound on ∇²G + Σ σKᵀK that is diagonal in pixels or in
frequencies. For denoising this is Chambolle and Pock's step with τ = 1/(σ‖K‖²); for a periodic blur it is ADMM.
So σ is the only step length. It is the weight over a length in the image's units, the *reach*, which follows
the balance of primal and dual progress.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._batch import IMAGE_DIMS, dot, norm, ratio
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._operators.base import LinearMap
from torchbilevel._operators.blur import fourier_multiply
from torchbilevel._operators.differences import Field, fourier_bound
from torchbilevel._problems.derivatives import columns, pull_back
from torchbilevel._problems.potentials import FieldMap
from torchbilevel._problems.split import Split, Term
from torchbilevel._steps.state import Source, State

# The most that converges when M only bounds ∇²G (Condat, 2013).
_RELAXATION = 1.5
# σ must stay positive at weight zero; this is relative to ‖A‖².
_LEAST_SIGMA = 1e-6
# Power iteration approaches ‖A‖² from below.
_NORM_MARGIN = 1.2
# While the iteration rings, primal and dual move equally far whatever σ is; once it is overdamped, the dual
# moves further. Aiming for this ratio of the two keeps σ near critical damping.
_BALANCE = 2.0
# Past this σ‖K‖²/‖A‖², a step is so short that rounding it away leaves a visible residual.
_STIFF = 30.0


class _OperatorTransform(NamedTuple):
    """A misfit that is not quadratic is one more term, whose K is the forward operator."""

    operator: LinearMap
    squared_norm: float = 1.0

    def __call__(self, u: Tensor) -> Field:
        return (self.operator(u),)

    def adjoint(self, y: Field) -> Tensor:
        return self.operator.adjoint(y[0])


def _per_image(x: Tensor) -> Tensor:
    return x if x.ndim == 0 else x[(None,) * (4 - x.ndim)].mean(IMAGE_DIMS, keepdim=True)


def _add_scaled(a: Field, scale: Tensor, b: Field) -> Field:
    return tuple(torch.addcmul(x, scale, y) for x, y in zip(a, b, strict=True))


def _relax(old: Field, new: Field) -> Field:
    return tuple(x.lerp(y, _RELAXATION) for x, y in zip(old, new, strict=True))


class PrimalDual:
    """``fields`` are the duals y, one per term. ``tuning`` is ‖A‖², then each term's reach."""

    def __init__(self, split: Split, z: Tensor) -> None:
        self.operator, self.quadratic = split.operator, split.misfit is None
        self.target = self.operator.target(z)
        self.terms = list(split.terms)
        if split.misfit is not None:
            self.terms.append(Term(self.target.new_ones(()), _OperatorTransform(self.operator), split.misfit))
        self.weights = [term.weight.detach().to(self.target.dtype) for term in self.terms]
        self._lengths: tuple[tuple[Tensor, ...], list[Tensor], Tensor] | None = None

    def start(self, u: Tensor) -> State:
        fields = self.transforms(u)
        reaches = [term.potential._reach(field) for term, field in zip(self.terms, fields, strict=True)]
        if not self.quadratic:
            # The starting point may fit the data exactly, outliers included.
            reaches[-1] = reaches[-1] + self.target.std(IMAGE_DIMS, keepdim=True, correction=0) / 2
        tuning = (self._squared_norm(u), *(reach.masked_fill(reach == 0, 1) for reach in reaches))
        return State(u, State(u, fields).zeros().fields, tuning)

    def start_adjoint(self, state: State) -> State:
        return state.zeros()

    def _squared_norm(self, u: Tensor) -> Tensor:
        bound, operator = self.operator.bound, self.operator
        if bound is None:
            return (
                _NORM_MARGIN * power_iteration(lambda v: operator.adjoint(operator(v)), probe_like(u), 20)[0]
            )
        ones = torch.ones_like(u[:, :1, :1, :1])
        if isinstance(bound, Tensor):
            bound = bound[(None,) * (4 - bound.ndim)].amax(IMAGE_DIMS, keepdim=True)
        return ones * bound

    def transforms(self, u: Tensor, *, affine: bool = True) -> tuple[Field, ...]:
        fields = [term.transform(u) for term in self.terms]
        if affine and not self.quadratic:
            fields[-1] = (fields[-1][0] - self.target,)
        return tuple(fields)

    def smooth_gradient(self, u: Tensor, *, affine: bool = True) -> Tensor:
        if not self.quadratic:
            return torch.zeros_like(u)
        return self.operator.adjoint(self.operator(u) - self.target if affine else self.operator(u))

    def add_duals(self, gradient: Tensor, duals: Sequence[Field]) -> Tensor:
        return sum((term.transform.adjoint(y) for term, y in zip(self.terms, duals, strict=True)), gradient)

    def lengths(self, state: State) -> tuple[list[Tensor], Tensor]:
        """Each term's σ, and M⁻¹."""
        if self._lengths is None or self._lengths[0] is not state.tuning:
            squared_norm, *reaches = state.tuning
            least = _LEAST_SIGMA * squared_norm
            sigmas = [
                torch.maximum(_per_image(w) / r, least) for w, r in zip(self.weights, reaches, strict=True)
            ]
            bound, grid = self.operator.bound, self.operator.grid
            metric = (squared_norm if bound is None else bound) * (
                1 if self.quadratic else sigmas[-1]
            ) + least
            for term, sigma in zip(self.terms, sigmas, strict=True):
                if not isinstance(term.transform, _OperatorTransform):
                    stiffest = term.transform.squared_norm
                    metric = metric + sigma * (
                        fourier_bound(term.transform, grid, state.u) if grid else stiffest
                    )
            self._lengths = state.tuning, sigmas, metric.reciprocal()
        return self._lengths[1:]

    def primal_step(self, u: Tensor, gradient: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """The relaxed new iterate, and the extrapolated point 2u⁺ - u."""
        grid = self.operator.grid
        change = fourier_multiply(gradient, inverse, grid) if grid else inverse * gradient
        return u.sub(change, alpha=_RELAXATION), u.sub(change, alpha=2)

    def _resolve(self, state: State, point: Tensor) -> list[tuple[Field, FieldMap]]:
        parts = zip(
            self.terms,
            self.weights,
            self.lengths(state)[0],
            state.fields,
            self.transforms(point),
            strict=True,
        )
        return [
            term.potential._resolve(_add_scaled(y, sigma, ku), w, sigma) for term, w, sigma, y, ku in parts
        ]

    def _gradient_with_graph(self, u: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.operator.learnable or self.target.requires_grad):
            return self.smooth_gradient(u)

    def step(self, state: State) -> tuple[State, "PrimalDualLocal"]:
        smooth = self._gradient_with_graph(state.u)
        u, point = self.primal_step(state.u, self.add_duals(smooth, state.fields), self.lengths(state)[1])
        local = PrimalDualLocal(self, state, smooth, self._resolve(state, point))
        return State(u, tuple(map(_relax, state.fields, local.duals())), state.tuning), local

    def local(self, state: State) -> "PrimalDualLocal":
        return PrimalDualLocal(self, state, self._gradient_with_graph(state.u), self._resolve(state, state.u))

    def retune(self, before: State, after: State) -> State:
        squared_norm, *reaches = before.tuning
        change = after.u - before.u
        moved = norm(change)
        above_rounding = moved > 8 * torch.finfo(change.dtype).eps * norm(after.u)
        for j, (term, sigma) in enumerate(zip(self.terms, self.lengths(before)[0], strict=True)):
            dual = norm(*(y - x for x, y in zip(before.fields[j], after.fields[j], strict=True)))
            if self.operator.grid or isinstance(term.transform, _OperatorTransform):
                primal = sigma * norm(*term.transform(change))
            else:
                primal = sigma * term.transform.squared_norm**0.5 * moved
            balanced = ratio(_BALANCE * primal, dual, 1.0).clamp(1 / 4, 4) ** 0.25
            relaxed = torch.where(sigma * term.transform.squared_norm > _STIFF * squared_norm, 1.2, 1.0)
            factor = torch.where(above_rounding & (primal > 0), balanced, relaxed)
            reaches[j] = reaches[j] * torch.where(
                sigma > _LEAST_SIGMA * squared_norm, factor, factor.clamp(max=1)
            )
        if self.operator.learnable:
            squared_norm = self._squared_norm(after.u)
        return State(after.u, after.fields, (squared_norm, *reaches))

    def pace(self, state: State) -> Tensor:
        # Where A loses information, only the regulariser pulls the iterate along.
        denoising = self.quadratic and self.operator.is_identity()
        return torch.full_like(state.tuning[0], 1.0 if denoising else 0.4)


class PrimalDualLocal:
    """The dual of a term is y = w·v with v = φ′(Ku). Its change is δy = δs + gain·(v·δw - δs), δs = δy + σK δu.

    The gain lies in [0, 1] however sharp φ's kink is, which is why this step forgives an inexact iterate.
    """

    def __init__(
        self, scheme: PrimalDual, state: State, smooth: Tensor, resolved: list[tuple[Field, FieldMap]]
    ) -> None:
        self.scheme, self.state, self.smooth = scheme, state, smooth
        self.slopes = [slope for slope, _ in resolved]
        self.gains = [gain for _, gain in resolved]
        self.sigmas, self.inverse = scheme.lengths(state)

    def duals(self) -> list[Field]:
        return [tuple(w * x for x in v) for w, v in zip(self.scheme.weights, self.slopes, strict=True)]

    @cached_property
    def _parts(self) -> dict[str | int, Tensor]:
        """The conditions: the primal one, the misfit's argument, and each weight under its term's number."""
        scheme = self.scheme
        parts: dict[str | int, Tensor] = {"primal": self.smooth}
        if not scheme.quadratic:
            with torch.enable_grad():
                parts["primal"] = scheme.operator.adjoint(self.state.fields[-1][0])
                parts["misfit"] = scheme.operator(self.state.u) - scheme.target
        parts.update(enumerate(term.weight for term in scheme.terms))
        return {name: part for name, part in parts.items() if part.requires_grad}

    def conditions(self) -> list[Tensor]:
        return list(self._parts.values())

    def cotangents(self, adjoint: State) -> list[Tensor]:
        found = []
        for name, part in self._parts.items():
            if isinstance(name, str):
                found.append(-adjoint.u if name == "primal" else -adjoint.fields[-1][0])
                continue
            pairs = zip(self.slopes[name], self.scheme.terms[name].transform(adjoint.u), strict=True)
            first, *rest = (v * kq for v, kq in pairs)
            found.append(-sum(rest, first).sum_to_size(part.shape).to(part.dtype))
        return found

    def pullback(self, adjoint: State, parameters: Sequence[Tensor]) -> list[Tensor]:
        return pull_back(self.conditions(), parameters, self.cotangents(adjoint))

    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        parts, found = self.conditions(), []
        for parameter in parameters:
            # A plain scalar weight is the common case, and needs no autograd.
            if parameter.ndim == 0 and all(part.is_leaf for part in parts):
                one = self.state.u.new_ones(())
                changes: list[Sequence[Tensor | None]] = [
                    [one if part is parameter else None for part in parts]
                ]
            else:
                changes = columns(lambda vectors: pull_back(parts, [parameter], vectors), parts)  # noqa: B023
            for change in changes:
                named = dict(zip(self._parts, change, strict=True))
                primal, weights = named.get("primal"), tuple(map(named.get, range(len(self.slopes))))
                found.append(Source(None if primal is None else -primal, weights, named.get("misfit")))
        return found

    def _linear_gradient(self, adjoint: State, source: Source) -> Tensor:
        gradient = self.scheme.add_duals(self.scheme.smooth_gradient(adjoint.u, affine=False), adjoint.fields)
        return gradient if source.u is None else gradient - source.u

    def _linear_duals(self, adjoint: State, source: Source, point: Tensor) -> list[Field]:
        transforms, duals = list(self.scheme.transforms(point, affine=False)), []
        if source.misfit is not None:
            transforms[-1] = (transforms[-1][0] + source.misfit,)
        for j, (y, sigma, kp) in enumerate(zip(adjoint.fields, self.sigmas, transforms, strict=True)):
            s = _add_scaled(y, sigma, kp)
            weight = source.weights[j] if source.weights else None
            held = s if weight is None else _add_scaled(s, -weight.to(point.dtype), self.slopes[j])
            duals.append(tuple(x - g for x, g in zip(s, self.gains[j](held), strict=True)))
        return duals

    def advance(self, adjoint: State, source: Source) -> State:
        p, point = self.scheme.primal_step(adjoint.u, self._linear_gradient(adjoint, source), self.inverse)
        return State(p, tuple(map(_relax, adjoint.fields, self._linear_duals(adjoint, source, point))))

    def _distance(self, gradient: Tensor, old: Sequence[Field], new: Sequence[Field]) -> Tensor:
        stiffness = self.state.tuning[0] * (1 if self.scheme.quadratic else self.sigmas[-1])
        square = ratio(dot(gradient, gradient), stiffness**2)
        for term, sigma, before, after in zip(self.scheme.terms, self.sigmas, old, new, strict=True):
            # Below this σ, the dual's rounding errors would count for more than their effect on u.
            scale = torch.maximum(sigma, 1e-2 * stiffness) * term.transform.squared_norm**0.5
            square = square + (norm(*(y - x for x, y in zip(before, after, strict=True))) / scale) ** 2
        return square.sqrt()

    def residual(self) -> Tensor:
        fields = self.state.fields
        return self._distance(self.scheme.add_duals(self.smooth, fields), fields, self.duals())

    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor:
        duals = self._linear_duals(adjoint, source, adjoint.u)
        return self._distance(self._linear_gradient(adjoint, source), adjoint.fields, duals)
