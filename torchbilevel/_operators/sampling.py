"""Operators that drop information: masks, downsampling and subsampled Fourier transforms."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.images import check_broadcasts
from torchbilevel._core.reductions import IMAGE_DIMS, ratio
from torchbilevel._functionals.penalties import NonNegative, Penalty
from torchbilevel._operators.base import LinearMap, Operator
from torchbilevel._operators.weights import Weight, check_weight, register_weight, weight_for


class _MaskMap(LinearMap):
    def __init__(self, mask: Tensor) -> None:
        self.mask = mask
        self.bound = mask * mask

    def __call__(self, u: Tensor) -> Tensor:
        return self.mask * u

    def adjoint(self, r: Tensor) -> Tensor:
        return self.mask * r

    def start(self, z: Tensor) -> Tensor:
        mask = self.mask.expand_as(z)
        mean = ratio((mask * z).sum(IMAGE_DIMS, keepdim=True), mask.square().sum(IMAGE_DIMS, keepdim=True))
        return torch.where(mask == 1, z, mean)


class Mask(Operator):
    """Inpainting: multiply by ``mask``, which is 1 where a pixel is known and 0 where it is missing."""

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        if not mask.isfinite().all() or not mask.any():
            raise InputError("the mask hides every pixel, or holds NaN or Inf")
        self.register_buffer("mask", mask.detach().clone() if mask.is_floating_point() else mask.float())

    def forward(self, image: Tensor) -> Tensor:
        return self._bind(image)(image)

    def _bind(self, z: Tensor) -> LinearMap:
        check_broadcasts(self.mask, z, "the mask")
        return _MaskMap(self.mask.to(z.dtype))


class _DownsampleMap(LinearMap):
    exact = False

    def __init__(self, factor: int) -> None:
        self.factor = factor
        self.bound = 1 / factor**2

    def __call__(self, u: Tensor) -> Tensor:
        return F.avg_pool2d(u, self.factor)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.start(r) / self.factor**2

    def start(self, z: Tensor) -> Tensor:
        return F.interpolate(z, scale_factor=self.factor, mode="nearest-exact")


class Downsample(Operator):
    """Super-resolution: each measured pixel is the mean of a ``factor``×``factor`` block."""

    def __init__(self, factor: int) -> None:
        super().__init__()
        if int(factor) != factor or factor < 1:
            raise InputError(f"the downsampling factor must be a positive integer; got {factor}")
        self.factor = int(factor)

    def forward(self, image: Tensor) -> Tensor:
        if any(n % self.factor for n in image.shape[-2:]):
            raise InputError(f"the image's size {tuple(image.shape[-2:])} is not a multiple of {self.factor}")
        return self._bind(image)(image[None])[0] if image.ndim == 2 else self._bind(image)(image)

    def _bind(self, z: Tensor) -> LinearMap:
        return _DownsampleMap(self.factor)


def _to_channels(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], dim=-3)


def _to_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, dim=-3))


class _FourierMap(LinearMap):
    """The solvers see real tensors only: real and imaginary parts lie side by side as channels."""

    def __init__(self, weight: Tensor, complex_image: bool) -> None:
        self.weight, self.complex_image = weight, complex_image
        self.learnable = weight.requires_grad
        height, width = self.grid = weight.shape[-2], weight.shape[-1]
        # rfft2 pairs each frequency with its mirror image.
        power = weight.detach().square()
        mirrored = power.flip(-2, -1).roll((1, 1), (-2, -1))
        paired = torch.maximum(power, mirrored) if complex_image else (power + mirrored) / 2
        self.bound = paired[..., :height, : width // 2 + 1]

    def __call__(self, u: Tensor) -> Tensor:
        return self.target(torch.fft.fft2(self.output(u), norm="ortho"))

    def _inverse(self, spectrum: Tensor) -> Tensor:
        image = torch.fft.ifft2(spectrum, norm="ortho")
        return _to_channels(image) if self.complex_image else image.real

    def adjoint(self, r: Tensor) -> Tensor:
        return self._inverse(self.weight * _to_complex(r))

    def target(self, z: Tensor) -> Tensor:
        return _to_channels(self.weight * z)

    def start(self, z: Tensor) -> Tensor:
        return self._inverse(z * (self.weight > 0))

    def output(self, u: Tensor) -> Tensor:
        return _to_complex(u) if self.complex_image else u


class FourierSampling(Operator):
    """MRI: the data term is ``½‖weight·(fft2(u) - z)‖²``, with the orthonormal, unshifted ``fft2``.

    ``z`` is complex. ``weight`` is ``(H, W)``, or ``(H, 1)`` or ``(1, W)`` for whole lines. A boolean mask is
    fixed; a floating-point weight is learned, which takes fully sampled ``z``. Calling the operator gives
    ``fft2(image)`` where the weight is not zero. The image is real unless ``complex_image`` is set.
    """

    def __init__(self, weight: Weight, complex_image: bool = False) -> None:
        super().__init__()
        if isinstance(weight, Tensor) and weight.dtype == torch.bool:
            self.register_buffer("weight", weight.float())
        else:
            register_weight(self, weight)
        self.complex_image = complex_image

    def forward(self, image: Tensor) -> Tensor:
        spectrum = torch.fft.fft2(image, norm="ortho")
        return spectrum * (weight_for(self, spectrum) > 0)

    def _bind(self, z: Tensor) -> LinearMap:
        if not z.is_complex():
            raise InputError(
                "FourierSampling takes complex measurements: torch.fft.fft2(image, norm='ortho')"
            )
        weight = weight_for(self, z).to(z.real.dtype)
        check_broadcasts(weight, z, "the sampling weight")
        if weight.ndim > 2 and weight.shape[-3] > 1:
            raise InputError("the sampling weight must be the same for all channels")
        return _FourierMap(weight.expand(*weight.shape[:-2], *z.shape[-2:]), self.complex_image)

    def _check(self, z: Tensor) -> None:
        check_weight(weight_for(self, z))

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}
