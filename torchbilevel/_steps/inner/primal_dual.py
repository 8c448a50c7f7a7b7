"""One primal-dual step for energies ``G(u) + Σ w·φ(Ku)`` with quadratic G.

    u⁺ = u - M⁻¹(∇G(u) + Σ Kᵀy)
    y⁺ = prox of σ(wφ)* at y + σK(2u⁺ - u)

and both are then over-relaxed. The metric M is a bound on ∇²G + Σ σKᵀK that is diagonal in pixels or in
frequencies. For denoising this is Chambolle and Pock's step with τ = 1/(σ‖K‖²); for a periodic blur it is ADMM.
So σ is the only step length. It is the weight over a length in the image's units, the term's *scale*, which follows
the balance of primal and dual progress.

The data term is G if it is squared and M can hold its Hessian exactly. Otherwise it is one more term, the last,
whose K is the forward operator: what the operator does not see then moves far faster than under a bound on AᵀA.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilevel._core.fourier import fourier_multiply
from torchbilevel._core.reductions import contrast, image_dims, norm, per_image
from torchbilevel._functionals.potentials import HalfSquare
from torchbilevel._functionals.split import Split, Term
from torchbilevel._linear.maps import Field, Identity
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._steps.adjoint.primal_dual import RELAXATION, PrimalDualLocal, relax
from torchbilevel._steps.state import State

# σ must stay positive at weight zero; this is relative to ‖A‖².
_LEAST_SIGMA = 1e-6
# Power iteration approaches ‖A‖² from below.
_NORM_MARGIN = 1.2
# While the iteration rings, primal and dual move equally far whatever σ is; once it is overdamped, the dual
# moves further. Aiming for this ratio of the two keeps σ near critical damping, given a squared data term.
_BALANCE = 2.0
# Where nothing damps the ringing, the balance says nothing and the scale would wander off. Relative to its start.
_SCALE_RANGE = 1e-4, 1.0
# A squared data term in the dual has this fixed scale. It was best from 5 to 20 for camera shake and Gaussian blur.
_DATA_SCALE = 10.0
# Past this σ‖K‖²/‖A‖², a step is so short that rounding it away leaves a visible residual.
_STIFF = 30.0


def _spread(x: Tensor) -> Tensor:
    """Half the standard deviation, about, without the outliers."""
    return 0.6 * contrast(x)


class PrimalDual:
    """``fields`` are the duals y, one per term. ``tuning`` is ‖A‖², each term's scale, and each one's first scale."""

    cost, typical_steps = 1.0, 100

    def __init__(self, split: Split, z: Tensor) -> None:
        self.operator, self.squared = split.operator, split.misfit is None
        self.denoises = self.squared and isinstance(self.operator, Identity)
        self.target = self.operator.target(z)
        self.regularizers, self.terms = split.terms, list(split.terms)
        self.dual_data = not (self.squared and self.operator.exact)
        if self.dual_data:
            self.terms.append(Term(self.target.new_ones(()), self.operator, split.misfit or HalfSquare()))
        self.weights = [term.weight.detach().to(self.target.dtype, copy=True) for term in self.terms]
        self._lengths: tuple[tuple[Tensor, ...], list[Tensor], Tensor] | None = None

    def start(self, u: Tensor) -> State:
        fields = tuple(term.transform.field(u) for term in self.terms)
        scales = [term.potential.field_scale(field) for term, field in zip(self.terms, fields, strict=True)]
        if not isinstance(self.operator, Identity):
            # The first guess is smoother than the solution will be.
            scales = [torch.maximum(scale, _spread(u)) for scale in scales]
        if self.dual_data:
            scales[-1] = torch.full_like(scales[-1], _DATA_SCALE) if self.squared else _spread(self.target)
        scales = [scale.masked_fill(scale == 0, 1) for scale in scales]
        return State(u, State(u, fields).zeros().fields, (self._squared_norm(u), *scales, *scales))

    def start_adjoint(self, state: State) -> State:
        return state.zeros()

    def _unpack(self, state: State) -> tuple[Tensor, list[Tensor], tuple[Tensor, ...]]:
        middle = 1 + len(self.terms)
        return state.tuning[0], list(state.tuning[1:middle]), state.tuning[middle:]

    def _squared_norm(self, u: Tensor) -> Tensor:
        operator, stated = self.operator, self.operator.squared_norm
        if stated is not None:
            return per_image(u.new_ones(len(u)), u) * stated
        return _NORM_MARGIN * power_iteration(lambda v: operator.adjoint(operator(v)), probe_like(u), 20)[0]

    def lengths(self, state: State) -> tuple[list[Tensor], Tensor]:
        """Each term's σ, and M⁻¹."""
        if self._lengths is None or self._lengths[0] is not state.tuning:
            squared_norm, scales, _ = self._unpack(state)
            least = _LEAST_SIGMA * squared_norm
            weights = (w[(None,) * (state.u.ndim - w.ndim)] if w.ndim else w for w in self.weights)
            means = (w.mean(image_dims(w), keepdim=True) if w.ndim else w for w in weights)
            sigmas = [w / scale for w, scale in zip(means, scales, strict=True)]
            grid = self.operator.grid
            bound = self.operator.bound(grid, state.u)
            metric = squared_norm if bound is None else bound
            metric = (metric * sigmas[-1] if self.dual_data else metric) + least
            for j, term in enumerate(self.regularizers):
                sigmas[j] = torch.maximum(sigmas[j], least)
                metric = metric + sigmas[j] * term.transform.bound(grid, state.u)
            self._lengths = state.tuning, sigmas, metric.reciprocal()
        return self._lengths[1:]

    def data_gradient(self, state: State, *, affine: bool = True) -> Tensor:
        """The data term's part of the primal condition; not ``affine``, that of its linearisation."""
        if self.dual_data:
            return self.operator.adjoint(state.fields[-1][0])
        return self.operator.squared_gradient(state.u, self.target if affine else None)

    def add_duals(self, gradient: Tensor, duals: Sequence[Field]) -> Tensor:
        return sum(
            (term.transform.field_adjoint(y) for term, y in zip(self.regularizers, duals, strict=False)),
            gradient,
        )

    def primal_step(self, u: Tensor, gradient: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """The relaxed new iterate, and the extrapolated point 2u⁺ - u."""
        grid = self.operator.grid
        change = fourier_multiply(gradient, inverse, grid) if grid else inverse * gradient
        return u.sub(change, alpha=RELAXATION), u.sub(change, alpha=2)

    def _recording(self) -> torch.set_grad_enabled:
        """The operator's part of a step doubles as the graph that its hypergradient needs."""
        return torch.set_grad_enabled(self.operator.learnable or self.target.requires_grad)

    def _local(self, state: State, data_gradient: Tensor, point: Tensor) -> PrimalDualLocal:
        with self._recording():
            misfit = self.operator(point) - self.target if self.dual_data else None
        return PrimalDualLocal(self, state, data_gradient, point, misfit)

    def step(self, state: State) -> tuple[State, PrimalDualLocal]:
        with self._recording():
            data_gradient = self.data_gradient(state)
        u, point = self.primal_step(
            state.u, self.add_duals(data_gradient, state.fields), self.lengths(state)[1]
        )
        local = self._local(state, data_gradient, point)
        return State(u, relax(state.fields, local.duals()), state.tuning), local

    def local(self, state: State) -> PrimalDualLocal:
        with self._recording():
            data_gradient = self.data_gradient(state)
        return self._local(state, data_gradient, state.u)

    def retune(self, before: State, after: State) -> State:
        squared_norm, scales, first = self._unpack(before)
        change, sigmas = after.u - before.u, self.lengths(before)[0]
        moved = norm(change)
        above_rounding = moved > 8 * torch.finfo(change.dtype).eps * norm(after.u)
        for j, (_, transform, _) in enumerate(self.regularizers if self.squared else self.terms):
            dual = norm(*(y - x for x, y in zip(before.fields[j], after.fields[j], strict=True)))
            size = 1.0 if j == len(self.regularizers) else transform.squared_norm
            if self.operator.grid or j == len(self.regularizers):
                primal = sigmas[j] * norm(*transform.field(change))
            else:
                primal = sigmas[j] * size**0.5 * moved
            balanced = ((_BALANCE if self.squared else 1) * primal / dual).clamp(1 / 4, 4) ** 0.25
            relaxed = torch.where(sigmas[j] * size > _STIFF * squared_norm, 1.2, 1.0)
            factor = torch.where(above_rounding & (primal > 0), balanced, relaxed)
            scales[j] = (scales[j] * factor).clamp(_SCALE_RANGE[0] * first[j], _SCALE_RANGE[1] * first[j])
        if self.operator.learnable:
            squared_norm = self._squared_norm(after.u)
        return State(after.u, after.fields, (squared_norm, *scales, *first))

    def pace(self, state: State) -> Tensor:
        # Where A loses information, only the regulariser pulls the iterate along.
        return torch.full_like(state.tuning[0], 1.0 if self.denoises else 0.4)
