"""What the steps pass to one another.

An inner step moves a :class:`State` towards the solution of ``∇ᵤF = 0``, and hands over that condition,
linearised, as a :class:`Local`. An adjoint step then moves a second state towards the solution of the linear
system ``∇ᵤ²F p = source``. The same system serves both ways of differentiating:

- forward: one state for each parameter entry, with the source ``-∇_αu F``; its ``u`` is the paper's p = ∂u/∂α;
- reverse: a single state, with the source ``∇J``; its ``u`` is q, and the hypergradient is ``-∇_α⟨∇ᵤF, q⟩``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.derivatives import pull_back
from torchbilevel._linear.maps import Field

#: Steps between two calls of ``retune``.
RETUNE_EVERY = 10


class State(NamedTuple):
    """An iterate ``u``, its dual variables or velocity, and its step lengths. All have the batch dimension first."""

    u: Tensor
    fields: tuple[Field, ...] = ()
    tuning: tuple[Tensor, ...] = ()

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        fields = tuple(tuple(map(function, field)) for field in self.fields)
        return State(function(self.u), fields, self.tuning)

    def moved(self, tangent: "State", length: Tensor) -> "State":
        """The predictor: where the iterate goes, to first order, when a parameter moves by ``length``."""
        length, fields = length.to(self.u.dtype).to(self.u.device), self.fields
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
    weights: tuple[Tensor | Literal[1] | None, ...] = ()
    misfit: Tensor | None = None


class Local(ABC):
    """The inner optimality condition near one iterate. Residuals are per image, in the image's units."""

    @abstractmethod
    def conditions(self) -> list[Tensor]:
        """The parts of the condition that have a graph back to the parameters or the measurement."""

    @abstractmethod
    def cotangents(self, adjoint: State) -> list[Tensor]:
        """The loss's gradient in each of the ``conditions``."""

    @abstractmethod
    def sources(self, parameters: Sequence[Tensor]) -> list[Source]:
        """The forward source of each entry of each parameter."""

    @abstractmethod
    def advance(self, adjoint: State, source: Source) -> State:
        """One adjoint step."""

    @abstractmethod
    def residual(self) -> Tensor: ...

    @abstractmethod
    def adjoint_residual(self, adjoint: State, source: Source) -> Tensor: ...

    def pull_back(self, adjoint: State, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The reverse hypergradient."""
        return pull_back(self.conditions(), parameters, self.cotangents(adjoint))

    def advance_and_pull_back(
        self, adjoint: State, source: Source, parameters: Sequence[Tensor]
    ) -> tuple[State, list[Tensor]]:
        adjoint = self.advance(adjoint, source)
        return adjoint, self.pull_back(adjoint, parameters)


class Traits(NamedTuple):
    #: The work of a step, where one primal-dual step of TV is 1; and the steps that a fit or a solve often takes.
    cost: float
    typical_steps: int
    #: Whether the solution can jump as a weight changes; ``None`` if that is not known.
    may_jump: bool | None = None
    #: How many bands' temporaries, which are larger than a small image, the step may hold. Autograd keeps several.
    bands: int = 4


class InnerStep(ABC):
    """An inner method, bound to one problem. Every state's ``tuning`` starts with the data term's curvature."""

    traits = Traits(cost=3.0, typical_steps=300)

    @abstractmethod
    def start(self, u: Tensor) -> State: ...

    @abstractmethod
    def step(self, state: State) -> tuple[State, Local]: ...

    @abstractmethod
    def local(self, state: State) -> Local: ...

    def start_adjoint(self, state: State) -> State:
        return State(state.u, state.fields).map(torch.zeros_like)

    def rounding(self, state: State) -> Tensor:
        """For each pixel, about the change that rounding alone makes."""
        return state.u.abs().mul_(torch.finfo(state.u.dtype).eps)

    def retune(self, before: State, after: State) -> State:
        """``after``, with step lengths adapted to what one step from ``before`` showed."""
        return after

    def after_jump(self, state: State) -> State:
        """With step lengths for a weight that has grown at once, which ``retune`` would follow too slowly."""
        return state

    def pace(self, state: State) -> Tensor:
        """Per image, in (0, 1]: how fast the iterate follows a change of the parameters."""
        return torch.ones_like(state.tuning[0])

    def residuals(self, states: Sequence[State], step: Callable[[], Sequence[State]]) -> list[Tensor] | None:
        """Those of an iterate and its adjoints, if they can be read off the states that one ``step`` leads to."""
        return None

    def cropper(self, state: State) -> Callable[[Callable[[Tensor], Tensor]], "InnerStep"] | None:
        """If the step joins only neighbouring pixels: from a way to crop images, the step on such crops."""
        return None
