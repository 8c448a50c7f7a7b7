"""The outer step for few parameters: a damped, proximal Gauss–Newton step in a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.reductions import ratio, rms
from torchbilevel._steps.outer.parameters import Parameters
from torchbilevel._steps.outer.rule import ROUNDING, Move, Rule, Sums, Tensors

# The share of the full step that is taken at full pace, and the most that a parameter then moves, relative to
# its size. A full step overshoots, because p lags behind α.
_DAMPING = 0.5
_TRUST = 0.3
# Reverse mode has no predictor, so u lags as well as q.
_REVERSE_DAMPING = 0.06
# With several parameters the loss has long, flat valleys, rippled by the kinks of TV. Inertia carries α over
# the ripples; it fades as the gain control slows α down around the bottom.
_INERTIA = 0.95
_INERTIA_FADES_BELOW = 0.5
# With 8 the paper's deconvolution can stay in a ripple, and 60 save it no steps.
_ADMM_STEPS = 20
_TINY = 1e-150


class Metric(NamedTuple):
    """A metric M, factorised for ADMM, whose penalty ρ is one number for each tensor."""

    inverse: Tensor
    rho: Tensor

    @staticmethod
    def of(metric: Tensor, parameters: Parameters) -> "Metric":
        diagonal = metric.diagonal() + _TINY
        # Parameters can differ in scale by many orders, so invert with a unit diagonal.
        scale = diagonal.rsqrt()
        unit = scale[:, None] * metric * scale
        if all(entry.penalty is None for entry in parameters.entries):
            rho = 1e-9 * diagonal
        else:
            inverse = torch.linalg.inv_ex(unit + torch.diag(torch.full_like(scale, 1e-6)))[0]
            softest = inverse.diagonal() / diagonal
            pairs = zip(diagonal.split(parameters.sizes), softest.split(parameters.sizes), strict=True)
            rho = parameters.spread([(stiff.mean() / soft.mean()).sqrt() for stiff, soft in pairs])
        return Metric(scale[:, None] * torch.linalg.inv_ex(unit + torch.diag(rho / diagonal))[0] * scale, rho)

    def minimise(
        self,
        parameters: Parameters,
        alpha: Tensor,
        gradient: Tensor,
        dual: Tensor,
        damping: Tensor,
        steps: int,
    ) -> tuple[Tensor, Tensor]:
        """``argmin_Δ ⟨gradient, Δ⟩ + ΔᵀMΔ/(2·damping) + R(α + Δ)``, by ADMM from the last ``dual`` ∈ ∂R.

        However few the ``steps``, Δ is zero only at a constrained optimum.
        """
        length = damping / self.rho
        lengths = [piece[0] for piece in length.split(parameters.sizes)]
        change = torch.zeros_like(alpha)
        for _ in range(steps):
            free = self.inverse @ (self.rho * change - damping * (gradient + dual))
            change = parameters.prox(alpha + free + length * dual, lengths) - alpha
            dual = dual + (free - change) / length
        return change, dual


def _trusted(change: Tensor, relative: Tensor, speed: Tensor) -> Tensor:
    # Shortening a feasible step keeps it feasible, which clipping its entries would not.
    return change * (_TRUST * speed / relative).clamp(max=1).nan_to_num(1)


class GaussNewton(Rule):
    """All parameters at once, in the metric p pᵀ of the forward adjoint. That metric is why no σ is needed."""

    def start(self, alpha: Tensor) -> Tensors:
        return {"dual": torch.zeros_like(alpha), "previous": alpha}

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        influence, damping, dual = sums.metric.diagonal() + _TINY, _DAMPING * speed, state["dual"]
        if self.parameters.count == 1:
            length = damping / influence
            change = self.parameters.prox(alpha.addcmul(length, sums.gradient, value=-1), [length[0]]) - alpha
        else:
            steps = _ADMM_STEPS if any(entry.penalty for entry in self.parameters.entries) else 1
            metric = Metric.of(sums.metric, self.parameters)
            coast = _INERTIA * (speed / _INERTIA_FADES_BELOW).clamp(max=1) * (alpha - state["previous"])
            gradient = sums.gradient - sums.metric @ coast / damping
            change, dual = metric.minimise(self.parameters, alpha, gradient, dual, damping, steps)
        # A parameter at zero has no size of its own; it borrows from the change that would explain the error.
        own, borrowed = alpha.abs() + _TINY, (sums.misfit / influence).sqrt()
        moved = _trusted(change, (change.abs() / torch.maximum(own, 0.1 * borrowed)).amax(), speed)
        scale = torch.maximum(own, borrowed).add((sums.signal / influence).sqrt(), alpha=1e3 * ROUNDING)
        return Move(alpha + moved, {"dual": dual, "previous": alpha}, change / (damping * scale), scale)

    def measure(self, relative: Tensor) -> Tensor:
        return relative.abs().amax()


class ApproximateGaussNewton(Rule):
    """One tensor, in reverse mode, in a metric that ``estimate`` supplies up to a moderate factor."""

    def __init__(self, parameters: Parameters, estimate: Callable[[], Tensor]) -> None:
        super().__init__(parameters)
        self.estimate = estimate

    def start(self, alpha: Tensor) -> Tensors:
        return self.refresh({"dual": torch.zeros_like(alpha)})

    def refresh(self, state: Tensors) -> Tensors:
        metric = self.estimate()
        return {**state, "metric": metric, **Metric.of(metric, self.parameters)._asdict()}

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        metric, damping = Metric(state["inverse"], state["rho"]), _REVERSE_DAMPING * speed
        # The estimate is for the squared loss; another one's curvature scales it.
        damping = damping * sums.images / sums.curvature
        change, dual = metric.minimise(self.parameters, alpha, sums.gradient, state["dual"], damping, 4)
        size = rms(alpha)
        moved = _trusted(change, rms(change) / size, speed / 7)
        # As for a slope, half its mean square is the share of the loss that a full step would remove.
        full = change / (_REVERSE_DAMPING * speed)
        promised = (full @ state["metric"] @ full).clamp(min=0)
        share = promised * sums.curvature / (sums.images * sums.misfit + _TINY)
        residual = ratio(full, rms(full)) * (2 * share).sqrt()
        return Move(alpha + moved, {**state, "dual": dual}, residual, size.expand_as(alpha))
