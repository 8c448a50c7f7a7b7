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


def with_transposes(taps: Tensor) -> Tensor:
    """``(2n, size, size)``, with zero mean and a norm of 1, from ``n`` filters."""
    taps = taps - taps.mean((-2, -1), keepdim=True)
    taps = taps * (taps.square().sum((-2, -1), keepdim=True) + 1e-12).rsqrt()
    return torch.cat([taps, taps.mT])


def symmetric_parts(filters: Tensor) -> Tensor:
    """``(2, 2n, size, size/2)``, for :func:`respond`. The first ``n`` are even under a half turn, and the rest odd.

    The sum of the two parts is the filter's, and their difference its mirror image's.
    """
    turned = torch.cat([filters + filters.flip(-2, -1), filters - filters.flip(-2, -1)]) / 4
    return torch.stack([turned + turned.flip(-1), turned - turned.flip(-1)])[..., : filters.shape[-1] // 2]


def couplings(rows: Tensor) -> Tensor:
    """Symmetric matrices ``(..., 4n, 4n)`` that no turn or reflection changes, from their first ``n`` rows.

    They act on n couples, their transposes, and the mirror images of both.
    """
    blocks = rows.chunk(4, -1)
    whole = torch.cat([torch.cat([blocks[i ^ j] for j in range(4)], -1) for i in range(4)], -2)
    return (whole + whole.mT) / 2


def largest_curvature(filters: Tensor, weights: Tensor) -> Tensor:
    """An upper bound on the curvature of ``½ Σⱼ weightsⱼ |filtersⱼ ⋆ u|²``, with each filter in its four reflections.

    ``weights`` has a row for each channel. The 2×2 blocks couple each frequency to three others, and this is
    Gershgorin's bound over those.
    """
    size, rows = filters.shape[-1], filters.flatten(1)
    gram = (rows.T * weights[:, None]) @ rows
    by_axis = gram.view(-1, size, size, size, size).transpose(2, 3).flatten(3).flatten(1, 2)
    like: dict[str, Any] = {"dtype": filters.dtype, "device": filters.device}
    offset = torch.arange(size, **like) - (size - 1) / 2
    frequency = torch.linspace(0, math.pi, _SAMPLES_PER_DEGREE * (size // 2 - 1) + 1, **like).view(-1, 1, 1)
    phase = frequency * (offset[:, None] - offset)
    # The reflections cancel the sines, and make up for the three pixels in four that have no filter.
    waves = torch.cat([phase, phase - math.pi * offset]).cos().flatten(1)
    spectrum = (waves @ by_axis @ waves.T).abs().unflatten(2, (2, -1)).unflatten(1, (2, -1))
    return spectrum.sum((1, 3)).amax() * _BETWEEN_SAMPLES
