"""Outer steps that use the hypergradient alone: the paper's forward-backward step, and an adaptive one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilevel._core.reductions import ratio, rms
from torchbilevel._functionals.penalties import ComposedPenalty
from torchbilevel._linear.maps import Field
from torchbilevel._steps.outer.parameters import Entry, Parameters
from torchbilevel._steps.outer.rule import ROUNDING, Move, Rule, Sums, Tensors

#: The new α, the slope that vanishes at an optimum, and what has changed in the rule's state.
Descent = tuple[Tensor, Tensor, Tensors]

# A dual step carries news one pixel far, and costs one map where the inner step costs the whole dataset.
_DUAL_STEPS = 8


def _duals(entry: Entry, x: Tensor) -> Tensors:
    if not isinstance(entry.penalty, ComposedPenalty):
        return {}
    field = entry.penalty.transform_for(entry.tensor)(x.view(entry.tensor.shape))
    return {f"{entry.name}.dual{i}": torch.zeros_like(y) for i, y in enumerate(field)}


def forward_backward(
    entry: Entry, x: Tensor, gradient: Tensor, sigma: Tensor, state: Tensors
) -> tuple[Tensor, Tensors]:
    """``prox_σR(α - σ∇)``. If R contains G(Kα), a few accelerated steps on its warm dual variable stand in."""
    penalty = entry.penalty
    if not isinstance(penalty, ComposedPenalty):
        return entry.prox(x - sigma * gradient, sigma), {}
    transform = penalty.transform_for(entry.tensor)
    names = [name for name in state if name.startswith(f"{entry.name}.dual")]
    dual, length = tuple(state[name] for name in names), 1 / (sigma * transform.squared_norm)

    def primal(dual: Field) -> Tensor:
        return entry.prox(x - sigma * (gradient + transform.adjoint(dual).flatten()), sigma)

    ahead = dual
    for k in range(_DUAL_STEPS):
        pushed = zip(ahead, transform(primal(ahead).view(entry.tensor.shape)), strict=True)
        previous, dual = dual, penalty.dual_prox(tuple(y + length * push for y, push in pushed), length)
        ahead = tuple(a.lerp(b, 1 + k / (k + 3)) for a, b in zip(previous, dual, strict=True))
    new = primal(dual)
    return new, dict(zip(names, dual, strict=True))


def _typical_size(x: Tensor, steepest: Tensor, sums: Sums) -> Tensor:
    """A tensor's typical entry. One at zero borrows from the change that would explain a little of the error."""
    return torch.maximum(rms(x), ratio(0.02 * sums.misfit / len(x), steepest).clamp(max=0.1))


def _relative_slope(slope: Tensor, size: Tensor, sums: Sums) -> Tensor:
    """Its rms is the loss's relative change when the tensor changes by its own size, to first order."""
    return ratio(slope * size * len(slope), sums.misfit / 2 + ROUNDING * sums.signal * 1e-3)


class ForwardBackward(Rule):
    """``α ← prox_σR(α - σ p∇J)``: line 5 of the paper's algorithms, with one σ for each tensor."""

    def __init__(self, parameters: Parameters, sigmas: Sequence[float]) -> None:
        super().__init__(parameters)
        self.sigmas = sigmas

    def start(self, alpha: Tensor) -> Tensors:
        state = {"steepest": alpha.new_zeros(len(self.sigmas))}
        for entry, x in self.parameters.pieces(alpha):
            state |= _duals(entry, x)
        return state

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        return self._step(state, alpha, sums, alpha.new_ones(()))

    def _step(self, state: Tensors, alpha: Tensor, sums: Sums, factor: Tensor) -> Move:
        gradients = sums.gradient.split(self.parameters.sizes)
        steepest = torch.maximum(state["steepest"], torch.stack([rms(g) for g in gradients]))
        state, moved, residuals, sizes = {**state, "steepest": steepest}, [], [], []
        parts = zip(self.parameters.pieces(alpha), gradients, self.sigmas, steepest, strict=True)
        for (entry, x), g, sigma, steep in parts:
            new, duals = forward_backward(entry, x, g, factor * sigma, state)
            state |= duals
            moved.append(new)
            sizes.append(_typical_size(x, steep, sums))
            # Without a curvature, a slope says less about the distance left than a Gauss–Newton step does.
            residuals.append(10 * _relative_slope((new - x) / (factor * sigma), sizes[-1], sums))
        return Move(torch.cat(moved), state, torch.cat(residuals), self.parameters.spread(sizes))


class LineSearch(ForwardBackward):
    """Forward-backward steps with backtracking. Each trial is one step of the loop, which solves for its loss."""

    _SHRINK = 0.1

    def start(self, alpha: Tensor) -> Tensors:
        scalars = {"loss": alpha.new_full((), torch.inf), "factor": alpha.new_ones(())}
        return {**super().start(alpha), **scalars, "base": alpha, "gradient": torch.zeros_like(alpha)}

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        change = alpha - state["base"]
        sigma = state["factor"] * self.parameters.spread([alpha.new_full((), s) for s in self.sigmas])
        promised = state["loss"] + state["gradient"] @ change + (change * change / sigma).sum() / 2
        accepted = sums.loss <= promised + ROUNDING * sums.misfit
        trial = {"base": alpha, "loss": sums.loss, "gradient": sums.gradient}
        state = state | {name: torch.where(accepted, value, state[name]) for name, value in trial.items()}
        state["factor"] = torch.where(accepted, 1, (self._SHRINK * state["factor"]).clamp(min=1e-8))
        return self._step(state, state["base"], sums._replace(gradient=state["gradient"]), state["factor"])

    def accepted(self, state: Tensors, alpha: Tensor) -> Tensor:
        return state["base"]


class Adaptive(Rule):
    """One tensor of any size: a step of fixed relative length along the normalised hypergradient, as in Adam.

    A tensor with a penalty is normalised as a whole, not entry by entry, so that its proximal map stays exact.
    """

    #: At full speed, a step moves the tensor by the share ``rate`` of its size. ``memory`` is Adam's β₂.
    most_gain, rate, memory = 4.0, 0.03, 0.95

    def __init__(self, parameters: Parameters, momentum: float) -> None:
        super().__init__(parameters)
        (self.entry,), self.momentum = parameters.entries, momentum

    def start(self, alpha: Tensor) -> Tensors:
        zeros, zero = torch.zeros_like(alpha), alpha.new_zeros(())
        return {"mean": zeros, "square": zeros, "steepest": zero, "steps": zero, **_duals(self.entry, alpha)}

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        steepest = torch.maximum(state["steepest"], rms(sums.gradient))
        mean, size = sums.gradient.lerp(state["mean"], self.momentum), _typical_size(alpha, steepest, sums)
        state = {**state, "mean": mean, "steepest": steepest, "steps": state["steps"] + 1}
        new, slope, kept = self.descend(state, alpha, sums.gradient, self.rate * speed * size)
        return Move(new, state | kept, _relative_slope(slope, size, sums), size.expand_as(alpha))

    def _mean(self, state: Tensors) -> Tensor:
        return state["mean"] / (1 - self.momentum ** state["steps"])

    def entrywise(self, state: Tensors, gradient: Tensor) -> tuple[Tensor, Tensors]:
        """Adam's direction, and what it keeps."""
        square = gradient.square().lerp(state["square"], self.memory)
        scale = (square / (1 - self.memory ** state["steps"])).sqrt()
        # The floor keeps an entry whose gradient is mere rounding from moving at full speed.
        return ratio(self._mean(state), scale + 1e-3 * rms(scale)), {"square": square}

    def descend(self, state: Tensors, alpha: Tensor, gradient: Tensor, length: Tensor) -> Descent:
        if self.entry.penalty is None:
            direction, kept = self.entrywise(state, gradient)
            return alpha - length * direction, gradient, kept
        # The gradient does not vanish at a constrained optimum, so normalise by the proximal gradient.
        scale = torch.where(state["steps"] > 1, state["square"].mean(), gradient.square().mean()).sqrt()
        sigma = ratio(length, scale, 1.0).clamp(min=1e-150)
        new, duals = forward_backward(self.entry, alpha, self._mean(state), sigma, state)
        slope = (alpha - new) / sigma
        new = alpha + (new - alpha) * ratio(2 * length, rms(new - alpha), 1.0).clamp(max=1)
        return new, slope, {"square": slope.square().lerp(scale.square(), self.memory), **duals}
