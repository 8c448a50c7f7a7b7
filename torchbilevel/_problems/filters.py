"""A learned regulariser: a bank of filters, each with its own potential."""

import torch
from torch import Tensor, nn

from torchbilevel._errors import InputError
from torchbilevel._penalties import NonNegative, Penalty
from torchbilevel._problems.mirrored import (
    analyse,
    cosine_basis,
    gabor_taps,
    paired,
    squared_norm,
    synthesise,
)
from torchbilevel._problems.regularizers import Regularizer

# Left free, training sharpens the potentials until the inner iterate no longer keeps up with the parameters.
_CURVATURE = 30.0
# The steepest slope of an untrained potential, times the root of the number of filters; it suits noise near 0.1.
_SLOPE = 0.4
# Beyond this, exponentials of the parameters would leave float32.
_MOST_EXPONENT = 15.0


class FilterBank(Regularizer):
    """``Σᵢ Σ ψᵢ(kᵢ ⋆ u)``: zero-mean filters kᵢ and even potentials ψᵢ, all learned."""

    def __init__(self, filters: int = 32, size: int = 7, channels: int = 1, convex: bool = True) -> None:
        super().__init__()
        for name, value, least in (("filters", filters, 2), ("size", size, 3), ("channels", channels, 1)):
            if type(value) is not int or value < least:
                raise InputError(f"{name} must be an integer of at least {least}; got {value!r}")
        if filters % 2:
            raise InputError(f"filters come in mirror pairs, so their number must be even; got {filters}")
        if size % 2 == 0:
            raise InputError(f"a filter is centred on a pixel, so size must be odd; got {size}")
        if not isinstance(convex, bool):
            raise InputError(f"convex must be True or False; got {convex!r}")
        self.filters, self.size, self.channels, self.convex = filters, size, channels, convex
        self.weight = nn.Parameter(torch.tensor(1.0))
        self.taps = nn.Parameter(gabor_taps(filters // 2, channels, size))
        self.profiles = nn.Parameter(torch.zeros(3, filters // 2))

    def kernels(self) -> Tensor:
        """The filters, ``(filters, channels, size, size)``. As one operator they have a norm of at most 1."""
        kernels = paired(self.taps)
        kernels = kernels * (squared_norm(kernels) + 1e-12).rsqrt()
        return torch.einsum("fcyx,cd->fdyx", kernels, cosine_basis(self.channels, kernels))

    def potentials(self, t: Tensor) -> Tensor:
        """Each filter's potential, ``weight`` included, at the responses ``t``: ``(filters, *t.shape)``."""
        return self._potentials(t.reshape(1, 1, 1, -1)).view(self.filters, *t.shape)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        return self._potentials(analyse(u, self._kernels_for(u))).sum((1, 2, 3))

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}

    def extra_repr(self) -> str:
        return f"filters={self.filters}, size={self.size}, channels={self.channels}, convex={self.convex}"

    def _gradient(self, u: Tensor, z: Tensor) -> Tensor:
        if type(self).energy is not FilterBank.energy:
            return super()._gradient(u, z)
        kernels = self._kernels_for(u)
        t = analyse(u, kernels)
        first, second = (c * t.clamp(-knot, knot) for c, knot in self._hubers(u))
        return synthesise(first + second, kernels)

    def _curvature(self) -> Tensor | None:
        return _CURVATURE * self.weight.clamp(0, 1) if type(self).energy is FilterBank.energy else None

    def _kernels_for(self, u: Tensor) -> Tensor:
        if u.shape[1] != self.channels:
            raise InputError(
                f"this FilterBank is for images of {self.channels} channel(s), but these have {u.shape[1]}; "
                f"convert them, or train a FilterBank(channels={u.shape[1]})"
            )
        return self.kernels().to(u.dtype)

    def _potentials(self, t: Tensor) -> Tensor:
        parts = ((c, t.clamp(-knot, knot)) for c, knot in self._hubers(t))
        first, second = (c * inside * (t - inside / 2) for c, inside in parts)
        return first + second

    def _hubers(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each potential is a sum of two Huber functions: their curvatures and knots, ``(filters, 1, 1)``."""
        profiles = self.profiles.to(like.dtype).clamp(-_MOST_EXPONENT, _MOST_EXPONENT).repeat(1, 2)
        height, bend, reach = profiles[..., None, None]
        weight = self.weight.to(like.dtype)
        gain, stretch = torch.where(weight < 1, weight.clamp(min=0), 1), torch.where(weight < 1, 1, weight)
        slope = stretch * _SLOPE / self.filters**0.5 * height.exp()
        knot = slope / _CURVATURE
        if self.convex:
            outer, far = _CURVATURE * (bend - 4).sigmoid(), knot * (1 + 4 * reach.exp())
        else:
            outer = -(bend + 3).sigmoid()
            far = knot - slope * (reach + 1).sigmoid() / outer
        return [(gain * (_CURVATURE - outer), knot), (gain * outer, far)]
