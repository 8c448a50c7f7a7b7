"""A learned regulariser: a bank of filters, each with its own potential."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbilevel._core.errors import InputError
from torchbilevel._functionals.base import Penalty
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._io.saving import storable
from torchbilevel._models.regularizers import Regularizer
from torchbilevel._operators.bands import Bands
from torchbilevel._operators.mirrored import (
    analyse,
    cosine_basis,
    matrices,
    squared_norm,
    symmetric,
    synthesise,
)

# Left free, training sharpens the potentials until the inner iterate no longer keeps up with the parameters.
# A convex potential can only stand in for a kink by being sharp, so it is allowed more.
_CONVEX_CURVATURE, _WEAK_CURVATURE = 90.0, 30.0
# The steepest slope of an untrained potential, times the root of the number of filters; it suits noise near 0.1.
_SLOPE = 0.2
# A convex potential's second knot, as a multiple of its first.
_CONVEX_REACH = 4.0
# Beyond this, exponentials of the parameters and their squares would leave float32.
_MOST_EXPONENT = 15.0


def _squares(x: Tensor) -> Tensor:
    """``(B, 2, pairs, pixels)``: the squared length of each even filter's response and its odd partner's."""
    even, odd = x.unflatten(2, (2, -1)).unbind(2)
    return torch.addcmul(even * even, odd, odd)


def _per_filter(x: Tensor) -> Tensor:
    return x.repeat(2, 1)[..., None, None]


class _Profile(NamedTuple):
    """Potentials with ``ψ′(t) = height·(min(r, 1) + share·min(r, reach))``, where ``r = t / knot``."""

    knot: Tensor
    height: Tensor
    share: Tensor
    reach: float

    def unit_slope(self, x: Tensor, share: Tensor) -> Tensor:
        """The bracket, along the responses ``x``. ``share`` is an argument so that it can be differentiated."""
        inverse = functional.threshold(_squares(x), 1, 1).rsqrt()
        factor = torch.addcmul(inverse, share * self.reach, functional.hardtanh(inverse, 0, 1 / self.reach))
        return (x.unflatten(2, (2, -1)) * factor[:, :, None]).flatten(2, 3)

    def value(self, squares: Tensor, share: Tensor, scale: Tensor) -> Tensor:
        """``scale`` times the bracket's integral, up to r = √``squares``."""
        r = squares.clamp(min=1).sqrt()
        near, far = (torch.where(r > knot, knot * (r - knot / 2), squares / 2) for knot in (1, self.reach))
        return scale * (near + share * far)


def _gabor_taps(count: int, channels: int, size: int) -> Tensor:
    """``count`` windowed cosines and as many sines, whose frequencies fill a quadrant from the lowest up."""
    number = torch.arange(count)
    channel, wave = number % channels, number // channels
    radius = 1.1 * math.pi * ((wave + 0.5) / math.ceil(count / channels)) ** 0.75
    angle = math.pi / 2 * ((wave * (math.sqrt(5) - 1) / 2 + 0.3) % 1)
    x = torch.arange(size) - size // 2
    across, down = ((radius * part).view(-1, 1, 1, 1) for part in (angle.cos(), angle.sin()))
    phase = across * x + down * x[:, None]
    window = (-(x**2 + x[:, None] ** 2) / (2 * min(size / 4, 1.5) ** 2)).exp()
    taps = torch.cat([phase.cos(), phase.sin()]) * window
    taps = taps - window * taps.sum((2, 3), keepdim=True) / window.sum()
    taps = taps / taps.square().mean((2, 3), keepdim=True).sqrt()
    return taps * functional.one_hot(channel, channels).repeat(2, 1).view(-1, channels, 1, 1)


@storable("FilterBank", settings=("filters", "size", "channels", "convex"))
class FilterBank(Regularizer):
    """``Σᵢ Σ ψᵢ(|kᵢ ⋆ u|)``: pairs kᵢ of zero-mean filters, and potentials ψᵢ of their responses' length.

    Filters and potentials are learned. A pair is an even and an odd filter, like a cosine and a sine, so that
    its length measures an edge or a texture whatever its phase.

    Whatever the parameters, the energy is not negative, and its curvature lies in [0, 90]. With
    ``convex=False`` it lies in [-1, 30], which keeps denoising convex. Images are mirrored at their edges, and a
    volume is filtered plane by plane.

    ``weight`` scales the potentials' slopes. Up to 1 it multiplies the energy; beyond, it widens the potentials
    instead, to ``weight² R(u / weight)``, so that the bounds hold. It starts at 1, which suits images in [0, 1].

    Args:
        filters: a multiple of 4: pairs, and their mirror images.
        size: the side of a filter, odd.
        channels: of the images.
        convex: ``False`` makes it weakly convex, which denoises better.

    Example:
        >>> import torchbilevel as tb
        >>> tb.FilterBank(8, 5, channels=3).kernels().shape
        torch.Size([8, 3, 5, 5])
    """

    def __init__(self, filters: int = 32, size: int = 7, channels: int = 1, convex: bool = True) -> None:
        super().__init__()
        for name, value, least in (("filters", filters, 4), ("size", size, 3), ("channels", channels, 1)):
            if type(value) is not int or value < least:
                raise InputError(f"{name} must be an integer of at least {least}; got {value!r}")
        if filters % 4:
            raise InputError(f"filters must be a multiple of 4 (even and odd mirror pairs); got {filters}")
        if size % 2 == 0:
            raise InputError(f"a filter is centred on a pixel, so size must be odd; got {size}")
        if not isinstance(convex, bool):
            raise InputError(f"convex must be True or False; got {convex!r}")
        self.filters, self.size, self.channels, self.convex = filters, size, channels, convex
        self.weight = nn.Parameter(torch.tensor(1.0))
        self._stiffest = _CONVEX_CURVATURE if convex else _WEAK_CURVATURE
        self.taps = nn.Parameter(_gabor_taps(filters // 4, channels, size))
        self.log_slopes = nn.Parameter(torch.full((filters // 4,), math.log(_SLOPE / filters**0.5)))
        self.bends = nn.Parameter(torch.full((filters // 4,), -4.0 if convex else 4.0))

    def kernels(self) -> Tensor:
        """The filters, ``(filters, channels, size, size)``. As one operator they have a norm of at most 1.

        The first quarter are even, the second are their odd partners, and the rest are the mirror images of both.
        """
        half = self._half(self.taps)
        return torch.cat([half, half.flip(-1)])

    def potentials(self, t: Tensor) -> Tensor:
        """Each filter's potential, ``weight`` included, at lengths ``t``: ``(filters, *t.shape)``."""
        profile = self._profile(t if t.is_floating_point() else self.taps)
        squares = (t.reshape(1, -1) / profile.knot).square()
        values = profile.value(squares, profile.share, profile.height * profile.knot)
        return values.repeat(4, 1).view(self.filters, *t.shape)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        if u.ndim == 5:
            return FilterBank.energy(self, u.transpose(1, 2).flatten(0, 1), z).view(len(u), -1).sum(1)
        half, profile, radius = self._half(u), self._profile(u), self.size // 2

        def on_band(band: Tensor, _: Tensor, filters: Tensor, share: Tensor, scale: Tensor) -> Tensor:
            return profile.value(_squares(analyse(band, filters, radius)), share, scale).flatten(1).sum(1)

        filters = matrices(half / _per_filter(profile.knot))
        return Bands(u, radius).total(on_band, filters, profile.share, profile.height * profile.knot)

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}

    def extra_repr(self) -> str:
        return f"filters={self.filters}, size={self.size}, channels={self.channels}, convex={self.convex}"

    def energy_gradient(self, u: Tensor, z: Tensor) -> Tensor:
        if type(self).energy is not FilterBank.energy:
            return super().energy_gradient(u, z)
        if u.ndim == 5:
            planes = self.energy_gradient(u.transpose(1, 2).flatten(0, 1), z)
            return planes.unflatten(0, (len(u), -1)).transpose(1, 2)
        half, profile, radius, width = self._half(u), self._profile(u), self.size // 2, u.shape[-1]

        def on_band(band: Tensor, _: Tensor, first: Tensor, second: Tensor, share: Tensor) -> Tensor:
            return synthesise(profile.unit_slope(analyse(band, first, radius), share), second, radius, width)

        # Scaling the filters spares the responses, which are far larger, two passes.
        analysis, synthesis = half / _per_filter(profile.knot), half * _per_filter(profile.height)
        return Bands(u, radius).gradient(on_band, matrices(analysis), matrices(synthesis), profile.share)

    def curvature_bound(self) -> Tensor | None:
        return self._stiffest * self.weight.clamp(0, 1) if type(self).energy is FilterBank.energy else None

    def _half(self, u: Tensor) -> Tensor:
        """One filter of each mirror pair, for images like ``u``."""
        if u.shape[1] != self.channels:
            raise InputError(
                f"this FilterBank is for images of {self.channels} channel(s), but these have {u.shape[1]}; "
                f"convert them, or train a FilterBank(channels={u.shape[1]})"
            )
        half = symmetric(self.taps.to(u.dtype))
        half = half * (squared_norm(half) + 1e-12).rsqrt()
        if self.channels == 1:
            return half
        return torch.einsum("fcyx,cd->fdyx", half, cosine_basis(self.channels, half))

    def _profile(self, like: Tensor) -> _Profile:
        log_slopes, bends = (x.to(like.dtype).view(-1, 1) for x in (self.log_slopes, self.bends))
        weight = self.weight.to(like.dtype)
        gain, stretch = torch.where(weight < 1, weight.clamp(min=0), 1), torch.where(weight < 1, 1, weight)
        knot = stretch * log_slopes.clamp(-_MOST_EXPONENT, _MOST_EXPONENT).exp() / self._stiffest
        outer = bends.sigmoid() * (self._stiffest / 2 if self.convex else -1)
        inner = self._stiffest - outer
        reach = _CONVEX_REACH if self.convex else self._stiffest + 1
        return _Profile(knot, gain * inner * knot, outer / inner, reach)
