"""How the variance of one channel's noise depends on the signal, and the transform that makes it constant."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

# Anscombe's 3/8 of a photon keeps the transform's slope finite in the dark.
_ANSCOMBE = 3 / 8
# Anscombe's transform of a Poisson count of mean λ has the variance 1 - exp(-1.28 λ), to within 0.01.
_VARIANCE_RISE = 1.28
# The unbiased inverse is a fixed point, and each iteration cuts the error to a third or less.
_INVERSE_ITERATIONS = 5


@dataclass(frozen=True)
class VarianceCurve:
    """The variance at increasing ``levels`` of the signal, and straight lines between them.

    Below the first level the variance is constant. Above the last it goes on rising, if it was.
    ``gain`` is the size of one photon, or 0. The detector clips at ``lowest`` and ``highest``, if they are set.
    """

    levels: tuple[float, ...]
    variances: tuple[float, ...]
    gain: float = 0.0
    lowest: float | None = None
    highest: float | None = None

    def __call__(self, signal: Tensor) -> Tensor:
        variance = torch.full_like(signal, self.variances[0])
        for start, length, _, slope in self._segments():
            variance = variance + slope * (signal - start).clamp(0, length)
        return variance.clamp(min=min(self.variances))

    def scaled(self, factor: float) -> "VarianceCurve":
        return replace(self, variances=tuple(factor * v for v in self.variances), gain=factor * self.gain)

    def clipped(self, image: Tensor) -> Tensor:
        low = -math.inf if self.lowest is None else self.lowest
        high = math.inf if self.highest is None else self.highest
        return (image <= low) | (image >= high)

    def stabilise(self, image: Tensor) -> Tensor:
        """``∫ dx / √(variance(x) + ⅜ gain²)``, which for a line is the generalised Anscombe transform."""
        result = (image - self.levels[0]).clamp(max=0) / self._padded_std(self.variances[0])
        for start, length, variance, slope in self._segments():
            std, rise = self._padded_std(variance), (image - start).clamp(0, length)
            result = result + 2 * rise / (std + (std**2 + slope * rise).sqrt())
        return result

    def invert(self, stabilised: Tensor) -> Tensor:
        """The algebraic inverse of :meth:`stabilise`."""
        result = self.levels[0] + stabilised.clamp(max=0) * self._padded_std(self.variances[0])
        reached = 0.0
        for _, length, variance, slope in self._segments():
            std, span = self._padded_std(variance), math.inf
            if length < math.inf:
                span = 2 * length / (std + self._padded_std(variance + slope * length))
            rise = (stabilised - reached).clamp(0, span)
            result, reached = result + std * rise + slope * rise**2 / 4, reached + span
        return result

    def signal(self, mean: Tensor) -> Tensor:
        """The signal whose stabilised measurements have this ``mean``.

        The inverse is a parabola, so the mean of the measurements exceeds it by gain/4 times the stabilised variance.
        """
        signal = inverse = self.invert(mean)
        for _ in range(_INVERSE_ITERATIONS if self.gain else 0):
            signal = inverse + self.gain / 4 * self.stabilised_variance(signal)
        return signal

    def stabilised_unit(self, signal: Tensor) -> Tensor:
        """What a difference of 1 in the stabilised image comes to at this ``signal``."""
        return (self(signal) + _ANSCOMBE * self.gain**2).sqrt()

    def stabilised_variance(self, signal: Tensor) -> Tensor:
        """1, except where there are so few photons that no transform can make it so."""
        if not self.gain:
            return torch.ones_like(signal)
        return -torch.expm1(-_VARIANCE_RISE * self(signal) / self.gain**2)

    def __str__(self) -> str:
        if len(set(self.variances)) == 1:
            text = f"standard deviation {math.sqrt(self.variances[0]):.3g}"
        elif len(self.levels) == 2 and self.gain:
            dark = self.levels[0] - self.variances[0] / self.gain
            text = f"variance {self.gain:.3g} × (signal {'-' if dark > 0 else '+'} {abs(dark):.4g})"
        else:
            # A bent line has a level at each end that only says how it goes on.
            inner = slice(1, -1) if len(self.levels) > 2 else slice(None)
            first, *_, last = self.levels[inner]
            least, most = (math.sqrt(extreme(self.variances[inner])) for extreme in (min, max))
            text = f"standard deviation {least:.3g} to {most:.3g} over signals from {first:.3g} to {last:.3g}"
        bounds = [f"{bound:.5g}" for bound in (self.lowest, self.highest) if bound is not None]
        return f"{text}, clipped at {' and '.join(bounds)}" if bounds else text

    def _padded_std(self, variance: float) -> float:
        return math.sqrt(variance + _ANSCOMBE * self.gain**2)

    def _segments(self) -> Iterator[tuple[float, float, float, float]]:
        """The start, length, first variance and slope of each straight piece."""
        slope = 0.0
        for k in range(len(self.levels) - 1):
            length = self.levels[k + 1] - self.levels[k]
            slope = (self.variances[k + 1] - self.variances[k]) / length
            yield self.levels[k], length, self.variances[k], slope
        yield self.levels[-1], math.inf, self.variances[-1], max(slope, 0.0)
