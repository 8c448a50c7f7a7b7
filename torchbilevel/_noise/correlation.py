"""How noise of unit variance is correlated between neighbouring pixels and between channels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Cosines along each axis in the logarithm of a spectrum. An 8 × 8 patch cannot tell more of them apart.
ORDER = 3
# Frequencies along each axis over which a spectrum is averaged; far more than its cosines need.
GRID = 32
# Waves of a lower angular frequency are longer than a denoiser reaches.
_LOWEST_OCTAVE = 0.15
# At a distance of two pixels, a camera's colour noise correlates by 0.6 to 0.85, and noise blurred by a pixel by 0.37.
_BLOTCHY = 0.5


def cosines(rows: Tensor, columns: Tensor) -> Tensor:
    """``cos(i·row) cos(j·column)`` at every pair of angular frequencies: ``(rows, columns, ORDER²)``."""
    orders = torch.arange(ORDER).to(rows)
    down, across = (rows[:, None] * orders).cos(), (columns[:, None] * orders).cos()
    return torch.einsum("yi,xj->yxij", down, across).flatten(2)


def grid() -> Tensor:
    """Angular frequencies that cover 0 to π evenly."""
    return (torch.arange(GRID, dtype=torch.float64) + 0.5) * math.pi / GRID


@dataclass(frozen=True)
class Correlation:
    """Independent stationary components, which ``mixing`` (channels × components) turns into channels.

    The logarithm of each component's power spectrum is a sum of :func:`cosines`, with a row of ``cepstra`` as
    coefficients. Such a spectrum is smooth and positive whatever they are. The planes of a volume are independent.
    """

    mixing: tuple[tuple[float, ...], ...]
    cepstra: tuple[tuple[float, ...], ...]

    @property
    def mixes(self) -> bool:
        """Whether any component is in more than one channel."""
        return any(x for c, row in enumerate(self.mixing) for k, x in enumerate(row) if k != c)

    @property
    def is_blotchy(self) -> bool:
        """Whether the weakest colour difference has been smoothed over several pixels, as a camera does it."""
        w = grid()
        spectrum, lagged = self.spectra(w, w)[0], (2 * w).cos()
        return self.mixes and bool(
            (spectrum * (lagged[:, None] + lagged)).sum() / 2 > _BLOTCHY * spectrum.sum()
        )

    def spectra(self, rows: Tensor, columns: Tensor) -> Tensor:
        """``(components, rows, columns)``"""
        return (cosines(rows, columns) @ rows.new_tensor(self.cepstra).T).exp().movedim(-1, 0)

    def covariance(self, down: int = 0, across: int = 0) -> Tensor:
        """Between the channels of two pixels that lie so far apart."""
        w = grid()
        lagged = self.spectra(w, w) * (down * w).cos()[:, None] * (across * w).cos()
        mixing = w.new_tensor(self.mixing)
        return mixing * lagged.mean((1, 2)) @ mixing.T

    def separating(self) -> Tensor:
        """The matrix that turns the channels into independent components, each as loud as unit white noise.

        Loudness is the mean power over the octaves, since an image has about as much detail in each.
        """
        w = grid()
        square = w[:, None] ** 2 + w**2
        weights = (square > _LOWEST_OCTAVE**2) / square
        loudness = (self.spectra(w, w) * weights).sum((1, 2)) / weights.sum()
        return w.new_tensor(self.mixing).inverse() / loudness.sqrt()[:, None]

    def correlate(self, white: Tensor) -> Tensor:
        """Give white noise, ``(B, C, ..., H, W)``, this correlation."""
        height, width = white.shape[-2:]
        rows, columns = torch.fft.fftfreq(height).to(white), torch.fft.rfftfreq(width).to(white)
        gains = self.spectra(2 * math.pi * rows, 2 * math.pi * columns).sqrt()
        components = torch.fft.irfft2(torch.fft.rfft2(white.movedim(1, -3)) * gains, s=(height, width))
        return torch.einsum("ck,...kyx->...cyx", white.new_tensor(self.mixing), components).movedim(-3, 1)

    def __str__(self) -> str:
        across, down = (float(self.covariance(*lag).diagonal().mean()) for lag in ((0, 1), (1, 0)))
        parts = []
        if any(any(row[1:]) for row in self.cepstra):
            parts.append(f"{across:.2f} with the next pixel across, {down:.2f} with the next down")
        between = self.covariance().triu(1).flatten()
        if between.any():
            parts.append(f"up to {float(between[between.abs().argmax()]):.2f} between channels")
        return "correlation " + ", ".join(parts)
