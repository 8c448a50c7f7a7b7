"""Convolution with a kernel, by FFT."""

from functools import cached_property, lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._operators.base import LinearMap, Operator

BLUR_BOUNDARIES = ("open", "periodic")


def kernel_centre(size: int) -> int:
    """The index of the kernel entry that does not shift the image."""
    return size // 2


def margins(kernel_shape: torch.Size) -> tuple[int, int, int, int]:
    """How far a blurred pixel sees (left, right, up, down), in the order of ``F.pad``."""
    down, right = kernel_centre(kernel_shape[0]), kernel_centre(kernel_shape[1])
    return kernel_shape[1] - 1 - right, right, kernel_shape[0] - 1 - down, down


@lru_cache
def _fast_size(n: int) -> int:
    """The first even size from ``n`` on with no prime factor above 5."""
    return next(m for m in range(n + n % 2, 2 * n + 2, 2) if 30 ** m.bit_length() % m == 0)


def spectrum(kernel: Tensor, grid: tuple[int, int]) -> Tensor:
    height, width = kernel.shape
    padded = F.pad(kernel, (0, grid[1] - width, 0, grid[0] - height))
    return torch.fft.rfft2(padded.roll((-kernel_centre(height), -kernel_centre(width)), (0, 1)))


def fourier_multiply(x: Tensor, multiplier: Tensor, grid: tuple[int, int]) -> Tensor:
    """A periodic convolution on ``grid``, to which ``x`` is extended by zeros; the result has ``x``'s size."""
    full = torch.fft.irfft2(torch.fft.rfft2(x, s=grid) * multiplier, s=grid)
    return full[..., : x.shape[-2], : x.shape[-1]]


def check_kernel_fits(kernel: Tensor, image: Tensor) -> None:
    (kh, kw), (h, w) = kernel.shape, image.shape[-2:]
    if kh > h or kw > w:
        raise InputError(f"the kernel ({kh}×{kw}) is larger than the image ({h}×{w})")


class BlurMap(LinearMap):
    """Blur to ``size``, from an unknown that is larger by ``margin`` (none, for a periodic blur)."""

    grid: tuple[int, int]

    def __init__(self, kernel: Tensor, size: torch.Size, periodic: bool) -> None:
        self.margin = left, right, up, down = (0, 0, 0, 0) if periodic else margins(kernel.shape)
        height, width = size[0] + up + down, size[1] + left + right
        self.grid = (height, width) if periodic else (_fast_size(height), _fast_size(width))
        self.kernel, self.learnable, self.exact = kernel, kernel.requires_grad, periodic

    @cached_property
    def spectrum(self) -> Tensor:
        # Its first use may come under no_grad, and a later one may need the graph.
        with torch.enable_grad():
            return spectrum(self.kernel, self.grid)

    @cached_property
    def bound(self) -> Tensor:  # type: ignore[override]
        values = self.spectrum.detach()
        return values.real.square() + values.imag.square()

    def __call__(self, u: Tensor) -> Tensor:
        return self.output(fourier_multiply(u, self.spectrum, self.grid))

    def adjoint(self, r: Tensor) -> Tensor:
        return fourier_multiply(F.pad(r, self.margin), self.spectrum.conj(), self.grid)

    def squared_gradient(self, u: Tensor, target: Tensor | None = None) -> Tensor:
        if not self.exact:
            return super().squared_gradient(u, target)
        # Nothing is cropped between A and Aᵀ, so the residual can stay a spectrum.
        residual = self.spectrum * torch.fft.rfft2(u)
        residual = residual if target is None else residual - torch.fft.rfft2(target)
        return torch.fft.irfft2(self.spectrum.conj() * residual, s=self.grid)

    def start(self, z: Tensor) -> Tensor:
        return F.pad(z, self.margin, mode="replicate")

    def output(self, u: Tensor) -> Tensor:
        left, right, up, down = self.margin
        return u[..., up : u.shape[-2] - down, left : u.shape[-1] - right]


def convolve(image: Tensor, kernel: Tensor, boundary: str) -> Tensor:
    """True convolution that keeps the size; beyond its edges the image is "reflect"ed or "periodic"."""
    check_kernel_fits(kernel, image)
    blur = BlurMap(kernel.to(image), image.shape[-2:], periodic=boundary == "periodic")
    planes = F.pad(image.reshape(-1, *image.shape[-2:]), blur.margin, mode="reflect")
    return blur(planes).reshape(image.shape)


class FixedKernel(nn.Module):
    """A kernel that is given, or that the caller computes (its gradient then flows back)."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values if values.requires_grad else values.clone())

    def forward(self) -> Tensor:
        return self.values


def as_kernel(kernel: Tensor | nn.Module) -> nn.Module:
    module = kernel if isinstance(kernel, nn.Module) else FixedKernel(torch.as_tensor(kernel))
    check_kernel(module())
    return module


def check_kernel(kernel: Tensor) -> None:
    if kernel.ndim != 2 or not kernel.is_floating_point():
        raise InputError(f"a kernel is a 2-D floating-point tensor; got {kernel.dtype} {tuple(kernel.shape)}")
    if not kernel.isfinite().all() or not kernel.any():
        raise InputError("the kernel is all zero, or holds NaN or Inf")


def check_blur_boundary(boundary: str) -> str:
    if boundary not in BLUR_BOUNDARIES:
        raise InputError(f"the blur's boundary must be 'open' or 'periodic'; got {boundary!r}")
    return boundary


class Blur(Operator):
    """True convolution with ``kernel``: a 2-D tensor, or a module that returns one.

    With the ``"open"`` boundary the scene goes on beyond the frame, as it does in a photograph: the blurred
    image is smaller than the scene by the kernel's size less one, and a model solves for that margin too.
    """

    def __init__(self, kernel: Tensor | nn.Module, boundary: str = "open") -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)
        self.boundary = check_blur_boundary(boundary)

    def forward(self, image: Tensor) -> Tensor:
        kernel, periodic = self.kernel().to(image), self.boundary == "periodic"
        check_kernel_fits(kernel, image)
        size = [n if periodic else n - k + 1 for n, k in zip(image.shape[-2:], kernel.shape, strict=True)]
        return BlurMap(kernel, torch.Size(size), periodic)(image)

    def _bind(self, z: Tensor) -> BlurMap:
        return BlurMap(self.kernel().to(z.dtype), z.shape[-2:], self.boundary == "periodic")

    def _check(self, z: Tensor) -> None:
        check_kernel(self.kernel())
        check_kernel_fits(self.kernel(), z)
