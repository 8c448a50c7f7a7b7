"""What ``fit`` reports."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class Record:
    """One outer step. The residuals and the validation loss are ``None`` at steps where they were not measured.

    ``loss`` is J + R at the inner iterate, which is not yet the inner solution early in a run. ``parameters``
    holds those of at most eight entries, by name, after the step.
    """

    step: int
    seconds: float
    loss: float
    parameters: dict[str, Any]
    outer_residual: float | None = None
    inner_residual: float | None = None
    adjoint_residual: float | None = None
    validation_loss: float | None = None


@dataclass(frozen=True)
class Result:
    """``status`` is ``"converged"``, ``"out of steps"``, ``"out of time"``, ``"stalled"``,
    ``"stopped"`` (by a callback), or
    ``"scheduled"`` (a stream of patches has no optimum to verify, and ends with its schedule)."""

    status: str
    steps: int
    history: list[Record] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the inner, the adjoint and the outer optimality condition were all met."""
        return self.status == "converged"
