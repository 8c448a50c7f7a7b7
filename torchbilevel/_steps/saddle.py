"""What the primal-dual step and its linearisation share.

For an energy ``G(u) + Σ w·φ(Ku)`` with quadratic G, the step is

    u⁺ = u - M⁻¹(∇G(u) + Σ Kᵀy)
    y⁺ = prox of σ(wφ)* at y + σK(2u⁺ - u)

and both are then over-relaxed. The metric M is a bound on ∇²G + Σ σKᵀK that is diagonal in pixels or in
frequencies. For denoising this is Chambolle and Pock's step with τ = 1/(σ‖K‖²); for a periodic blur it is ADMM.
So σ is the only step length. It is the weight over a length in the image's units, the term's *scale*, which follows
the balance of primal and dual progress.

The data term is G if it is squared and M can hold its Hessian exactly. Otherwise it is one more term, the last,
whose K is the forward operator: what the operator does not see then moves far faster than under a bound on AᵀA.

Only the cosine transform holds second differences. Under any other M, a ramp moves hundreds of times too slowly at a
large weight. Where G needs another M, the step blends the two inverses, which is again the inverse of a bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.fourier import Grid, Mirrored, fourier_multiply
from torchbilevel._core.images import spatial_size
from torchbilevel._core.reductions import added, image_dims, mean_size, norm, ratio
from torchbilevel._functionals.potentials import HalfSquare
from torchbilevel._functionals.split import Split, Term
from torchbilevel._linear.differences import Hessian
from torchbilevel._linear.maps import Field, Identity
from torchbilevel._steps.state import State

Duals = Sequence[Field]

#: Anything below 2 converges; more than this saved no steps.
RELAXATION = 1.5
# σ must stay positive at weight zero; this is relative to ‖A‖². Behind an operator it has to follow the weight down
# to rounding, or what A does not see would stop moving.
_LEAST_SIGMA = 1e-6
# The scale of a squared data term in the dual, where M holds AᵀA by frequency and where it holds only ‖A‖². The first
# was best from 5 to 20 for camera shake and Gaussian blur, and the second from 1 to 3 for downsampling.
DATA_SCALES = 10.0, 3.0
# The data term's σ is all that damps the iteration at a tiny weight. Below this it rings, and misleads a fit.
_LEAST_SHARE = 1e-2


class Lengths(NamedTuple):
    """Each term's weight and σ, and the data term's curvature. M⁻¹ is the sum of the ``inverses``.

    Each of those is by frequency on its grid, or by pixel.
    """

    weights: list[Tensor]
    sigmas: list[Tensor]
    stiffness: Tensor
    inverses: list[tuple[Tensor, Grid | None]]

    @property
    def by_frequency(self) -> bool:
        return any(grid for _, grid in self.inverses)


def change_of(before: Field, after: Field) -> Tensor:
    """The norm of the change, with room for only one of its parts at a time."""
    squares = ((y - x).square_().sum(image_dims(x), keepdim=True) for x, y in zip(before, after, strict=True))
    return added(squares).sqrt()


class Saddle:
    """``terms`` are the ``regularizers`` and, if ``dual_data``, the data term.

    A state's ``fields`` are the duals y, one per term. Its ``tuning`` is ‖A‖², each term's scale, and each first scale.
    """

    def __init__(self, split: Split, z: Tensor) -> None:
        self.operator, self.squared = split.operator, split.misfit is None
        self.direct, self.target = self.operator.direct, self.operator.target(z)
        # The operator's part of a step doubles as the graph that its hypergradient needs.
        self.records = self.operator.learnable or self.target.requires_grad
        self.denoises = self.squared and isinstance(self.operator, Identity)
        self.regularizers, self.terms = split.terms, list(split.terms)
        self.dual_data = not (self.squared and self.operator.exact)
        if self.dual_data:
            self.terms.append(Term(self.target.new_ones(()), self.operator, split.misfit or HalfSquare()))
        self.weights = [term.weight.detach().to(self.target.dtype, copy=True) for term in self.terms]
        self._lengths: tuple[tuple[Tensor, ...], Lengths] | None = None

    def unpack(self, state: State) -> tuple[Tensor, list[Tensor], tuple[Tensor, ...]]:
        middle = 1 + len(self.terms)
        return state.tuning[0], list(state.tuning[1:middle]), state.tuning[middle:]

    def mean_weights(self, u: Tensor) -> list[Tensor]:
        return [
            w[(None,) * (u.ndim - w.ndim)].mean(image_dims(u), keepdim=True) if w.ndim else w
            for w in self.weights
        ]

    def lengths(self, state: State) -> Lengths:
        if self._lengths is None or self._lengths[0] is not state.tuning:
            self._lengths = state.tuning, self._new_lengths(state.u, *self.unpack(state)[:2])
        return self._lengths[1]

    def _new_lengths(self, u: Tensor, squared_norm: Tensor, scales: list[Tensor]) -> Lengths:
        weights, transforms = list(self.weights), [term.transform for term in self.regularizers]
        sigmas = [weight / scale for weight, scale in zip(self.mean_weights(u), scales, strict=True)]
        stiffness, eps = squared_norm if self.squared else squared_norm * sigmas[-1], torch.finfo(u.dtype).eps
        least = (_LEAST_SIGMA if self.denoises else 8 * eps) * stiffness
        for j in range(len(transforms)):
            # At weight zero the regulariser still decides what A does not see, as it does just above zero.
            if not self.denoises:
                raised = torch.where(sigmas[j] == 0, eps ** (2 / 3) * stiffness, (least - sigmas[j]).relu())
                weights[j], sigmas[j] = weights[j] + raised * scales[j], sigmas[j] + raised
            sigmas[j] = sigmas[j].maximum(least)
        if self.dual_data and self.squared and transforms and not self.operator.grid:
            # M does not know what A does not see, which moves at the speed of the regularisers' share in it,
            # while the data term's dual moves at the speed of its σ. The two are balanced here.
            shares = added(sigma * x.squared_norm for sigma, x in zip(sigmas, transforms, strict=False))
            balance = (shares / squared_norm).clamp(min=_LEAST_SHARE).sqrt()
            sigmas[-1] = sigmas[-1].minimum(balance / DATA_SCALES[1])

        def inverse(grid: Grid | None, stated: Tensor | float | None) -> Tensor:
            data = squared_norm if stated is None else stated
            parts = (sigma * x.bound(grid, u) for sigma, x in zip(sigmas, transforms, strict=False))
            return sum(parts, (data * sigmas[-1] if self.dual_data else data) + least).reciprocal()

        second = [sigma for sigma, x in zip(sigmas, transforms, strict=False) if isinstance(x, Hessian)]
        grid, cosine = self.operator.grid, Mirrored(2 * n for n in spatial_size(u)) if second else None
        # A data term in the dual is one number in M, which can then hold the differences exactly. Only first
        # differences with no operator are faster in pixels, where a step is a stencil.
        if not grid and self.dual_data:
            grid = cosine or (None if self.direct else spatial_size(u))
        inverses = [(own := inverse(grid, self.operator.bound(grid, u)), grid)]
        if cosine and grid is not cosine and not self.denoises:
            share = added(second) / (added(second) + squared_norm * (sigmas[-1] if self.dual_data else 1))
            inverses = [((1 - share) * own, grid), (share * inverse(cosine, None), cosine)]
        return Lengths(weights, sigmas, stiffness, inverses)

    def data_gradient(self, state: State, *, affine: bool = True) -> Tensor:
        """The data term's part of the primal condition; not ``affine``, that of its linearisation."""
        with torch.set_grad_enabled(affine and self.records):
            if self.dual_data:
                return self.operator.adjoint(state.fields[-1][0])
            return self.operator.squared_gradient(state.u, self.target if affine else None)

    def add_duals(self, gradient: Tensor, duals: Duals) -> Tensor:
        pairs = zip(self.regularizers, duals, strict=False)
        return sum((term.transform.field_adjoint(y) for term, y in pairs), gradient)

    def primal_step(self, u: Tensor, gradient: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """The relaxed new iterate, and the extrapolated point 2u⁺ - u."""
        parts = lengths.inverses
        change = added(fourier_multiply(gradient, x, grid) if grid else x * gradient for x, grid in parts)
        return u.sub(change, alpha=RELAXATION), u.sub(change, alpha=2)

    def rounding(self, state: State) -> Tensor:
        size = state.u.abs()
        # A Fourier transform spreads the rounding of its largest values over the whole image.
        size = size + norm(size) / size[0].numel() ** 0.5 if self.lengths(state).by_frequency else size
        return size.mul_(torch.finfo(size.dtype).eps)

    def distance(
        self, state: State, gradient: Tensor, old: Duals, new: Duals, rounding: Tensor | None = None
    ) -> Tensor:
        """A residual in the image's units, from the norm of its primal part and a step of the duals."""
        _, sigmas, stiffness, _ = self.lengths(state)
        square = ratio(gradient, stiffness) ** 2
        for j, (term, sigma, before, after) in enumerate(zip(self.terms, sigmas, old, new, strict=True)):
            if j == len(self.regularizers):
                scale = sigma * state.tuning[0].sqrt()
            else:
                # Below this σ, the dual's rounding errors would count for more than their effect on u.
                scale = torch.maximum(sigma, 1e-2 * stiffness) * term.transform.squared_norm**0.5
            square = square + (change_of(before, after) / scale) ** 2
        floor = 0 if rounding is None else mean_size(rounding) * rounding[0].numel() ** 0.5
        return (square.sqrt() - floor).relu()
