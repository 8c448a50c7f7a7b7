"""A sample of files to learn from, when there is no clean image."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchbilevel._cli.inputs import Input, Region
from torchbilevel._io.raster import Scale

# Enough to show the noise at every brightness, and little enough to hold several times over.
_VALUES = 2**22
# A frame with more values than that is sampled in pieces of this (D, H, W), from all over it.
_PIECES = {False: (1, 256, 256), True: (64, 160, 160)}


def _starts(length: int, side: int) -> list[int]:
    count = length // side
    return (
        [(length - side) // 2] if count == 1 else [i * (length - side) // (count - 1) for i in range(count)]
    )


def draw_sample(files: Sequence[Input], scales: Sequence[Scale], kernel: Sequence[int] = ()) -> list[Tensor]:
    """Equal pieces, (C, H, W) or (C, D, H, W), spread over the files. Each is larger than a `kernel` of that shape."""
    volumes, channels = files[0].is_volume, max(file.shape[1] for file in files)
    size = [min(file.shape[axis] for file in files) for axis in (2, 3, 4)]
    if channels * math.prod(size) > _VALUES:
        sides = zip(size, _PIECES[volumes], (0, 0, 0, *kernel)[-3:], strict=True)
        size = [min(length, max(side, 2 * width)) for length, side, width in sides]
    pieces = [
        (number, time, corner)
        for number, file in enumerate(files)
        for time in range(file.shape[0])
        for corner in product(*map(_starts, file.shape[2:], size))
    ]
    count = max(1, _VALUES // (channels * math.prod(size)))
    # At random, because an even stride could fall on one column of every frame.
    chosen = torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))[:count].sort().values
    regions: dict[int, list[Region]] = {}
    for number, time, corner in (pieces[i] for i in chosen):
        box: Any = (slice(start, start + side) for start, side in zip(corner, size, strict=True))
        regions.setdefault(number, []).append((time, *box))
    parts = [
        part for number, wanted in regions.items() for part in files[number].read(wanted, scales[number])
    ]
    return parts if volumes else [part[:, 0] for part in parts]
