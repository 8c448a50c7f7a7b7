"""A field of experts at two scales, which follows the noise."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.memo import remembered
from torchbilevel._functionals.base import Penalty
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._io.saving import storable
from torchbilevel._linear.differences import difference, difference_adjoint
from torchbilevel._models.experts.energy import CELL, MARGIN, Experts, band_energy, band_gradient
from torchbilevel._models.experts.native import BAND_PIXELS, StandIn, native_gradients
from torchbilevel._models.experts.scale import Plan, Scale
from torchbilevel._models.regularizers import Regularizer
from torchbilevel._operators.bands import Bands
from torchbilevel._operators.mirrored import cosine_basis
from torchbilevel._operators.pooling import halved, halved_adjoint

# Stored files rest on these numbers. Each scale has a bound of its own: the fine one would take all of a shared one.
_FINE = Plan(curvature=40.0, top_frequency=1.3, slope=1.6)
_COARSE = Plan(curvature=8.0, top_frequency=0.45, slope=0.12)
# Beside an edge, the couplings stiffen the experts that rest. In photographs and drawings, the curvature reached 1.1
# times a flat image's bound in grey, and 2.2 times in colour.
_HEADROOM = 4 / 3, 8 / 3


@storable("FieldOfExperts", settings=("channels", "fine", "coarse", "size"))
class FieldOfExperts(Regularizer):
    """``weight · noise² · ρ(u / noise)``, where ρ sums robust costs of filter responses at full and at half size.

    Whatever the parameters, the energy, its gradient and its curvature are bounded, and it ignores a constant added to
    a channel. It is smooth, and not convex. A volume is taken plane by plane.

    Args:
        noise: the standard deviation that the potentials are set for, in the images' units.
        fine, coarse: filters at each scale. Each comes in eight turns and reflections.
        size: the side of a filter, even.
    """

    noise: Tensor
    #: On a stream, its gradients settle a fresh patch several times sooner than single steps do.
    starts_patches_warm = True

    def __init__(
        self, noise: float = 1.0, channels: int = 1, fine: int = 16, coarse: int = 4, size: int = 12
    ) -> None:
        super().__init__()
        self.channels, self.fine, self.coarse, self.size = channels, fine, coarse, size
        self.weight = nn.Parameter(torch.tensor(1.0))
        self.register_buffer("noise", torch.tensor(check_number(noise, "noise", positive=True)))
        self.full, self.half_size = Scale(fine, channels, size, _FINE), Scale(coarse, channels, size, _COARSE)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        def at(scale: Scale, x: Tensor) -> Tensor:
            return self._bands(x).total(band_energy, *_experts(scale, x))

        x = self._planes(u)
        with room_for_steps(x):
            total = at(self.full, x) + (at(self.half_size, halved(x)) if min(x.shape[-2:]) > 1 else 0)
        return (self.weight * self.noise**2).to(u.dtype) * total.view(len(u), -1).sum(1)

    def energy_gradient(self, u: Tensor, z: Tensor) -> Tensor:
        if type(self).energy is not FieldOfExperts.energy:
            return super().energy_gradient(u, z)

        x = self._planes(u)
        scales = _experts(self.full, x), _experts(self.half_size, x)

        def by(functions: Sequence[Callable[..., Tensor]], pixels: int | None, x: Tensor) -> Tensor:
            total = self._bands(x, pixels).gradient(functions[0], *scales[0])
            if min(x.shape[-2:]) == 1:
                return total
            return total + halved_adjoint(
                self._bands(halved(x), pixels).gradient(functions[1], *scales[1]), x.shape
            )

        by_pytorch = partial(by, [band_gradient] * 2, None)
        if native := native_gradients(x, scales):
            total = StandIn.apply(x, partial(by, native, BAND_PIXELS // self.channels), by_pytorch)
        else:
            total = by_pytorch(x)
        total = (self.weight * self.noise).to(u.dtype) * _mixed(total, back=True)
        return total if u.ndim == 4 else total.unflatten(0, (len(u), -1)).transpose(1, 2)

    def curvature_bound(self) -> Tensor | None:
        """That of a flat image, with headroom for the couplings. A proven bound is too high to take steps by."""
        bound = self.weight * (_FINE.curvature + _COARSE.curvature) * _HEADROOM[self.channels > 1]
        return bound if type(self).energy is FieldOfExperts.energy else None

    def first_guess(self, u: Tensor) -> Tensor:
        """Smoothed by (1, 2, 1), as far as the noise explains the change. That saves a sixth of a solve."""
        smooth, most = u, (2 * self.noise * self.weight.detach().clamp(0, 1)).to(u.dtype)
        for axis in (-2, -1):
            smooth = smooth - difference_adjoint(difference(smooth, axis, "neumann"), axis, "neumann") / 4
        return smooth.clamp(u - most, u + most)

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}

    def extra_repr(self) -> str:
        return f"channels={self.channels}, fine={self.fine}, coarse={self.coarse}, size={self.size}"

    def _bands(self, x: Tensor, pixels: int | None = None) -> Bands:
        return Bands(x, self.size // 2 - 1 + MARGIN, CELL, pixels)

    def _planes(self, u: Tensor) -> Tensor:
        """``u`` as flat images of brightness and colour differences, about zero and in units of the noise."""
        if u.shape[1] != self.channels:
            raise InputError(
                f"this regulariser is for images of {self.channels} channel(s), but these have {u.shape[1]}; "
                "pretrained() has channels=1 and channels=3, and other channels can be restored one by one"
            )
        x = u if u.ndim == 4 else u.transpose(1, 2).flatten(0, 1)
        return _mixed(x - x.detach().mean((2, 3), keepdim=True)) / self.noise.to(u.dtype)


def _experts(scale: Scale, like: Tensor) -> Experts:
    return remembered((scale, like.dtype), lambda: scale.experts(like.dtype))


def _mixed(x: Tensor, *, back: bool = False) -> Tensor:
    if x.shape[1] == 1:
        return x
    basis = cosine_basis(x.shape[1], x)
    return ((basis.T if back else basis) @ x.flatten(2)).view(x.shape)
