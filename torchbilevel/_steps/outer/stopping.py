"""When a fit has converged, and when it is given up."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

#: A line search finds the best loss to about 2 % of the squared error. That passes for this tolerance, and no tighter.
SEARCH_TOLERANCE = 1e-3


class Residuals(NamedTuple):
    """All relative. α has moved by ``drift`` in the last sixth to third of the run, and the loss by ``loss_drift``.

    The last two cost a step to measure, so they are ``None`` until the others are small.
    """

    outer: float
    drift: float
    loss_drift: float
    inner: float | None = None
    adjoint: float | None = None


@dataclass(frozen=True)
class Stopping:
    """Each residual's bound, as a multiple of the tolerance."""

    #: Epochs between two checks, each of which waits for the device.
    interval: int = 10
    drift: float = 2.0
    loss_drift: float = 1.0
    inner: float = 1.0
    #: p enters the optimum only through its inner product with ∇J, in which its errors largely cancel.
    adjoint: float = 50.0
    #: Whether the outer residual counts by the share of the loss that a full step would remove: half its square.
    on_loss: bool = False
    #: A run is given up as stalled after so many checks, if all its gains have fallen below ``stalled_gain``.
    patience: int = 60
    stalled_gain: float = 1e-3
    #: The rule that takes over after so many steps at full pace.
    later: "tuple[float, Stopping] | None" = None
    #: Steps at full pace after which a line search takes over, at a tolerance of 1e-3 or more.
    limit: float = float("inf")

    def at(self, clock: float) -> "Stopping":
        return self.later[1] if self.later and clock >= self.later[0] else self

    def admits(self, found: Residuals, tolerance: float) -> bool:
        """Whether those that have been measured are within their bounds."""
        bounds = 1, self.drift, self.loss_drift, self.inner, self.adjoint
        return all(x is None or x <= bound * tolerance for x, bound in zip(found, bounds, strict=True))

    def gives_up(self, steps: float, tolerance: float, alpha: Tensor) -> bool:
        """After so many ``steps`` at full pace. A descent that has run into zero gets a quarter as long."""
        return steps * min(1, tolerance / SEARCH_TOLERANCE) >= self.limit / (1 if alpha.any() else 4)

    def stalled(self, found: Residuals, tolerance: float, checks: int, gain: float) -> bool:
        """Whether ever shorter steps have long since brought α to rest, with a residual that will not fall."""
        if found.inner is None or checks < self.patience or gain >= self.stalled_gain:
            return False
        return max(found.drift / self.drift, found.inner / self.inner) < tolerance / 10


#: Many parameters are seldom all determined by the data, so their tolerance is on the loss.
ON_LOSS = Stopping(drift=50, loss_drift=4, inner=3, on_loss=True)
#: Gauss–Newton steps pin down a parameter that matters long before this. One that still moves is on a flat loss,
#: or chatters across a kink of it, where no gradient vanishes; so the loss must then stand all the more still.
#: The inner bound is wider, since a volume's iterate takes three times the steps to meet it, for the same weight.
GAUSS_NEWTON = Stopping(later=(200, Stopping(drift=float("inf"), loss_drift=0.5, inner=3, on_loss=True)))
#: If a lone parameter keeps moving even then, its hypergradient follows the iterate's slow drift and not the loss.
LONE_PARAMETER = replace(GAUSS_NEWTON, limit=280)
#: Or it chatters across a jump of the loss, which shows sooner.
LONE_AT_JUMPS = replace(GAUSS_NEWTON, limit=200)
