"""The shapes of images and volumes, and checks on the tensors that users pass as such."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import InputError

# Noise takes an image a little outside [0, 1]. One that is past this value is on another scale.
UNIT_SCALE_LIMIT = 2.0
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_MOST_CHANNELS = 4


def spatial_axes(x: Tensor) -> tuple[int, ...]:
    """The last three axes of a batch of volumes, and the last two of anything with fewer than five."""
    return tuple(range(2 - max(x.ndim, 4), 0))


def spatial_size(x: Tensor) -> tuple[int, ...]:
    return tuple(x.shape[spatial_axes(x)[0] :])


def channel_axis(x: Tensor) -> int:
    return spatial_axes(x)[0] - 1


def with_axes(x: Tensor, count: int) -> Tensor:
    """``x`` with ``count`` axes, as far as adding or dropping leading ones of length 1 can make it so."""
    while x.ndim > count and len(x) == 1:
        x = x[0]
    return x[(None,) * (count - x.ndim)] if x.ndim < count else x


def as_tensor(x: Any, name: str) -> Tensor:
    if isinstance(x, np.ndarray):
        return torch.from_numpy(x.astype(x.dtype.newbyteorder("="), order="C"))
    if not isinstance(x, Tensor):
        raise InputError(f"{name} must be a tensor; got {type(x).__name__}")
    return x


def as_batch(image: Any, name: str, *, finite: bool = True) -> Tensor:
    """``image`` as a ``(B, C, H, W)`` or ``(B, C, D, H, W)`` tensor of floats, by default ``finite`` ones."""
    image = as_tensor(image, name)
    if image.dtype not in _DTYPES:
        advice = "use .float()" if image.is_floating_point() else "convert it, as in image.float() / 255"
        raise InputError(f"{name} has dtype {image.dtype}, not float32 or float64; {advice}")
    shape, channels = tuple(image.shape), channel_axis(image)
    if not 2 <= image.ndim <= 5 or image.numel() == 0:
        raise InputError(
            f"{name} must be (H, W), (C, H, W), (B, C, H, W) or (B, C, D, H, W), and not empty; got {shape}"
        )
    if image.ndim > 2 and shape[-1] <= _MOST_CHANNELS < shape[channels]:
        raise InputError(f"{name} of shape {shape} looks channels-last; use .movedim(-1, {channels})")
    if finite:
        check_finite(image, name)
    return with_axes(image, max(image.ndim, 4))


def check_finite(image: Tensor, name: str) -> None:
    # A finite sum settles it in one pass.
    if not (image.is_meta or image.detach().sum().isfinite() or image.isfinite().all()):
        raise InputError(f"{name} holds {int((~image.isfinite()).sum())} NaN or Inf pixels")


def like_input(batch: Tensor, ndim: int) -> Tensor:
    """Drop the leading dimensions that :func:`as_batch` added to a tensor of ``ndim`` dimensions."""
    for _ in range(4 - ndim):
        batch = batch.squeeze(0)
    return batch


def check_broadcasts(tensor: Tensor, image: Tensor, name: str) -> None:
    sizes = zip(reversed(tensor.shape), reversed(image.shape), strict=False)
    if tensor.ndim > image.ndim or any(n not in (1, m) for n, m in sizes):
        raise InputError(f"{name} of shape {tuple(tensor.shape)} does not fit images of {tuple(image.shape)}")
