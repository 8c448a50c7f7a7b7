"""Bring the images of a collection to one number of channels."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError

# ITU-R BT.601, as in Pillow's mode "L". torchvision's first weight is 0.2989, with which white turns 0.9999.
_LUMA = (0.299, 0.587, 0.114)


def common_channels(channels: Mapping[Path, int], grey: bool) -> int:
    counts = set(channels.values())
    if (others := counts - {1, 3}) and (grey or len(counts) > 1):
        path = next(path for path, count in channels.items() if count == min(others))
        reason = "cannot be made grey" if grey else "other images have another number"
        raise InputError(f"{path} has {channels[path]} channels, and {reason}")
    return 1 if grey else max(counts)


def with_channels(image: Tensor, channels: int) -> Tensor:
    """Colour turned grey, or grey repeated, along the first axis."""
    if len(image) > channels:
        return torch.tensordot(image.new_tensor([_LUMA]), image, dims=1)
    return image.expand(channels, *image.shape[1:]).contiguous()
