"""What an outer step is told, and what it answers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.reductions import rms
from torchbilevel._steps.outer.parameters import Parameters

Tensors = dict[str, Tensor]

#: A change of the images below this, relative to them, is lost in float32; no parameter is pinned down finer.
ROUNDING = 2e-7


class Sums(NamedTuple):
    """What a batch tells the outer step. Batches and processes add up, so it travels as one vector.

    ``misfit`` is ‖∇J‖·‖u - b‖, which is 2J for the squared loss, and ``signal`` is the same with the images' own
    size for u - b. ``metric`` is the Gauss–Newton matrix p pᵀ, scaled alike; it is empty in reverse mode. ``pace``
    and the loss's ``curvature`` are sums over the ``images``.
    """

    loss: Tensor
    misfit: Tensor
    signal: Tensor
    pace: Tensor
    curvature: Tensor
    images: Tensor
    gradient: Tensor
    metric: Tensor

    @staticmethod
    def error(misfit: float, signal: float) -> float:
        """The squared error in the loss's units, against which changes of the loss count."""
        return misfit / 2 + (1e2 * ROUNDING) ** 2 * signal or 1.0

    @staticmethod
    def unpack(vector: Tensor, count: int) -> "Sums":
        scalars, gradient, metric = vector.split_with_sizes([6, count, len(vector) - 6 - count])
        return Sums(*scalars.unbind(), gradient, metric.view(-1, count))  # type: ignore[call-arg]


class Move(NamedTuple):
    """``residual`` is signed, relative, and zero at an optimum. ``scale`` is each entry's natural size."""

    alpha: Tensor
    state: Tensors
    residual: Tensor
    scale: Tensor


class Rule:
    """How one block of parameters moves. The gain control keeps its speed below ``most_gain``."""

    most_gain = 2.0

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def start(self, alpha: Tensor) -> Tensors:
        raise NotImplementedError

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        """``speed`` is at most about 1, and says how much of its usual step the rule may take."""
        raise NotImplementedError

    def refresh(self, state: Tensors) -> Tensors:
        """Work that is too dear for every step."""
        return state

    def accepted(self, state: Tensors, alpha: Tensor) -> Tensor:
        """Where to end, if the run ends now."""
        return alpha

    def measure(self, relative: Tensor) -> Tensor:
        """The size of a relative change or residual, on the scale of ``fit``'s tolerance."""
        return torch.stack([rms(x) for _, x in self.parameters.pieces(relative)]).amax()
