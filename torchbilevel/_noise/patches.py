"""An image as cosine transforms of small patches, in which noise can be told from texture.

Coefficients whose frequencies ``i + j`` differ in parity are independent in stationary noise. So one half can say
which patches are flat, and the other half can measure their noise, without the bias of having picked low values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchbilevel._noise.variance import VarianceCurve

SIDE = 8
_STRIDE = 4
# Each pixel lies in four patches, and each patch is judged twice, once by each half.
REDUNDANCY = 2 * (SIDE // _STRIDE) ** 2
# Larger data is sampled in blocks. This many pixels put the scatter of a variance near one per cent.
_MOST_PIXELS = 2**18
_BLOCK = 64

FREQUENCY = (torch.arange(SIDE)[:, None] + torch.arange(SIDE)).flatten()
# Images have the least energy in the highest frequencies, and texture shows first in the middle ones.
HIGH = FREQUENCY >= 11
SHOULDER = (FREQUENCY == 9) | (FREQUENCY == 10)
MIDDLE = (FREQUENCY >= 3) & (FREQUENCY <= 6)
LOW = (FREQUENCY == 2) | (FREQUENCY == 3)


def cosine_basis() -> Tensor:
    """One orthonormal row for each frequency: the DCT-II, but starting with 1, x and x².

    Plain cosines would spread a slope over all odd frequencies, where it would pass for faint noise.
    """
    k = torch.arange(SIDE, dtype=torch.float64)
    rows = (math.pi / SIDE * k[:, None] * (k + 0.5)).cos()
    rows[:3] = (k - k.mean()) ** k[:3, None]
    q, r = torch.linalg.qr(rows.T)
    return (q * r.diagonal().sign()).T


@dataclass(frozen=True)
class Patches:
    """Every patch twice: ``judging`` marks the even coefficients of one copy, and the odd ones of the other."""

    coefficients: Tensor  # (C, N, SIDE²)
    judging: Tensor  # (N, SIDE²)
    # (C, N): false beside constant areas, such as padding, a mask or saturation, which say nothing of the noise
    usable: Tensor

    @property
    def means(self) -> Tensor:
        return self.coefficients[..., 0] / SIDE

    def variances(self, curves: Sequence[VarianceCurve]) -> Tensor:
        return torch.stack([curve(mean) for curve, mean in zip(curves, self.means, strict=True)])

    def normalised(self, curves: Sequence[VarianceCurve]) -> Tensor:
        """The coefficients over the noise's standard deviation."""
        return self.coefficients / self.variances(curves).sqrt()[..., None]


def band_mean(energy: Tensor, band: Tensor) -> Tensor:
    """The mean of each patch's ``energy`` over the coefficients that ``band`` marks."""
    total = energy @ band.to(energy) if band.ndim == 1 else (energy * band).sum(-1)
    return total / band.sum(-1)


def patches_of(planes: Tensor) -> Patches:
    """``planes`` is ``(N, C, H, W)``."""
    planes = _sample(planes).to("cpu", torch.float64).movedim(1, 0)
    pixels = planes.unfold(2, SIDE, _STRIDE).unfold(3, SIDE, _STRIDE)
    constant = pixels.amax((-2, -1)) == pixels.amin((-2, -1))
    reach = SIDE // _STRIDE
    usable = functional.max_pool2d(constant.double(), 2 * reach + 1, 1, reach).flatten(1) == 0
    basis = cosine_basis()
    coefficients = pixels.reshape(len(planes), -1, SIDE**2) @ torch.kron(basis, basis).T
    parity = torch.arange(2).repeat_interleave(usable.shape[1])
    return Patches(coefficients.repeat(1, 2, 1), parity[:, None] == FREQUENCY % 2, usable.repeat(1, 2))


def _sample(planes: Tensor) -> Tensor:
    if planes[:, 0].numel() <= _MOST_PIXELS:
        return planes
    height, width = (min(_BLOCK, side) for side in planes.shape[-2:])
    blocks = planes.unfold(2, height, height).unfold(3, width, width).movedim(1, 3)
    order = torch.randperm(math.prod(blocks.shape[:3]), generator=torch.Generator().manual_seed(0))
    # NumPy's, because torch.unravel_index imports SymPy, which takes seconds.
    chosen = np.unravel_index(order[: _MOST_PIXELS // (height * width)].numpy(), blocks.shape[:3])
    return blocks[tuple(map(torch.from_numpy, chosen))]
