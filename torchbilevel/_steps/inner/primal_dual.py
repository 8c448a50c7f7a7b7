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

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.fourier import Mirrored, fourier_multiply
from torchbilevel._core.images import spatial_size
from torchbilevel._core.reductions import (
    added,
    beyond,
    contrast,
    image_dims,
    mean_size,
    norm,
    per_image,
    ratio,
)
from torchbilevel._functionals.potentials import HalfSquare
from torchbilevel._functionals.split import Split, Term
from torchbilevel._linear.differences import Hessian
from torchbilevel._linear.maps import Field, Identity
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._steps.adjoint.primal_dual import RELAXATION, Lengths, PrimalDualLocal, relax
from torchbilevel._steps.state import State

# σ must stay positive at weight zero; this is relative to ‖A‖². Behind an operator it has to follow the weight down
# to rounding, or what A does not see would stop moving.
_LEAST_SIGMA = 1e-6
# Power iteration approaches ‖A‖² from below.
_NORM_MARGIN = 1.2
# While the iteration rings, primal and dual move equally far whatever σ is; once it is overdamped, the dual
# moves further. Aiming for this ratio of the two keeps σ near critical damping, given a squared data term.
_BALANCE = 2.0
# Where nothing damps the ringing, the balance says nothing and a scale would wander off. Relative to its start.
# It may not rise in denoising, where it starts at the noise's, nor where a changing operator keeps a dual ringing.
_LEAST_SCALE, _MOST_SCALE = 1e-4, 8.0
# The scale of a squared data term in the dual, where M holds AᵀA by frequency and where it holds only ‖A‖². The first
# was best from 5 to 20 for camera shake and Gaussian blur, and the second from 1 to 3 for downsampling.
_DATA_SCALES = 10.0, 3.0
# The data term's σ is all that damps the iteration at a tiny weight. Below this it rings, and misleads a fit.
_LEAST_SHARE = 1e-2
# Past this σ‖K‖²/‖A‖², a step is so short that rounding it away leaves a visible residual.
_STIFF = 30.0
# The σ that flattens a whole image fastest is about its side over this; for second differences, twice that, squared.
_SIDES_PER_SIGMA = 16


def _moved(before: Field, after: Field) -> Tensor:
    """The norm of the change, with room for only one of its parts at a time."""
    squares = ((y - x).square_().sum(image_dims(x), keepdim=True) for x, y in zip(before, after, strict=True))
    return added(squares).sqrt()


class PrimalDual:
    """``fields`` are the duals y, one per term. ``tuning`` is ‖A‖², each term's scale, and each one's first scale."""

    cost, typical_steps = 1.0, 100

    def __init__(self, split: Split, z: Tensor) -> None:
        self.operator, self.squared = split.operator, split.misfit is None
        self.direct, self.target = self.operator.direct, self.operator.target(z)
        self.denoises = self.squared and isinstance(self.operator, Identity)
        self.regularizers, self.terms = split.terms, list(split.terms)
        potentials = split.misfit or HalfSquare(), *(term.potential for term in split.terms)
        self.may_jump: bool | None = not any(getattr(x, "strictly_convex", False) for x in potentials)
        self.dual_data = not (self.squared and self.operator.exact)
        if self.dual_data:
            self.terms.append(Term(self.target.new_ones(()), self.operator, split.misfit or HalfSquare()))
        self.weights = [term.weight.detach().to(self.target.dtype, copy=True) for term in self.terms]
        self._lengths: tuple[tuple[Tensor, ...], Lengths] | None = None

    def start(self, u: Tensor) -> State:
        fields = tuple(term.transform.field(u) for term in self.terms)
        scales = [term.potential.field_scale(field) for term, field in zip(self.terms, fields, strict=True)]
        if not self.direct:
            # The first guess is smoother than the solution will be; its edges may be half the image's deviation.
            scales = [scale.maximum(0.6 * contrast(u)) for scale in scales]
        if self.dual_data:
            fixed = torch.full_like(scales[-1], _DATA_SCALES[self.operator.grid is None])
            scales[-1] = fixed if self.squared else 0.6 * contrast(self.target)
        scales, squared_norm = [scale.masked_fill(scale == 0, 1) for scale in scales], self._squared_norm(u)
        raised = map(torch.maximum, scales, self._flattening(scales, squared_norm, u))
        return State(u, State(u, fields).zeros().fields, (squared_norm, *raised, *scales))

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

    def _mean_weights(self, u: Tensor) -> list[Tensor]:
        return [
            w[(None,) * (u.ndim - w.ndim)].mean(image_dims(u), keepdim=True) if w.ndim else w
            for w in self.weights
        ]

    def _flattening(self, scales: list[Tensor], squared_norm: Tensor, u: Tensor) -> list[Tensor]:
        """The scale at which each term's σ flattens a whole image fastest. A large weight is best served by that."""
        stiffness = squared_norm if self.squared else squared_norm / scales[-1]
        first = max(spatial_size(u)) / _SIDES_PER_SIGMA
        sigmas = [4 * first**2 if isinstance(x.transform, Hessian) else first for x in self.regularizers]
        sigmas += [math.inf] * self.dual_data
        return [w / (sigma * stiffness) for w, sigma in zip(self._mean_weights(u), sigmas, strict=True)]

    def lengths(self, state: State) -> Lengths:
        if self._lengths is None or self._lengths[0] is not state.tuning:
            self._lengths = state.tuning, self._new_lengths(state.u, *self._unpack(state)[:2])
        return self._lengths[1]

    def _new_lengths(self, u: Tensor, squared_norm: Tensor, scales: list[Tensor]) -> Lengths:
        weights, transforms = list(self.weights), [term.transform for term in self.regularizers]
        sigmas = [weight / scale for weight, scale in zip(self._mean_weights(u), scales, strict=True)]
        stiffness, eps = squared_norm if self.squared else squared_norm * sigmas[-1], torch.finfo(u.dtype).eps
        least = (_LEAST_SIGMA if self.denoises else 8 * eps) * stiffness
        for j in range(len(transforms)):
            # At weight zero the regulariser still decides what A does not see, as it does just above zero.
            if not self.denoises:
                raised = torch.where(sigmas[j] == 0, eps ** (2 / 3) * stiffness, (least - sigmas[j]).relu())
                weights[j], sigmas[j] = weights[j] + raised * scales[j], sigmas[j] + raised
            sigmas[j] = sigmas[j].maximum(least)
        grid = self.operator.grid
        # A data term in the dual is one number in M, which can then hold the differences exactly. Only first
        # differences with no operator are faster in pixels, where a step is a stencil. A periodic M takes a ramp for
        # a jump at the edge, and second differences would then move it hundreds of times too slowly.
        if not grid and self.dual_data:
            if any(isinstance(x, Hessian) for x in transforms):
                grid = Mirrored(2 * n for n in spatial_size(u))
            elif not self.direct:
                grid = spatial_size(u)
        if self.dual_data and self.squared and transforms and not self.operator.grid:
            # M does not know what A does not see, which moves at the speed of the regularisers' share in it,
            # while the data term's dual moves at the speed of its σ. The two are balanced here.
            shares = added(sigma * x.squared_norm for sigma, x in zip(sigmas, transforms, strict=False))
            balance = (shares / squared_norm).clamp(min=_LEAST_SHARE).sqrt()
            sigmas[-1] = sigmas[-1].minimum(balance / _DATA_SCALES[1])
        data = squared_norm if (stated := self.operator.bound(grid, u)) is None else stated
        parts = (sigma * x.bound(grid, u) for sigma, x in zip(sigmas, transforms, strict=False))
        metric = sum(parts, (data * sigmas[-1] if self.dual_data else data) + least)
        return Lengths(weights, sigmas, metric.reciprocal(), grid, stiffness)

    def data_gradient(self, state: State, *, affine: bool = True) -> Tensor:
        """The data term's part of the primal condition; not ``affine``, that of its linearisation."""
        if self.dual_data:
            return self.operator.adjoint(state.fields[-1][0])
        return self.operator.squared_gradient(state.u, self.target if affine else None)

    def add_duals(self, gradient: Tensor, duals: Sequence[Field]) -> Tensor:
        pairs = zip(self.regularizers, duals, strict=False)
        return sum((term.transform.field_adjoint(y) for term, y in pairs), gradient)

    def primal_step(self, u: Tensor, gradient: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """The relaxed new iterate, and the extrapolated point 2u⁺ - u."""
        inverse, grid = lengths.inverse, lengths.grid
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
        u, point = self.primal_step(state.u, self.add_duals(data_gradient, state.fields), self.lengths(state))
        local = self._local(state, data_gradient, point)
        return State(u, relax(state.fields, local.duals()), state.tuning), local

    def local(self, state: State) -> PrimalDualLocal:
        with self._recording():
            data_gradient = self.data_gradient(state)
        return self._local(state, data_gradient, state.u)

    def rounding(self, state: State) -> Tensor:
        size = state.u.abs()
        # A Fourier transform spreads the rounding of its largest values over the whole image.
        size = size + norm(size) / size[0].numel() ** 0.5 if self.lengths(state).grid else size
        return size.mul_(torch.finfo(size.dtype).eps)

    def distance(
        self,
        state: State,
        gradient: Tensor,
        old: Sequence[Field],
        new: Sequence[Field],
        rounding: Tensor | None = None,
    ) -> Tensor:
        """A residual in the image's units, from the norm of its primal part and a step of the duals."""
        _, sigmas, _, _, stiffness = self.lengths(state)
        square = ratio(gradient, stiffness) ** 2
        for j, (term, sigma, before, after) in enumerate(zip(self.terms, sigmas, old, new, strict=True)):
            if j == len(self.regularizers):
                scale = sigma * state.tuning[0].sqrt()
            else:
                # Below this σ, the dual's rounding errors would count for more than their effect on u.
                scale = torch.maximum(sigma, 1e-2 * stiffness) * term.transform.squared_norm**0.5
            square = square + (_moved(before, after) / scale) ** 2
        floor = 0 if rounding is None else mean_size(rounding) * rounding[0].numel() ** 0.5
        return (square.sqrt() - floor).relu()

    def _shown_residual(self, state: State, before: State, after: State) -> Tensor:
        """As ``PrimalDualLocal`` measures it. A step moves u by M⁻¹ times the gradient."""
        change, metric, rounding = after.u - before.u, 1 / self.lengths(state).inverse, None
        if before is state:
            change.abs_().sub_(rounding := self.rounding(state)).relu_()
        gradient = norm(change.mul_(metric if before is state else metric.sqrt()))
        return self.distance(state, gradient, before.fields, after.fields, rounding) / RELAXATION

    @property
    def shown_residual(self) -> Callable[[State, State, State], Tensor] | None:
        return self._shown_residual if self.denoises else None

    def retune(self, before: State, after: State) -> State:
        squared_norm, scales, first = self._unpack(before)
        lengths, change = self.lengths(before), after.u - before.u
        moved, above_rounding = norm(change), beyond(change, self.rounding(before).mul_(8)) > 0
        flattening = self._flattening(scales, squared_norm, change)
        may_rise = not (self.denoises or (self.dual_data and self.operator.learnable))
        for j, (_, transform, _) in enumerate(self.regularizers if self.squared else self.terms):
            dual = _moved(before.fields[j], after.fields[j])
            sigma, is_data = lengths.sigmas[j], j == len(self.regularizers)
            size = 1.0 if is_data else transform.squared_norm
            primal = sigma * (
                norm(*transform.field(change)) if lengths.grid or is_data else size**0.5 * moved
            )
            balanced = ((_BALANCE if self.squared else 1) * primal / dual).clamp(1 / 4, 4) ** 0.25
            relaxed = 1 + 0.2 * (sigma * size > _STIFF * lengths.stiffness).to(sigma.dtype)
            scale = scales[j] * torch.where(above_rounding & (primal > 0), balanced, relaxed)
            most = ((_MOST_SCALE if may_rise else 1) * first[j]).maximum(flattening[j])
            scales[j] = scale.clamp(_LEAST_SCALE * first[j], most)
        squared_norm = self._squared_norm(after.u) if self.operator.learnable else squared_norm
        return State(after.u, after.fields, (squared_norm, *scales, *first))

    def eased(self, state: State) -> State:
        # A σ that grew with the weight would let the image change no faster than it did before.
        squared_norm, scales, first = self._unpack(state)
        if self.denoises:
            pairs = zip(self._mean_weights(state.u), self.terms, strict=True)
            least = [weight * term.transform.squared_norm / _STIFF for weight, term in pairs]
        else:
            least = self._flattening(scales, squared_norm, state.u)
        return state._replace(tuning=(squared_norm, *map(torch.maximum, scales, least), *first))

    def pace(self, state: State) -> Tensor:
        # Where A loses information, only the regulariser pulls the iterate along.
        return torch.full_like(state.tuning[0], 1.0 if self.denoises else 0.7)
