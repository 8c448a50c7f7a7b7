"""The dual half of the primal-dual step, and the whole step linearised."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.derivatives import columns, pull_back
from torchbilevel._core.reductions import added, beyond, norm
from torchbilevel._linear.maps import Field
from torchbilevel._steps.saddle import RELAXATION, Saddle
from torchbilevel._steps.state import Local, Source, State


def _add_scaled(a: Field, scale: Tensor, b: Field) -> Field:
    return tuple(torch.addcmul(x, scale, y) for x, y in zip(a, b, strict=True))


def relax(old: Sequence[Field], new: Sequence[Field]) -> tuple[Field, ...]:
    pairs = zip(old, new, strict=True)
    return tuple(tuple(x.lerp(y, RELAXATION) for x, y in zip(*pair, strict=True)) for pair in pairs)


class PrimalDualLocal(Local):
    """The dual of a term is y = w·v with v = φ′(Ku). Its change is δy = δs + gain·(v·δw - δs), δs = δy + σK δu.

    The gain lies in [0, 1] however sharp φ's kink is, which is why this step forgives an inexact iterate.
    """

    def __init__(self, inner: Saddle, state: State, data_gradient: Tensor, point: Tensor) -> None:
        self.inner, self.state, self.data_gradient = inner, state, data_gradient
        self.lengths = lengths = inner.lengths(state)
        with torch.set_grad_enabled(inner.records):
            misfit = inner.operator(point) - inner.target if inner.dual_data else None
        self.sigmas = lengths.sigmas
        pushed = self._pushed(state, point, misfit)
        parts = zip(inner.terms, pushed, lengths.weights, self.sigmas, strict=True)
        resolved = [term.potential.field_resolvent(s, weight, sigma) for term, s, weight, sigma in parts]
        self.slopes, self.gains = [slope for slope, _ in resolved], [gain for _, gain in resolved]
        # The conditions: the primal one, the data term's argument, and each weight under its term's number.
        named: dict[str | int, Tensor | None] = {"primal": data_gradient, "misfit": misfit}
        if not inner.squared and inner.target.requires_grad:
            # A data term may depend on z itself, and not only through Au - z.
            with torch.enable_grad():
                data = inner.terms[-1].potential
                named["slope"] = data.field_resolvent(pushed[-1], lengths.weights[-1], self.sigmas[-1])[0][0]
        named.update(enumerate(term.weight for term in inner.terms))
        self._parts = {name: part for name, part in named.items() if part is not None and part.requires_grad}

    def _pushed(self, state: State, point: Tensor, misfit: Tensor | None) -> list[Field]:
        """Each term's ``y + σK·point``."""
        fields = [term.transform.field(point) for term in self.inner.regularizers]
        if misfit is not None:
            fields.append((misfit,))
        return [_add_scaled(*triple) for triple in zip(state.fields, self.sigmas, fields, strict=True)]

    def duals(self) -> list[Field]:
        return [tuple(w * x for x in v) for w, v in zip(self.lengths.weights, self.slopes, strict=True)]

    def conditions(self) -> list[Tensor]:
        return list(self._parts.values())

    def cotangents(self, adjoint: State) -> list[Tensor]:
        def negated(name: str | int, part: Tensor) -> Tensor:
            if isinstance(name, int):
                pairs = zip(self.slopes[name], self.inner.terms[name].transform.field(adjoint.u), strict=True)
                return added(v * kq for v, kq in pairs).sum_to_size(part.shape).to(part.dtype)
            if name == "slope":
                return adjoint.fields[-1][0] / self.sigmas[-1] + self.inner.operator(adjoint.u)
            return adjoint.u if name == "primal" else adjoint.fields[-1][0]

        return [-negated(name, part) for name, part in self._parts.items()]

    def _changes(self, parameter: Tensor) -> Sequence[Sequence[Any]]:
        """How each of the conditions changes with each entry. A plain scalar weight needs no autograd."""
        parts = self.conditions()
        if parameter.ndim == 0 and all(part.is_leaf for part in parts):
            return [[1 if part is parameter else None for part in parts]]
        return columns(lambda vectors: pull_back(parts, [parameter], vectors), parts)

    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        found = []
        for change in (change for parameter in parameters for change in self._changes(parameter)):
            named = dict(zip(self._parts, change, strict=True))
            primal, weights = named.get("primal"), tuple(map(named.get, range(len(self.slopes))))
            found.append(Source(None if primal is None else -primal, weights, named.get("misfit")))
        return found

    def _linear_gradient(self, adjoint: State, source: Source) -> Tensor:
        gradient = self.inner.add_duals(self.inner.data_gradient(adjoint, affine=False), adjoint.fields)
        return gradient if source.u is None else gradient - source.u

    def _linear_duals(self, adjoint: State, source: Source, point: Tensor) -> list[Field]:
        misfit, duals = self.inner.operator(point) if self.inner.dual_data else None, []
        if misfit is not None and source.misfit is not None:
            misfit = misfit + source.misfit
        for j, s in enumerate(self._pushed(adjoint, point, misfit)):
            weight = source.weights[j] if source.weights else None
            if isinstance(weight, Tensor):
                held = _add_scaled(s, -weight.to(point.dtype), self.slopes[j])
            else:
                held = tuple(map(torch.sub, s, self.slopes[j])) if weight else s
            duals.append(tuple(x - g for x, g in zip(s, self.gains[j](held), strict=True)))
        return duals

    def advance(self, adjoint: State, source: Source) -> State:
        p, point = self.inner.primal_step(adjoint.u, self._linear_gradient(adjoint, source), self.lengths)
        return State(p, relax(adjoint.fields, self._linear_duals(adjoint, source, point)))

    def residual(self) -> Tensor:
        fields, rounding = self.state.fields, self.inner.rounding(self.state)
        allowed = 8 * self.lengths.stiffness * rounding
        gradient = beyond(self.inner.add_duals(self.data_gradient, fields), allowed)
        return self.inner.distance(self.state, gradient, fields, self.duals(), rounding)

    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor:
        duals = self._linear_duals(adjoint, source, adjoint.u)
        gradient = self._linear_gradient(adjoint, source)
        if self.inner.denoises:
            # Each pixel that enters or leaves a flat region puts a spike into the gradient, of which the metric lets
            # only a small part reach p. Measured halfway between the two, the residual does not grow with σ.
            gradient = gradient * self.lengths.inverses[0][0].sqrt()
        return self.inner.distance(self.state, norm(gradient), adjoint.fields, duals)
