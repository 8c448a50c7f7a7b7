"""The outer step for a hypergradient that is noisy."""

import torch
from torch import Tensor

from torchbilevel._core.reductions import ratio, rms
from torchbilevel._steps.outer.gradient_rules import Adaptive, Descent
from torchbilevel._steps.outer.rule import Tensors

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

    # Learned filters did as well with twice this rate, and lost 0.7 dB with seven times. A patch pulls the same way
    # for as long as it stays warm, so its pull must be measured against many others.
    rate, memory = 0.015, 0.995

    def descend(self, state: Tensors, alpha: Tensor, gradient: Tensor, length: Tensor) -> Descent:
        direction, kept = self.entrywise(state, gradient)
        if self.entry.tensor.ndim == 4 and self.entry.penalty is None:
            direction = _orthogonalised(state["mean"].view(len(self.entry.tensor), -1)).flatten()
            # Half, which is about what noise leaves of Adam's step.
            direction = ratio(direction, 2 * rms(direction))
        new = self.entry.prox(alpha - length * direction, 0.0)
        return new, torch.where((new == alpha) & (gradient > 0), 0, gradient), kept
