"""Filters on every 2×2 block that come with all their turns and reflections, and the curvature that they cause.

An image and its three reflections tile a torus, on which such a bank responds alike to all four. So a bound on the
torus holds for any image, edges included.
"""

import math
from typing import Any

import torch
from torch import Tensor

# Frequencies sampled in [0, π] for each degree of the spectrum, which is a trigonometric polynomial in 2ω.
_SAMPLES_PER_DEGREE = 16
# Between its samples such a polynomial rises by at most the secant of π/16 along each axis.
_BETWEEN_SAMPLES = 1 / math.cos(math.pi / _SAMPLES_PER_DEGREE) ** 2
#: A couple is a filter and its half turn. It comes as it is, mirrored, transposed, and both.
POSES = 4


def couples(taps: Tensor) -> Tensor:
    """``(2, POSES · n, C, size, size)``, with zero mean, from ``n`` filters."""
    taps = taps - taps.mean((-2, -1), keepdim=True)
    both = torch.cat([taps, taps.flip(-1)])
    posed = torch.cat([both, both.mT])
    return torch.stack([posed, posed.flip(-2, -1)])


def shared_between_poses(weights: Tensor) -> Tensor:
    """``(POSES · n, POSES · n)`` from ``(n, POSES, n)``: each entry depends on two couples' relative pose alone."""
    pose = torch.arange(POSES, device=weights.device)
    return weights[:, pose[:, None] ^ pose].transpose(0, 1).flatten(2).flatten(0, 1)


def largest_curvature(filters: Tensor, weights: Tensor) -> Tensor:
    """An upper bound on the curvature of ``½ Σⱼ weightsⱼ |filtersⱼ ⋆ u|²``, for :func:`couples` on 2×2 blocks.

    The blocks couple each frequency to three others. This is Gershgorin's bound over those and over the channels.
    """
    channels, size = filters.shape[2:4]
    rows = filters.flatten(2)
    gram = (rows * weights[:, None]).flatten(0, 1).T @ rows.flatten(0, 1)
    by_axis = gram.view(2 * (channels, size, size)).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
    like: dict[str, Any] = {"dtype": filters.dtype, "device": filters.device}
    offset = torch.arange(size, **like) - (size - 1) / 2
    frequency = torch.linspace(0, math.pi, _SAMPLES_PER_DEGREE * (size // 2 - 1) + 1, **like).view(-1, 1, 1)
    phase = frequency * (offset[:, None] - offset)
    # The bank is its own mirror image, so the sines cancel.
    waves = torch.cat([phase, phase - math.pi * offset]).cos().flatten(1)
    spectrum = (waves @ by_axis @ waves.T).abs().unflatten(3, (2, -1)).unflatten(2, (2, -1))
    return spectrum.sum((1, 2, 4)).amax() * (_BETWEEN_SAMPLES / 4)
