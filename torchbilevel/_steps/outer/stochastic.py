"""The outer step for a hypergradient that is noisy."""

import torch
from torch import Tensor

from torchbilevel._core.reductions import ratio, rms
from torchbilevel._steps.outer.gradient_rules import Adaptive, relative_slope, typical_size
from torchbilevel._steps.outer.rule import Move, Sums, Tensors

# At full speed, a tensor moves by about this share of its size. Learned filters did as well with twice that, and
# lost 0.7 dB with seven times.
_RATE = 0.015
# A patch pulls the same way for as long as it stays warm, so its pull must be measured against many others.
_MEMORY = 0.995
_NEWTON_SCHULZ_STEPS = 14


def _orthogonalised(matrix: Tensor) -> Tensor:
    """``matrix`` with its singular values raised to 1, except those below a few thousandths of its norm."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    x = ratio(matrix, matrix.norm())
    for _ in range(_NEWTON_SCHULZ_STEPS):
        x = x.addmm(x @ x.T, x, beta=1.5, alpha=-0.5)
    return x


class Stochastic(Adaptive):
    """Adam with a long memory, for one tensor that is free or merely non-negative.

    A free stack of filters moves along its orthogonalised momentum instead, as in Muon. Its gradient is dominated
    by the few smooth patterns that carry most of an image, which scaling entry by entry does not undo.
    """

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        gradient, steps, shape = sums.gradient, state["steps"] + 1, self.entry.tensor.shape
        steepest = torch.maximum(state["steepest"], rms(gradient))
        mean, square = (
            gradient.lerp(state["mean"], self.momentum),
            gradient.square().lerp(state["square"], _MEMORY),
        )
        if len(shape) == 4 and self.entry.penalty is None:
            direction = _orthogonalised(mean.view(shape[0], -1)).flatten()
            # Half, which is about what noise leaves of Adam's step.
            direction = ratio(direction, 2 * rms(direction))
        else:
            scale = (square / (1 - _MEMORY**steps)).sqrt()
            # The floor keeps an entry whose gradient is mere rounding from moving at full speed.
            direction = ratio(mean / (1 - self.momentum**steps), scale + 1e-3 * rms(scale))
        size = typical_size(alpha, steepest, sums)
        new = self.entry.prox(alpha - _RATE * speed * size * direction, 0.0)
        slope = torch.where((new == alpha) & (gradient > 0), 0, gradient)
        state = {"mean": mean, "square": square, "steepest": steepest, "steps": steps}
        return Move(new, state, relative_slope(slope, size, sums), size.expand_as(alpha))
