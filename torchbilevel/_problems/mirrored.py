"""Filters that come in mirror pairs, applied to images that are mirrored at their edges.

Each filter is even or odd under a half turn, and the bank holds its left-right mirror image too. An image and its
three reflections tile a torus, on which such a bank responds alike to all four. So the bank's norm on any image,
edges included, is at most the peak of its spectrum. Without the symmetry it could be twice that.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

# Frequencies sampled in [0, π] for each degree of the spectrum, which is a trigonometric polynomial.
_SAMPLES_PER_DEGREE = 16
# Between its samples such a polynomial rises by at most the secant of π/32 along each axis (Ehlich and Zeller).
_BETWEEN_SAMPLES = 1 / math.cos(math.pi / (2 * _SAMPLES_PER_DEGREE)) ** 2


def _mirrored_indices(length: int, margin: int, device: torch.device) -> Tensor:
    position = torch.arange(length - margin, 2 * length + margin, device=device) - length
    position = position.remainder(2 * length)
    return torch.minimum(position, 2 * length - 1 - position)


def analyse(u: Tensor, kernels: Tensor) -> Tensor:
    """The response of each filter at each pixel."""
    for dim in (-2, -1):
        u = u.index_select(dim, _mirrored_indices(u.shape[dim], kernels.shape[-1] // 2, u.device))
    return functional.conv2d(u, kernels)


def synthesise(responses: Tensor, kernels: Tensor) -> Tensor:
    """The adjoint of :func:`analyse`."""
    u = functional.conv_transpose2d(responses, kernels)
    for dim in (-2, -1):
        shape = list(u.shape)
        shape[dim] = responses.shape[dim]
        u = u.new_zeros(shape).index_add(
            dim, _mirrored_indices(shape[dim], kernels.shape[-1] // 2, u.device), u
        )
    return u


def paired(taps: Tensor) -> Tensor:
    """Two zero-mean filters from each of ``taps``, which are made even and odd by turns."""
    parity = 1 - 2 * (torch.arange(len(taps), device=taps.device) % 2)
    half = taps + parity.view(-1, 1, 1, 1) * taps.flip(-2, -1)
    half = half - half.mean((-2, -1), keepdim=True)
    return torch.cat([half, half.flip(-1)])


def squared_norm(kernels: Tensor) -> Tensor:
    """An upper bound on the squared norm of :func:`analyse` with :func:`paired` kernels.

    It is within 1 % for one channel. Across channels it is Gershgorin's, which is as close if they hardly mix.
    """
    degree, by_channel = kernels.shape[-1] - 1, kernels.transpose(0, 1)
    correlation = functional.conv2d(by_channel, by_channel, padding=degree)
    like = {"dtype": kernels.dtype, "device": kernels.device}
    frequencies = torch.linspace(0, math.pi, _SAMPLES_PER_DEGREE * degree + 1, **like)
    waves = torch.outer(frequencies, torch.arange(-degree, degree + 1, **like)).cos()
    return _BETWEEN_SAMPLES * (waves @ correlation @ waves.T).abs().sum(1).amax()


def cosine_basis(count: int, like: Tensor) -> Tensor:
    """Orthonormal rows; for RGB, brightness and two colour differences."""
    index = torch.arange(count, dtype=like.dtype, device=like.device)
    return functional.normalize(torch.outer(index, (index + 0.5) * math.pi / count).cos(), dim=1)


def gabor_taps(count: int, channels: int, size: int) -> Tensor:
    """Windowed waves, even and odd by turns, whose frequencies fill a quadrant evenly from the lowest up."""
    number = torch.arange(count)
    channel, wave = number // 2 % channels, number // (2 * channels)
    spread = (wave + 0.5) / math.ceil(count / (2 * channels))
    radius = 1.1 * math.pi * spread**0.75
    angle = math.pi / 2 * ((wave * (math.sqrt(5) - 1) / 2 + 0.3) % 1)
    x = torch.arange(size) - size // 2
    across, down = ((radius * part).view(-1, 1, 1) for part in (angle.cos(), angle.sin()))
    phase = across * x + down * x[:, None] - math.pi / 2 * (number % 2).view(-1, 1, 1)
    taps = phase.cos() * (-(x**2 + x[:, None] ** 2) / (2 * min(size / 4, 1.5) ** 2)).exp()
    taps = (taps - taps.mean((1, 2), keepdim=True)).flatten(1)
    taps = size * functional.normalize(taps, dim=1).view(count, 1, size, size)
    return taps * functional.one_hot(channel, channels).view(count, channels, 1, 1)
