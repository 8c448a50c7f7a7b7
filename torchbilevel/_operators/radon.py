"""Parallel-beam tomography."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.fourier import Grid, frequencies
from torchbilevel._core.images import as_batch, as_tensor, check_finite, like_input
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import LinearMap
from torchbilevel._operators.base import Operator
from torchbilevel._operators.projector import Projector

# See `_RadonMap._profile`. With these, AᵀA stayed below it for even, random and narrow ranges of angles alike.
_MARGIN, _WIDTH = 1.5, 0.55


class _RadonMap(LinearMap):
    """``angles`` and ``centre`` have one row, or one for each image."""

    learnable = False

    def __init__(self, angles: Tensor, centre: Tensor, size: int, depth: Grid) -> None:
        self.angles, self.centre, self.size, self.depth = angles, centre, size, depth
        self.grid = (*depth, size, size)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.angles, self.centre, self.size)

    def _restacked(self, slices: Tensor) -> Tensor:
        return slices.unflatten(1, (-1, *self.depth))

    def __call__(self, u: Tensor) -> Tensor:
        return self._restacked(self.projector(u.flatten(1, -3)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._restacked(self.projector.adjoint(y.flatten(1, -3)))

    @cached_property
    def _directions(self) -> Tensor:
        return torch.deg2rad(self.angles % 180)

    @cached_property
    def _profile(self) -> Tensor:
        """A bound on AᵀA at 0, 1, 2, ... cycles across the image.

        A projection sees one line through the spectrum, one frequency wide, with a gain of about ``size``. So the gain
        at a radius is ``size`` times the most lines that pass within one frequency of each other there. The
        image is not periodic, so its edges leak between frequencies, which widens a line by about ``log(size)``.
        """
        directions = self._directions.sort().values
        count = directions.shape[1]
        radii = torch.arange(self.size, dtype=directions.dtype, device=directions.device)
        ends = directions[:, None] + (_WIDTH * math.log(self.size + 3) / radii).clamp(max=math.pi)[:, None]
        last = torch.searchsorted(torch.cat([directions, directions + math.pi], 1), ends.flatten(1))
        lines = (last.view_as(ends) - torch.arange(count, device=last.device)).amax(-1)
        return _MARGIN * self.size * lines.clamp(max=count).to(directions.dtype)

    def _for_each_image(self, x: Tensor) -> Tensor:
        return x[:, None, *(None,) * len(self.depth)]

    @property
    def squared_norm(self) -> Tensor:
        return self._for_each_image(self._profile[:, :1, None])

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor:
        if grid != self.grid:
            return self.squared_norm
        rows, columns = frequencies((self.size, self.size), like)
        return self._for_each_image(self._profile[:, (self.size * torch.hypot(rows, columns)).long()])

    def _spans(self) -> Tensor:
        """The range of directions that each angle stands for. A missing wedge is shared among all."""
        directions, order = self._directions.sort()
        gaps = directions.diff(append=directions[:, :1] + math.pi).clamp(max=4 * math.pi / order.shape[1])
        spans = gaps + gaps.roll(1, 1)
        return torch.empty_like(spans).scatter(1, order, math.pi * spans / spans.sum(1, keepdim=True))

    def start(self, z: Tensor) -> Tensor:
        """The filtered back-projection."""
        size = self.size
        # The ramp is written in space, since sampling it in frequency would lose the image's mean.
        lags = torch.arange(-size, size, dtype=z.dtype, device=z.device).roll(size)
        ramp = torch.where(lags == 0, 1 / 4, -(lags % 2) / (math.pi * lags) ** 2)
        filtered = torch.fft.irfft(torch.fft.rfft(z, 2 * size) * torch.fft.rfft(ramp).real)[..., :size]
        image = self.adjoint(filtered * self._for_each_image(self._spans()[..., None]))
        offsets = torch.arange(size, dtype=z.dtype, device=z.device) - size // 2
        radius = torch.minimum(self.centre, size - self.centre)[..., None]
        return image * self._for_each_image(torch.hypot(offsets, offsets[:, None]) <= radius)


@storable("Radon", settings=("size",), parts=("angles", "centre"))
class Radon(Operator):
    """Parallel-beam CT: ``(Au)(θ, s)`` is the integral of a square image along ``x·cos θ + y·sin θ = s``.

    Lengths are in pixels. Calling the operator on a ``(B, C, size, size)`` image gives a ``(B, C, angles, size)``
    sinogram, which is scikit-image's ``radon(circle=True)``, transposed. A volume is projected slice by slice, to
    ``(B, C, D, angles, size)``. ``angles`` and ``centre`` may be ``given`` for each sample.

    Args:
        angles: in degrees.
        size: the image's side, and the number of detector bins.
        centre: the bin, which may be a fraction, on which the axis of rotation falls; by default ``size // 2``. In the
            image the axis is always at pixel ``size // 2``.

    Example:
        >>> import torch, torchbilevel as tb
        >>> tb.Radon([0, 90], 3)(torch.tensor([[0.0, 1, 0], [0, 2, 4], [0, 0, 0]])).round()
        tensor([[0., 3., 4.],
                [0., 6., 1.]])
    """

    angles: Tensor
    centre: Tensor
    size: int

    def __init__(
        self, angles: Tensor | Sequence[float], size: int, centre: Tensor | float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(size, Real) or int(size) != size or size < 2:
            raise InputError(f"size is the image's side, an integer of at least 2; got {size}")
        self.size = int(size)
        for name, value in (("angles", angles), ("centre", self.size // 2 if centre is None else centre)):
            x = value if isinstance(value, Tensor) else as_tensor(np.asarray(value), name)
            if x.requires_grad:
                raise InputError(f"Radon has no gradient in its {name}; pass {name}.detach()")
            self.register_buffer(name, x.clone() if x.is_floating_point() else x.float())
        if self.angles.ndim != 1 or len(self.angles) == 0 or self.centre.ndim != 0:
            raise InputError(
                f"angles must be one list and centre one number; got shapes {tuple(self.angles.shape)} and "
                f"{tuple(self.centre.shape)}. Those of each sample go in `given`"
            )
        self._check_geometry()

    def _check_geometry(self) -> None:
        check_finite(self.angles, "angles")
        if not ((self.centre >= 0) & (self.centre <= self.size - 1)).all():
            raise InputError(
                f"centre must be on the detector, from 0 to {self.size - 1}; got {self.centre.tolist()}"
            )

    def _map(self, like: Tensor) -> _RadonMap:
        angles, centre = self.angles.reshape(-1, self.angles.shape[-1]), self.centre.reshape(-1, 1)
        return _RadonMap(angles.to(like), centre.to(like), self.size, tuple(like.shape[2:-2]))

    def forward(self, image: Tensor) -> Tensor:
        batch = as_batch(image, "the image", finite=False)
        if batch.is_complex() or batch.shape[-2:] != (self.size, self.size):
            raise InputError(
                f"this Radon projects real {self.size}×{self.size} images; got {batch.dtype} {tuple(image.shape)}"
            )
        return like_input(self._map(batch)(batch), image.ndim)

    def filtered_back_projection(self, sinogram: Tensor) -> Tensor:
        """The classical reconstruction, with the ramp filter. It is zero outside the circle that all angles see."""
        batch = as_batch(sinogram, "the sinogram")
        return like_input(self.bind(batch).start(batch), sinogram.ndim)

    def bind(self, z: Tensor) -> LinearMap:
        if z.is_complex() or z.shape[-2:] != (self.angles.shape[-1], self.size):
            raise InputError(
                f"a sinogram is real and ends in (angles, size) = {(self.angles.shape[-1], self.size)}; got {z.dtype} "
                f"{tuple(z.shape)}. One from scikit-image must be transposed"
            )
        return self._map(z)

    def check_measurement(self, z: Tensor) -> None:
        self._check_geometry()
        if self.angles.requires_grad or self.centre.requires_grad:
            raise InputError("Radon has no gradient in its angles or its centre; detach them")
        if self.angles.shape[-1] > 2 and self.angles.abs().max() <= 2 * math.pi + 1e-3:
            warnings.warn(
                "the angles all lie within 2π, but are taken as degrees; see torch.rad2deg", stacklevel=2
            )
