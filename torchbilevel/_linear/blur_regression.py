"""The least-squares kernel between a blurred and a sharp image, and how wide it has to be."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

# Wider than the shake of a hand-held camera. The regression also needs an image of three kernel widths.
_SIZES = (1, 3, 5, 7, 9, 11, 13, 15, 19, 23, 27, 33, 39, 47, 55, 65)
# Pixels added all round, for the faint ends of a blur that the noise hides from the regression.
_SPARE = 2
# So many pixels settle even the widest kernel.
_SIDE = 320
_ITERATIONS = 12
# No kernel explains real pairs exactly, so a wider one must explain at least this share of what is left.
_WORTH_A_WIDER_KERNEL = 0.003


def middle(image: Tensor) -> Tensor:
    top, left = (max(0, n - _SIDE) // 2 for n in image.shape[-2:])
    return image[..., top : top + _SIDE, left : left + _SIDE].mean(0).double()


class Regression:
    """The least-squares kernel of any size, on the pixels that see no border even with the `widest`."""

    def __init__(self, measured: Tensor, clean: Tensor, widest: int) -> None:
        measured, clean = middle(measured), middle(clean)
        self.shape, margin = clean.shape, widest // 2
        self.seen = F.pad(torch.ones([n - 2 * margin for n in clean.shape], dtype=clean.dtype), (margin,) * 4)
        self.target, self.spectrum = self._centred(measured), torch.fft.rfft2(clean - clean.mean())
        # The clean image's spectrum, smoothed by tapering its autocorrelation, preconditions the regression.
        lags = [torch.fft.fftfreq(n, 1 / n, dtype=clean.dtype).abs() for n in clean.shape]
        self.distance = torch.maximum(lags[0][:, None], lags[1])
        taper = torch.outer(*(torch.exp(-((2 * lag / widest) ** 2)) for lag in lags))
        power = torch.fft.rfft2(self._filtered(self.spectrum.conj(), self.spectrum) * taper).real.abs()
        self.inverse_power = 1 / (power + 1e-9 * power.max()).clamp(min=torch.finfo(power.dtype).tiny)

    def _centred(self, image: Tensor) -> Tensor:
        return self.seen * (image - (self.seen * image).sum() / self.seen.sum())

    def _filtered(self, spectrum: Tensor, multiplier: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum * multiplier, s=self.shape)

    def solve(self, size: int, start: Tensor | None = None) -> tuple[Tensor, float]:
        """The kernel, with its centre in the corner, and the squared residual; by conjugate gradients."""
        support, rfft2 = self.distance <= size // 2, torch.fft.rfft2
        direction, last = torch.zeros_like(self.target), math.inf
        kernel = direction if start is None else start
        residual = self.target - self._centred(self._filtered(rfft2(kernel), self.spectrum))
        for _ in range(_ITERATIONS):
            gradient = support * self._filtered(rfft2(residual), self.spectrum.conj())
            scaled = support * self._filtered(rfft2(gradient), self.inverse_power)
            product = float((gradient * scaled).sum())
            direction, last = scaled + product / last * direction, product
            blurred = self._centred(self._filtered(rfft2(direction), self.spectrum))
            # A small kernel is solved in a few steps. The direction is then mere rounding, and can be zero.
            if not (product > 0 and blurred.any()):
                break
            step = (residual * blurred).sum() / blurred.square().sum()
            kernel, residual = kernel + step * direction, residual - step * blurred
        return kernel, float(residual.square().sum())


def blur_width(measured: Tensor, clean: Tensor) -> int:
    """The smallest odd side that explains a (C, H, W) pair as well as any up to a third of its side."""
    sizes = [size for size in _SIZES if size == 1 or 3 * size <= min(clean.shape[-2:])]
    regression, kernel, residuals = Regression(measured, clean, sizes[-1]), None, []
    for size in sizes:
        kernel, residual = regression.solve(size, kernel)
        residuals.append(residual)
    # Mallows's criterion: an entry that only fits noise lowers the residual by one variance, and costs two.
    variance = residuals[-1] / max(1, float(regression.seen.sum()) - sizes[-1] ** 2)
    costs = [residual + 2 * variance * size**2 for size, residual in zip(sizes, residuals, strict=True)]
    # Noise-free pairs leave only what the iteration has not yet removed.
    enough = (1 + _WORTH_A_WIDER_KERNEL) * min(costs) + 1e-6 * float(regression.target.square().sum())
    return next(size for size, cost in zip(sizes, costs, strict=True) if cost <= enough)


def kernel_size(measured: Tensor, clean: Tensor) -> int:
    """:func:`blur_width`, with some room to spare."""
    return min(blur_width(measured, clean) + 2 * _SPARE, (min(clean.shape[-2:]) - 1) | 1)
