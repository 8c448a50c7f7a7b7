"""What a blurred measurement shows of its camera: the gain, the dark level and the background."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import added
from torchbilevel._noise.model import Noise
from torchbilevel._noise.variance import VarianceCurve
from torchbilevel._noise.variance_fit import RESOLVED, fit_line

# By the number of axes: the window whose mean shows the background. Its noise is an eighth of a pixel's.
_WINDOWS = {2: (8, 8), 3: (4, 4, 4)}
# The least of many such means lies this many of their standard deviations below the rest of a level background.
_SCATTER = 4.0
# A squared difference past this many variances is a hot pixel's, or an edge's.
_OUTLIER = 20.0
# A slope counts if it is this many times its standard error, as if neighbouring differences were independent.
_SIGNIFICANT = 10.0


def darkest(measured: Tensor) -> Tensor:
    """Each channel's level in its darkest windows. Odd columns measure what even ones choose, to avoid a bias."""
    half = measured.shape[-1] // 2
    if not half:
        return measured.transpose(0, 1).flatten(1).amin(1)
    pool: Any = functional.avg_pool2d if measured.ndim == 4 else functional.avg_pool3d
    window = tuple(map(min, _WINDOWS[measured.ndim - 2], (*measured.shape[2:-1], half)))
    columns = (measured[..., first : 2 * half : 2] for first in (0, 1))
    even, odd = (pool(x, window).transpose(0, 1).flatten(1) for x in columns)
    darker = even.argsort(1)[:, : max(1, even.shape[1] // 4)]
    std = (even - odd).gather(1, darker).square().mean(1, keepdim=True).div(2).sqrt()
    chosen = even <= even.amin(1, keepdim=True) + _SCATTER * std
    return odd.where(chosen, torch.nan).nanmedian(1).values


def with_photon_line(noise: Noise, blurred: Tensor) -> Noise:
    """``noise``, with each channel's variance measured again, as a line in the signal.

    Flat patches all lie in the background if the specimen is spots or fibres, and so do not show the gain. But a blur
    leaves nothing except noise in the highest frequency along all axes at once, so here every pixel serves.
    """
    # Pixels that caught no photon pile up at the least value, which is no clipping.
    noise = replace(noise, curves=tuple(replace(curve, lowest=None) for curve in noise.curves))
    fine, signal, near_clipped = blurred, blurred, local_mean(noise.clipped(blurred).to(blurred.dtype))
    for axis in spatial_axes(blurred):
        if blurred.shape[axis] > 2:
            edges, (left, middle, right) = (0, 0) * (-axis - 1) + (1, 1), _neighbours(fine, axis)
            # An edge has no second difference, and gets a zero, as constant areas do. Neither is used.
            fine = functional.pad((2 * middle - left - right) / 6**0.5, edges)
            left, middle, right = _neighbours(signal, axis)
            signal = functional.pad((4 * middle + left + right) / 6, edges)
    usable = (near_clipped == 0) & (fine != 0)
    readings = torch.stack([local_mean(blurred), signal, fine.square()])
    curves = tuple(
        _photon_curve(curve, *readings[:, :, c][:, usable[:, c]].double())
        for c, curve in enumerate(noise.curves)
    )
    return replace(noise, curves=curves, measurable=noise.measurable or all(curve.gain for curve in curves))


def local_mean(x: Tensor) -> Tensor:
    """Of three pixels along each axis."""
    total = functional.pad(x, (1, 1) * (x.ndim - 2), mode="replicate")
    for axis in spatial_axes(x):
        total = added(_neighbours(total, axis)) / 3
    return total


def _neighbours(x: Tensor, axis: int) -> list[Tensor]:
    return [x.narrow(axis, first, x.shape[axis] - 2) for first in range(3)]


def _photon_curve(curve: VarianceCurve, mean: Tensor, signal: Tensor, energy: Tensor) -> VarianceCurve:
    if len(mean) < 2 or not mean.var() > 0:
        return curve
    least = RESOLVED * float(energy.mean())
    centre, level, slope, evidence = fit_line(mean, signal, energy, least, _OUTLIER)
    if not evidence > _SIGNIFICANT:
        return replace(curve, levels=(float(mean.min()),), variances=(level,), gain=0.0)
    levels = min(centre - (level - least) / slope, centre), float(mean.max())
    return replace(
        curve, levels=levels, variances=tuple(level + slope * (x - centre) for x in levels), gain=slope
    )
