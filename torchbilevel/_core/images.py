"""Checks on the tensors that users pass as images."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import InputError

# Noise takes an image a little outside [0, 1]. One that is past this value is on another scale.
UNIT_SCALE_LIMIT = 2.0
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_MOST_CHANNELS = 4


def as_batch(image: Any, name: str) -> Tensor:
    """``image`` as a ``(B, C, H, W)`` tensor of finite floats."""
    if isinstance(image, np.ndarray):
        image = torch.from_numpy(image.copy())
    if not isinstance(image, Tensor):
        raise InputError(f"{name} must be a tensor; got {type(image).__name__}")
    if image.dtype not in _DTYPES:
        advice = "use .float()" if image.is_floating_point() else "convert it, as in image.float() / 255"
        raise InputError(f"{name} has dtype {image.dtype}, not float32 or float64; {advice}")
    shape = tuple(image.shape)
    if not 2 <= image.ndim <= 4 or image.numel() == 0:
        raise InputError(f"{name} must be (H, W), (C, H, W) or (B, C, H, W), and not empty; got {shape}")
    if image.ndim > 2 and shape[-1] <= _MOST_CHANNELS < shape[-3]:
        raise InputError(f"{name} of shape {shape} looks channels-last; use .movedim(-1, -3)")
    if not image.is_meta and not image.isfinite().all():
        raise InputError(f"{name} holds {int((~image.isfinite()).sum())} NaN or Inf pixels")
    return image[(None,) * (4 - image.ndim)]


def like_input(batch: Tensor, ndim: int) -> Tensor:
    """Drop the leading dimensions that :func:`as_batch` added to a tensor of ``ndim`` dimensions."""
    for _ in range(4 - ndim):
        batch = batch.squeeze(0)
    return batch


def check_broadcasts(tensor: Tensor, image: Tensor, name: str) -> None:
    sizes = zip(reversed(tensor.shape), reversed(image.shape), strict=False)
    if tensor.ndim > image.ndim or any(n not in (1, m) for n, m in sizes):
        raise InputError(f"{name} of shape {tuple(tensor.shape)} does not fit images of {tuple(image.shape)}")
