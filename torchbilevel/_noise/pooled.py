"""The noise of a dataset whose images may differ in size, and in their noise."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbilevel._noise.estimate import estimate_noise, planes_of
from torchbilevel._noise.model import Noise

# Images that are pooled, and those of them that are also estimated alone.
_POOLED, _COMPARED = 16, 4
# In fewer pixels than this, an estimate is too rough to show that one image is noisier than another.
_LEAST_PIXELS = 64**2
# The ratio of standard deviations that the scatter of the estimates does not explain.
_DIFFERENT = 1.3


def pooled_noise(image: Callable[[int], Tensor], count: int) -> Noise | None:
    """One model for ``image(0)`` to ``image(count - 1)``, or ``None`` if each needs its own."""
    images = [planes_of(image(i)) for i in _spread(count, _POOLED)]
    if len({x.shape[1] for x in images}) > 1:
        return None
    height, width = (min(x.shape[axis] for x in images) for axis in (2, 3))
    centres = [
        x.narrow(2, (x.shape[2] - height) // 2, height).narrow(3, (x.shape[3] - width) // 2, width)
        for x in images
    ]
    pooled = estimate_noise(torch.cat(centres))
    for x in (images[i] for i in _spread(len(images), _COMPARED)):
        if count > 1 and x[:, 0].numel() >= _LEAST_PIXELS and (own := estimate_noise(x)).measurable:
            ratio = float(own.std(x).mean() / pooled.std(x).mean())
            if not pooled.measurable or not 1 / _DIFFERENT < ratio < _DIFFERENT:
                return None
    return pooled


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
