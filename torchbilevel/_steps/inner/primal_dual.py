"""The primal-dual step, and the adaptation of its step lengths. ``saddle.py`` has the formulas."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilevel._core.images import spatial_size
from torchbilevel._core.reductions import contrast, image_dims, norm, per_image
from torchbilevel._functionals.potentials import HalfSquare, SmoothAbs
from torchbilevel._functionals.split import Term
from torchbilevel._linear.differences import Gradient, Hessian
from torchbilevel._linear.power import power_iteration, probe_like
from torchbilevel._steps.adjoint.primal_dual import PrimalDualLocal, relax
from torchbilevel._steps.saddle import DATA_SCALES, RELAXATION, Saddle, change_of
from torchbilevel._steps.state import InnerStep, State, Traits

# Power iteration approaches ‖A‖² from below.
_NORM_MARGIN = 1.2
# While the iteration rings, primal and dual move equally far whatever σ is; once it is overdamped, the dual
# moves further. Aiming for this ratio of the two keeps σ near critical damping, given a squared data term.
_BALANCE = 2.0
# Where nothing damps the ringing, the balance says nothing and a scale would wander up. Relative to its start.
# It may not rise in denoising, where it starts at the noise's, nor where a changing operator keeps a dual ringing.
_MOST_SCALE = 8.0
# Past this σ‖K‖²/‖A‖², a step is so short that rounding it away leaves a visible residual.
_STIFF = 30.0
# The σ that flattens a whole image fastest is about its side over this; for second differences, twice that, squared.
_SIDES_PER_SIGMA = 16
# Where the cosine transform holds second differences, a larger σ flattens faster still, but leaves more rounding.
# So it starts this much larger, and `retune` brings it down.
_COSINE_START = 16


def _is_local(term: Term) -> bool:
    """Whether the term is the same in all parts of the image, and joins only neighbours."""
    near = isinstance(term.transform, Gradient) and term.transform.boundary != "periodic"
    return near and term.weight.ndim == 0 and isinstance(term.potential, SmoothAbs | HalfSquare)


class PrimalDual(Saddle, InnerStep):
    @property
    def traits(self) -> Traits:  # type: ignore[override]
        may_jump = not (self.squared or any(term.potential.strictly_convex for term in self.terms))
        return Traits(1.0, 100, may_jump, bands=not self.denoises)

    def start(self, u: Tensor) -> State:
        fields = tuple(term.transform.field(u) for term in self.terms)
        scales = [term.potential.field_scale(field) for term, field in zip(self.terms, fields, strict=True)]
        if not self.direct:
            # The first guess is smoother than the solution will be; its edges may be half the image's deviation.
            scales = [scale.maximum(0.6 * contrast(u)) for scale in scales]
        if self.dual_data:
            fixed = torch.full_like(scales[-1], DATA_SCALES[self.operator.grid is None])
            scales[-1] = fixed if self.squared else 0.6 * contrast(self.target)
        scales, squared_norm = [scale.masked_fill(scale == 0, 1) for scale in scales], self._squared_norm(u)
        boosts = (_COSINE_START if isinstance(x, Hessian) else 1 for _, x, _ in self.terms)
        least = self._flattening(scales, squared_norm, u)
        raised = map(torch.maximum, scales, least if self.denoises else map(torch.div, least, boosts))
        return State(u, State(u, fields).map(torch.zeros_like).fields, (squared_norm, *raised, *scales))

    def _squared_norm(self, u: Tensor) -> Tensor:
        operator, stated = self.operator, self.operator.squared_norm
        if stated is not None:
            return per_image(u.new_ones(len(u)), u) * stated
        return _NORM_MARGIN * power_iteration(lambda v: operator.adjoint(operator(v)), probe_like(u), 20)[0]

    def _flattening(self, scales: list[Tensor], squared_norm: Tensor, u: Tensor) -> list[Tensor]:
        """The scale at which each term's σ flattens a whole image fastest. A large weight is best served by that."""
        stiffness = squared_norm if self.squared else squared_norm / scales[-1]
        first = max(spatial_size(u)) / _SIDES_PER_SIGMA
        sigmas = [4 * first**2 if isinstance(x.transform, Hessian) else first for x in self.regularizers]
        sigmas += [math.inf] * self.dual_data
        return [w / (sigma * stiffness) for w, sigma in zip(self.mean_weights(u), sigmas, strict=True)]

    def step(self, state: State) -> tuple[State, PrimalDualLocal]:
        data_gradient = self.data_gradient(state)
        u, point = self.primal_step(state.u, self.add_duals(data_gradient, state.fields), self.lengths(state))
        local = PrimalDualLocal(self, state, data_gradient, point)
        return State(u, relax(state.fields, local.duals()), state.tuning), local

    def local(self, state: State) -> PrimalDualLocal:
        return PrimalDualLocal(self, state, self.data_gradient(state), state.u)

    def residuals(self, states: Sequence[State], step: Callable[[], Sequence[State]]) -> list[Tensor] | None:
        """As ``PrimalDualLocal`` measures them. In denoising, a step moves each pixel by M⁻¹ times its gradient."""
        if not self.denoises:
            return None
        state, metric, found = states[0], 1 / self.lengths(states[0]).inverses[0][0], []
        for before, after in zip(states, step(), strict=True):
            change, rounding = after.u - before.u, None
            if before is state:
                change.abs_().sub_(rounding := self.rounding(state)).relu_()
            gradient = norm(change.mul_(metric if before is state else metric.sqrt()))
            found.append(self.distance(state, gradient, before.fields, after.fields, rounding) / RELAXATION)
        return found

    def cropper(self, state: State) -> Callable[[Callable[[Tensor], Tensor]], InnerStep] | None:
        def cropped(crop: Callable[[Tensor], Tensor]) -> InnerStep:
            # The copy inherits the step lengths.
            self.lengths(state)
            part = copy.copy(self)
            part.target = crop(self.target)
            return part

        local = self.denoises and not self.target.requires_grad and all(map(_is_local, self.terms))
        return cropped if local else None

    def retune(self, before: State, after: State) -> State:
        squared_norm, scales, first = self.unpack(before)
        lengths, change = self.lengths(before), after.u - before.u
        moved = norm(change)
        above_rounding = change.abs().sub_(self.rounding(before), alpha=8).amax(image_dims(change), True) > 0
        flattening = self._flattening(scales, squared_norm, change)
        may_rise = not (self.denoises or (self.dual_data and self.operator.learnable))
        for j, (_, transform, _) in enumerate(self.regularizers if self.squared else self.terms):
            dual = change_of(before.fields[j], after.fields[j])
            sigma, is_data = lengths.sigmas[j], j == len(self.regularizers)
            size = 1.0 if is_data else transform.squared_norm
            is_exact = lengths.by_frequency or is_data
            primal = sigma * (norm(*transform.field(change)) if is_exact else size**0.5 * moved)
            balanced = ((_BALANCE if self.squared else 1) * primal / dual).clamp(1 / 4, 4) ** 0.25
            relaxed = 1 + 0.2 * (sigma * size > _STIFF * lengths.stiffness).to(sigma.dtype)
            scale = scales[j] * torch.where(above_rounding & (primal > 0), balanced, relaxed)
            most = ((_MOST_SCALE if may_rise else 1) * first[j]).maximum(flattening[j])
            scales[j] = scale.minimum(most)
        squared_norm = self._squared_norm(after.u) if self.operator.learnable else squared_norm
        return State(after.u, after.fields, (squared_norm, *scales, *first))

    def after_jump(self, state: State) -> State:
        # A σ that grew with the weight would let the image change no faster than it did before.
        squared_norm, scales, first = self.unpack(state)
        if self.denoises:
            pairs = zip(self.mean_weights(state.u), self.terms, strict=True)
            least = [weight * term.transform.squared_norm / _STIFF for weight, term in pairs]
        else:
            least = self._flattening(scales, squared_norm, state.u)
        return state._replace(tuning=(squared_norm, *map(torch.maximum, scales, least), *first))

    def pace(self, state: State) -> Tensor:
        # Where A loses information, only the regulariser pulls the iterate along.
        return torch.full_like(state.tuning[0], 1.0 if self.denoises else 0.7)
