"""What the steps pass to one another.

An inner step moves a :class:`State` towards the solution of ``∇ᵤF = 0``, and hands over that condition,
linearised, as a :class:`Local`. An adjoint step then moves a second state towards the solution of the linear
system ``∇ᵤ²F p = source``. The same system serves both ways of differentiating:

- forward: one state for each parameter entry, with the source ``-∇_αu F``; its ``u`` is the paper's p = ∂u/∂α;
- reverse: a single state, with the source ``∇J``; its ``u`` is q, and the hypergradient is ``-∇_α⟨∇ᵤF, q⟩``.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbilevel._linear.differences import Field


class State(NamedTuple):
    """An iterate ``u``, its dual variables or velocity, and its step lengths. All have the batch dimension first."""

    u: Tensor
    fields: tuple[Field, ...] = ()
    tuning: tuple[Tensor, ...] = ()

    def zeros(self) -> "State":
        return State(torch.zeros_like(self.u), tuple(tuple(map(torch.zeros_like, f)) for f in self.fields))

    def moved(self, tangent: "State", length: Tensor) -> "State":
        """The predictor: where the iterate goes, to first order, when a parameter moves by ``length``."""
        length, fields = length.to(self.u.dtype), self.fields
        # An adjoint step of another family than the inner step has no tangents for the fields.
        if tangent.fields:
            fields = tuple(
                tuple(torch.addcmul(x, length, dx) for x, dx in zip(field, change, strict=True))
                for field, change in zip(fields, tangent.fields, strict=True)
            )
        return State(torch.addcmul(self.u, length, tangent.u), fields, self.tuning)


class Source(NamedTuple):
    """The right-hand side of the linear system; ``None`` is zero.

    The primal-dual form has two more parts: how each weight changes, and how ``Au - z`` does inside a misfit.
    """

    u: Tensor | None
    weights: tuple[Tensor | None, ...] = ()
    misfit: Tensor | None = None


class Local(Protocol):
    """The inner optimality condition near one iterate. Residuals are per image, in the image's units."""

    def conditions(self) -> list[Tensor]:
        """The parts of the condition that have a graph back to the parameters or the measurement."""

    def cotangents(self, adjoint: State) -> list[Tensor]:
        """The loss's gradient in each of the ``conditions``."""

    def pullback(self, adjoint: State, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The reverse hypergradient."""

    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        """The forward source of each entry of each parameter."""

    def advance(self, adjoint: State, source: Source) -> State:
        """The inner step, linearised."""

    def residual(self) -> Tensor: ...

    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor: ...


class InnerStep(Protocol):
    """An inner method, bound to one batch and to the parameters as they are now."""

    def start(self, u: Tensor) -> State: ...

    def start_adjoint(self, state: State) -> State: ...

    def step(self, state: State) -> tuple[State, Local]: ...

    def local(self, state: State) -> Local: ...

    def retune(self, before: State, after: State) -> State:
        """``after``, with step lengths adapted to what one step from ``before`` showed."""

    def pace(self, state: State) -> Tensor:
        """Per image, in (0, 1]: how fast the iterate follows a change of the parameters."""
