"""The likelihood of photon counts, as a data term."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.reductions import ratio
from torchbilevel._functionals.base import Functional, Gain, entrywise
from torchbilevel._functionals.potentials import Resolved
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import Field


@storable("Poisson", settings=("background",))
@dataclass(frozen=True)
class Poisson(Functional):
    """The data term ``Σ m - z + z·log(z/m)`` for photon counts ``z`` with the mean ``m = Au + background``.

    This is the exact negative log-likelihood, less its least value. Where nothing was counted it is ``m``, and ``m``
    is kept from falling below zero. It goes with :class:`TV`, :class:`SecondOrderTV`, :class:`Tikhonov` and
    :class:`TGV`.

    Args:
        background: the mean count of a pixel that receives no light from the image.

    Example:
        A large weight leaves the mean count, less the background.

        >>> import torch, torchbilevel as tb
        >>> model = tb.VariationalModel(tb.TV(10.0), data_term=tb.Poisson(background=1.0), nonnegative=True)
        >>> round(model(torch.tensor([[0.0, 7.0], [4.0, 1.0]])).mean().item(), 2)
        2.0
    """

    background: float = 0.0
    twice_differentiable, strictly_convex = False, True

    def __post_init__(self) -> None:
        object.__setattr__(self, "background", check_number(self.background, "background"))

    def for_measurement(self, z: Tensor) -> Functional:
        return _Likelihood(z, self.background)

    def check_measurement(self, z: Tensor) -> None:
        if z.is_complex():
            raise InputError("Poisson takes counts, and this measurement is complex")
        if (z < 0).any():
            raise InputError(
                f"Poisson takes counts, and this measurement goes down to {float(z.detach().min()):g}. Leave a "
                "background in the data and state it as Poisson(background), or use .clamp(min=0)"
            )


class _Likelihood(Resolved):
    """The same as a function of ``t = Au - z``."""

    twice_differentiable, strictly_convex = False, True

    def __init__(self, counts: Tensor, background: float) -> None:
        self.counts, self.background = counts, background

    def _excess(self, t: Tensor) -> Tensor:
        """``m/z - 1``, and zero where nothing was counted."""
        return (t + self.background) / self.counts.masked_fill(self.counts == 0, torch.inf)

    def value(self, t: Tensor) -> Tensor:
        # At a zero count the bound on m is left to the proximal map, so that rounding cannot make this infinite.
        return t + self.background - self.counts * self._excess(t).clamp(min=-1).log1p()

    def field_slope(self, field: Field) -> Field:
        return tuple(torch.where(self.counts == 0, 1, 1 - 1 / (1 + self._excess(t))) for t in field)

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        # The slope v = 1 - z/m is the smaller root of (1 - v)(pushed + σz - weight·v) = σz.
        (pushed,), pull = (x + sigma * self.background for x in s), sigma * self.counts
        gap = pushed + pull - weight
        root = (gap * gap + 4 * weight * pull).clamp(min=torch.finfo(gap.dtype).tiny).sqrt()
        # This is gap + root, or 2σm. For a negative gap that sum would cancel.
        twice = 2 * gap.relu()
        total = twice + 4 * weight * pull / (root + (twice - gap))
        return (ratio(2 * pushed, total + 2 * weight),), entrywise([total / (2 * root)])
