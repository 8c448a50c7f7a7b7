"""From a point-spread function as it was saved to a kernel: no background, centred, compact, and of sum 1."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbilevel._cli.console import dimensions
from torchbilevel._core.errors import InputError
from torchbilevel._io.files import open_stack
from torchbilevel._io.formats import table
from torchbilevel._io.image_files import samples_of

# In a smaller array, the border is a part of the kernel and says nothing of a background.
_LEAST_SIDE_WITH_BACKGROUND = 7
# A background is level. A PSF's own tail, even one that falls as slowly as 1/r, rises more than this from the border
# to an eighth of the way in.
_LEVEL_RISE = 0.25
# Of a background's standard deviations: what is left of its noise would add up to a haze.
_NOISE_FLOOR = 3
# A lens's PSF correlates with its mirror image at least this well, and a shaken camera's does not.
_SYMMETRIC = 0.9
# The share of the light that may be cut off to make a kernel smaller, and with it every tile's margin.
_NEGLIGIBLE = 1e-3


class PSF(NamedTuple):
    kernel: Tensor
    changes: list[str]

    def __str__(self) -> str:
        return f"PSF of {dimensions(self.kernel.shape)}: {'; '.join(self.changes) or 'used as it is'}."


def read_array(path: Path) -> np.ndarray:
    """The numbers in a table, an image or a stack, as (H, W) or (D, H, W). Channels are averaged."""
    if path.suffix.lower() in table.EXTENSIONS:
        return table.read(path)
    stack = open_stack(path)
    if stack.format == "NPY" and len(stack.layout.sizes) == 3 and stack.layout.sizes[2] != 3:
        stack = open_stack(path, "ZYX")
    samples = samples_of(path, stack).astype(np.float64)
    if stack.own_scale:
        samples = (samples - stack.scale.black) / stack.scale.span
    times, channels, depth, height, width = samples.shape
    if times > 1 and depth > 1:
        raise InputError(f"{path} holds {times} volumes, and a PSF is one")
    # Programs that know nothing of depth label a stack's pages as time points, or as channels.
    planes = samples if channels > 3 and times * depth == 1 else samples.mean(1)
    planes = planes.reshape(-1, height, width)
    return planes[0] if len(planes) == 1 else planes


def read_psf(path: Path, image: Sequence[int]) -> PSF:
    """`image` is the (D, H, W) of the smallest image that it will serve."""
    values, changes = read_array(path), []
    if values.ndim == 3 and image[0] == 1:
        depth = int(np.unravel_index(values.argmax(), values.shape)[0])
        changes.append(f"took plane {depth + 1} of {len(values)}, the brightest, since the images are flat")
        values = values[depth]
    if not values.max() > 0:
        raise InputError(f"{path}: a PSF needs positive values")
    values = _cut(
        _centred(_without_background(_unwrapped(values, changes), changes), changes), image, changes
    )
    if not values.sum() > 0:
        raise InputError(f"{path}: a PSF's values must have a positive sum")
    if abs(values.sum() - 1) > 2 * _NEGLIGIBLE:
        changes.append(f"divided by its sum, {values.sum():.4g}")
    return PSF(torch.from_numpy(values / values.sum()).float(), changes)


def _unwrapped(values: np.ndarray, changes: list[str]) -> np.ndarray:
    """Fourier transforms want a PSF's centre in the corner, with its other halves at the far sides."""
    if min(values.shape) >= _LEAST_SIDE_WITH_BACKGROUND and values.argmax() == 0:
        above = values - np.median(values)
        if all(above.take(-1, axis).max() > above.take(1, axis).max() / 2 > 0 for axis in range(values.ndim)):
            changes.append("moved its centre from the corner to the middle")
            return np.fft.fftshift(values)
    return values


def _frame(values: np.ndarray, inset: int) -> np.ndarray:
    """The lateral faces only: along the axis, a microscope's light never fades."""
    inner = values[..., inset : values.shape[-2] - inset, inset : values.shape[-1] - inset]
    return np.concatenate([inner[..., [0, -1], :].ravel(), inner[..., 1:-1, [0, -1]].ravel()])


def _without_background(values: np.ndarray, changes: list[str]) -> np.ndarray:
    side = min(values.shape[-2:])
    if side < _LEAST_SIDE_WITH_BACKGROUND:
        return values
    border = _frame(values, 0)
    level, inside = np.median(border), np.median(_frame(values, max(1, side // 8)))
    noise = 1.4826 * np.median(np.abs(border - level))
    flat = abs(inside - level) <= _LEVEL_RISE * abs(level) + _NOISE_FLOOR * noise / np.sqrt(border.size)
    matters = (abs(level) + noise) * values.size > _NEGLIGIBLE * np.abs(values).sum()
    if not (
        flat and matters and values.max() - level > 2 * _NOISE_FLOOR * noise and values.max() > 1.1 * level
    ):
        return values
    from scipy import ndimage

    # Judged by its neighbourhood, so that a faint tail stays and a lone noisy pixel goes.
    values = values - level
    lit = ndimage.uniform_filter(values, 3) > _NOISE_FLOOR * noise / 3 ** (values.ndim / 2)
    regions, _ = ndimage.label(lit, np.ones((3,) * values.ndim))
    lit = np.isin(regions, regions[lit & (values > 2 * _NOISE_FLOOR * noise)])
    changes.append(
        f"subtracted a background of {level:.4g}" + (f" and its noise of {noise:.2g}" if noise else "")
    )
    return np.where(lit, values.clip(min=0), 0)


def _window(values: np.ndarray, centre: Sequence[int], sides: Sequence[int]) -> np.ndarray:
    """With zeros beyond the array, and `centre` at index `side // 2`."""
    padded = np.pad(values, [(side, side) for side in sides])
    starts = (middle + side - side // 2 for middle, side in zip(centre, sides, strict=True))
    return padded[tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))]


def _centred(values: np.ndarray, changes: list[str]) -> np.ndarray:
    """A lens's PSF is centred on its core. A path of motion has no such point, and moves only if it is far out."""
    from scipy import ndimage

    light = values.clip(min=0)
    middle, shape = np.array(values.shape) // 2, np.array(values.shape)
    core = np.array(ndimage.center_of_mass((light - light.max() / 2).clip(min=0)))
    mirrored = ndimage.shift(np.flip(light), 2 * core - (shape - 1), order=1)
    if (mirrored * light).sum() >= _SYMMETRIC * np.linalg.norm(mirrored) * np.linalg.norm(light):
        # A core between two samples counts as centred on either, give or take a little noise.
        centre = np.where(np.abs(core - middle) < 0.6, middle, np.floor(core + 0.6))
    else:
        centroid = np.array(ndimage.center_of_mass(light))
        offsets = np.moveaxis(np.indices(values.shape), 0, -1) - centroid
        radius = np.sqrt((light * (offsets**2).sum(-1)).sum() / light.sum())
        centre = middle if np.linalg.norm(centroid - middle) <= radius else np.rint(centroid)
    if (centre == middle).all():
        return values
    centre = centre.astype(int)
    changes.append(f"moved by {tuple((middle - centre).tolist())} to centre it")
    return _window(values, centre.tolist(), (2 * np.maximum(centre, shape - 1 - centre) + 1).tolist())


def _cut(values: np.ndarray, image: Sequence[int], changes: list[str]) -> np.ndarray:
    light, sides = np.abs(values) / np.abs(values).sum(), []
    for axis, (side, room) in enumerate(zip(values.shape, image[-values.ndim :], strict=True)):
        profile = np.moveaxis(light, axis, 0).reshape(side, -1).sum(1)
        within = np.bincount(np.abs(np.arange(side) - side // 2), profile).cumsum()
        needed = min(side, 2 * int(np.searchsorted(within, 1 - _NEGLIGIBLE / values.ndim)) + 1)
        sides.append(min(needed, room))
    if tuple(sides) == values.shape:
        return values
    kept = _window(values, [side // 2 for side in values.shape], sides)
    changes.append(
        f"cut to the middle, which holds {np.abs(kept).sum() / np.abs(values).sum():.1%} of its light"
    )
    return kept
