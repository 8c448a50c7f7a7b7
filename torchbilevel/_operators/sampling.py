"""Operators that drop information: masks, downsampling and subsampled Fourier transforms."""

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.fourier import Grid
from torchbilevel._core.images import (
    as_batch,
    as_tensor,
    channel_axis,
    check_broadcasts,
    spatial_axes,
    spatial_size,
)
from torchbilevel._core.reductions import peak, ratio
from torchbilevel._functionals.base import Penalty
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import LinearMap
from torchbilevel._operators.base import Operator
from torchbilevel._operators.weights import Weight, check_weight, register_weight, weight_for


def _factors(mask: Tensor) -> Tensor:
    """Integers only mark what is known, as the 255 of an image file does."""
    return mask if mask.is_floating_point() else (mask != 0).float()


def _local_mean(weighted: Tensor, weights: Tensor) -> Tensor:
    """Each pixel's mean over its neighbours, or over those of a coarser grid where it has none."""
    pool, axes = (F.avg_pool2d, 2) if weights.ndim < 5 else (F.avg_pool3d, 3)
    near, count = (pool(F.pad(x, (1, 1) * axes), 3, 1) for x in (weighted, weights))
    if max(spatial_size(weights)) == 1:
        return ratio(near, count)
    far = _local_mean(*(pool(x, 1, 2) for x in (near, count)))
    return ratio(near, count, F.interpolate(far, spatial_size(weights)))


class _MaskMap(LinearMap):
    exact = True

    def __init__(self, mask: Tensor, axes: int) -> None:
        self.mask, self.axes, self.learnable = mask, axes, mask.requires_grad

    def __call__(self, u: Tensor) -> Tensor:
        return self.mask * u

    def adjoint(self, y: Tensor) -> Tensor:
        return self.mask * y

    @property
    def squared_norm(self) -> Tensor:
        return peak(self.mask * self.mask, self.axes)

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor:
        return self.squared_norm if grid else self.mask * self.mask

    def start(self, z: Tensor) -> Tensor:
        mask = self.mask.expand_as(z)
        return torch.where(mask == 1, z, _local_mean(mask * z, mask * mask))

    def masked(self, mask: Tensor) -> LinearMap:
        return _MaskMap(self.mask * mask, self.axes)


@storable("Mask", parts=("mask",))
class Mask(Operator):
    """Inpainting, ``Au = mask·u``. Calling it hides the missing pixels of an image.

    Args:
        mask: 1 where a pixel is known and 0 where it is missing; it broadcasts against the image. In a mask of
            integers, anything but 0 means known. Where it is 0, the measurement may hold any value, even NaN.

    Example:
        >>> import torch, torchbilevel as tb
        >>> measured = torch.tensor([[2.0, torch.nan, 2.0]])
        >>> tb.VariationalModel(tb.TV(), tb.Mask(measured.isfinite()))(measured).detach().round()
        tensor([[2., 2., 2.]])
    """

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        mask = _factors(as_tensor(mask, "the mask"))
        if not mask.isfinite().all() or not mask.any():
            raise InputError("the mask hides every pixel, or holds NaN or Inf")
        if (largest := float(mask.detach().max())) > 1:
            message = (
                f"the mask multiplies the image by up to {largest:g}; to mark known pixels, pass mask > 0"
            )
            warnings.warn(message, stacklevel=2)
        self.register_buffer("mask", mask.detach().clone())

    def forward(self, image: Tensor) -> Tensor:
        return self.bind(image)(image)

    def bind(self, z: Tensor) -> LinearMap:
        check_broadcasts(self.mask, z, "the mask")
        return _MaskMap(_factors(self.mask).to(z.dtype), len(spatial_axes(z)))

    def without_unmeasured(self, z: Tensor) -> Tensor:
        check_broadcasts(self.mask, z, "the mask")
        return z.masked_fill(self.mask.to(z.device) == 0, 0)


class _DownsampleMap(LinearMap):
    learnable = False

    def __init__(self, factor: int, axes: int) -> None:
        self.factor, self.axes = factor, axes

    def __call__(self, u: Tensor) -> Tensor:
        return (F.avg_pool2d if self.axes == 2 else F.avg_pool3d)(u, self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.start(y) * self.squared_norm

    @property
    def squared_norm(self) -> float:
        return 1 / self.factor**self.axes

    def start(self, z: Tensor) -> Tensor:
        return F.interpolate(z, scale_factor=self.factor, mode="nearest-exact")


@storable("Downsample", settings=("factor",))
class Downsample(Operator):
    """Super-resolution: each measured pixel is the mean of a block of the image. Calling it shrinks an image.

    Args:
        factor: the block's length along every spatial axis.

    Example:
        >>> import torch, torchbilevel as tb
        >>> tb.Downsample(2)(torch.tensor([[0.0, 2.0, 4.0, 4.0], [2.0, 0.0, 4.0, 4.0]]))
        tensor([[1., 4.]])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        if int(factor) != factor or factor < 1:
            raise InputError(f"the downsampling factor must be a positive integer; got {factor}")
        self.factor = int(factor)

    def forward(self, image: Tensor) -> Tensor:
        if any(n % self.factor for n in spatial_size(image)):
            raise InputError(f"the image's size {spatial_size(image)} is not a multiple of {self.factor}")
        return self.bind(image)(image[None])[0] if image.ndim == 2 else self.bind(image)(image)

    def bind(self, z: Tensor) -> LinearMap:
        return _DownsampleMap(self.factor, len(spatial_axes(z)))


def to_channels(x: Tensor) -> Tensor:
    """The solvers see real tensors only: real and imaginary parts lie side by side as channels."""
    return torch.cat([x.real, x.imag], dim=channel_axis(x))


def to_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, dim=channel_axis(x)))


class _FourierMap(LinearMap):
    exact = True
    grid: Grid

    def __init__(self, weight: Tensor, axes: tuple[int, ...], complex_image: bool) -> None:
        self.weight, self.axes, self.complex_image = weight, axes, complex_image
        self.learnable, self.grid = weight.requires_grad, tuple(weight.shape[axes[0] :])
        # rfftn pairs each frequency with its mirror image.
        power = weight.detach().square()
        mirrored = power.flip(axes).roll((1,) * len(axes), axes)
        paired = torch.maximum(power, mirrored) if complex_image else (power + mirrored) / 2
        self._power = paired[..., : self.grid[-1] // 2 + 1]

    def __call__(self, u: Tensor) -> Tensor:
        return self.target(torch.fft.fftn(self.output(u), dim=self.axes, norm="ortho"))

    def _inverse(self, spectrum: Tensor) -> Tensor:
        image = torch.fft.ifftn(spectrum, dim=self.axes, norm="ortho")
        return to_channels(image) if self.complex_image else image.real

    def adjoint(self, y: Tensor) -> Tensor:
        return self._inverse(self.weight * to_complex(y))

    @property
    def squared_norm(self) -> Tensor:
        return peak(self._power, len(self.axes))

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor:
        return self._power if grid == self.grid else self.squared_norm

    def target(self, z: Tensor) -> Tensor:
        return to_channels(self.weight * z)

    def start(self, z: Tensor) -> Tensor:
        return self._inverse(z * (self.weight > 0))

    def output(self, u: Tensor) -> Tensor:
        return to_complex(u) if self.complex_image else u

    def masked(self, mask: Tensor) -> LinearMap:
        return _FourierMap(self.weight * mask[:, :1], self.axes, self.complex_image)


@storable("FourierSampling", settings=("complex_image",), parts=("weight",))
class FourierSampling(Operator):
    """Single-coil MRI: the data term is ``½‖weight·(fft2(u) - z)‖²``, with the orthonormal, unshifted ``fft2``.

    The measurement ``z`` is complex. Calling the operator gives ``fft2(image)`` where the weight is not zero. A volume
    is transformed along all three of its axes.

    Args:
        weight: ``(H, W)``, or ``(H, 1)`` or ``(1, W)`` for whole lines. A boolean mask is fixed, and
            :meth:`add_samples` can grow it. A floating-point weight is learned, which takes fully sampled ``z``.
        complex_image: restore a complex image in place of a real one.

    Example:
        >>> import torch, torchbilevel as tb
        >>> sampling = tb.FourierSampling(torch.arange(4)[:, None] < 2)
        >>> measured = sampling(torch.ones(4, 4))
        >>> measured[0, 0]
        tensor(4.+0.j)
        >>> round(tb.VariationalModel(tb.TV(), sampling)(measured).mean().item(), 3)
        1.0
    """

    weight: Any

    def __init__(self, weight: Weight, complex_image: bool = False) -> None:
        super().__init__()
        if isinstance(weight, Tensor) and weight.dtype == torch.bool:
            self.register_buffer("weight", weight.float())
        else:
            register_weight(self, weight)
        self.complex_image = complex_image

    def forward(self, image: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(image, dim=spatial_axes(image), norm="ortho")
        return spectrum * (weight_for(self, spectrum) > 0)

    def bind(self, z: Tensor) -> LinearMap:
        if not z.is_complex():
            raise InputError(
                "FourierSampling takes complex measurements: torch.fft.fft2(image, norm='ortho')"
            )
        weight, axes = weight_for(self, z).to(z.real.dtype), spatial_axes(z)
        check_broadcasts(weight, z, "the sampling weight")
        if weight.ndim > len(axes) and weight.shape[channel_axis(z)] > 1:
            raise InputError("the sampling weight must be the same for all channels")
        return _FourierMap(
            weight.expand(*weight.shape[: axes[0]], *spatial_size(z)), axes, self.complex_image
        )

    def check_measurement(self, z: Tensor) -> None:
        check_weight(weight_for(self, z))

    def without_unmeasured(self, z: Tensor) -> Tensor:
        # A weight that is being learned may come to need any value.
        if not isinstance(self.weight, Tensor) or isinstance(self.weight, torch.nn.Parameter):
            return z
        check_broadcasts(self.weight, z, "the sampling weight")
        return z if self.weight.requires_grad else z.masked_fill(self.weight.to(z.device) == 0, 0)

    @torch.no_grad()
    def add_samples(self, error: Tensor, count: int) -> None:
        """Add to a boolean mask the points or lines at which ``error`` has the most power.

        Called in rounds, this learns a pattern of an exact size. Descent on a floating-point weight cannot: scaling all
        of it down, along with the regulariser's, meets any budget and still uses every frequency.

        Args:
            error: a batch of restorations from the present mask, less their clean images.
            count: how many entries of the mask to add.

        Example:
            >>> import torch, torchbilevel as tb
            >>> sampling = tb.FourierSampling(torch.arange(8)[:, None] == 0)
            >>> sampling.add_samples(torch.cos(torch.arange(8.0) * torch.pi / 2)[:, None].expand(8, 8), 1)
            >>> sampling.weight.flatten()
            tensor([1., 0., 1., 0., 0., 0., 0., 0.])
        """
        mask, error = self.weight, as_batch(error, "error")
        if not isinstance(mask, Tensor) or mask.requires_grad or ((mask != 0) & (mask != 1)).any():
            raise InputError("add_samples is for a FourierSampling that was made with a boolean mask")
        check_broadcasts(mask, error, "the mask")
        free, axes = mask == 0, spatial_axes(error)
        if not 0 <= count <= free.sum():
            raise InputError(
                f"count must be from 0 to the {int(free.sum())} entries that are not yet sampled; got {count}"
            )
        power = torch.fft.fftn(error, dim=axes).abs().square().sum_to_size(mask.shape).to(mask.device)
        if not self.complex_image:
            # A real image's spectrum is symmetric, so one of each pair of frequencies comes last.
            index, own = torch.arange(mask.numel(), device=mask.device).view_as(mask), axes[-mask.ndim :]
            mirror = index.flip(own).roll((1,) * len(own), own)
            power = power.masked_fill((mirror < index) & free.flatten()[mirror], 0)
        chosen = power.masked_fill(~free, -1).flatten().topk(count).indices
        self.weight = mask.flatten().index_fill(0, chosen, 1).view_as(mask)

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}
