"""The noise model that ``estimate_noise`` returns."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError, check_number
from torchbilevel._noise.correlation import ORDER, Correlation
from torchbilevel._noise.variance import VarianceCurve

_FORMAT = "torchbilevel noise"
_VERSION = 1


@dataclass(frozen=True, repr=False)
class Noise:
    """Noise ``std(signal) · n``, where ``n`` has unit variance and may be correlated.

    There is one curve of the variance for each channel, or a single one for all. ``measurable`` is false if what was
    found cannot be told from the image's own grain and texture.
    """

    curves: tuple[VarianceCurve, ...]
    correlation: Correlation | None = None
    measurable: bool = True

    def std(self, image: Tensor) -> Tensor:
        """The standard deviation of the noise, before any clipping, at each pixel of ``image``."""
        return self._by_channel(VarianceCurve.__call__, image).sqrt()

    def draw(self, image: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Gaussian noise like that of ``image``."""
        white = torch.randn(image.shape, generator=generator, dtype=image.dtype)
        return self.shape_like(white.to(image.device), image)

    def shape_like(self, white: Tensor, image: Tensor) -> Tensor:
        """Give ``white``, of unit variance, the covariance of the noise in ``image``. Clipped pixels get none."""
        std = self.std(image).masked_fill(self.clipped(image), 0)
        if self.correlation is None:
            return std * white
        return std * self.correlation.correlate(white[(None,) * (4 - white.ndim)]).reshape(white.shape)

    def clipped(self, image: Tensor) -> Tensor:
        return self._by_channel(VarianceCurve.clipped, image)

    def stabilise(self, image: Tensor) -> Tensor:
        """Transform each pixel so that the noise has unit variance."""
        return self._by_channel(VarianceCurve.stabilise, image)

    def stabilised_std(self, signal: Tensor) -> Tensor:
        """What :meth:`stabilise` makes of the standard deviation: 1, but less below about two photons."""
        return self._by_channel(VarianceCurve.stabilised_variance, signal).sqrt()

    def stabilised_unit(self, signal: Tensor) -> Tensor:
        """What a difference of 1 in the stabilised image comes to in the image's own units."""
        return self._by_channel(VarianceCurve.stabilised_unit, signal)

    def unstabilise(self, restored: Tensor) -> Tensor:
        """Take a stabilised image that has been denoised back to its own units, without bias."""
        return self._by_channel(VarianceCurve.signal, restored)

    def to_json(self) -> str:
        return json.dumps({"format": _FORMAT, "version": _VERSION, **asdict(self)}, indent=1)

    @staticmethod
    def from_json(text: str) -> "Noise":
        try:
            stored = json.loads(text)
            if stored["format"] != _FORMAT:
                raise ValueError(f"its format is {stored['format']!r}")
            if stored["version"] != _VERSION:
                raise ValueError(f"it has version {stored['version']}, and this release reads {_VERSION}")
            curves = tuple(_read_curve(curve) for curve in stored["curves"])
            if not curves:
                raise ValueError("it has no channels")
            correlation = stored["correlation"] and _read_correlation(stored["correlation"], len(curves))
            return Noise(curves, correlation or None, bool(stored["measurable"]))
        except KeyError as error:
            raise FileFormatError(f"cannot read the noise model: it lacks {error}") from error
        except (ValueError, TypeError) as error:
            raise FileFormatError(f"cannot read the noise model: {error}") from error

    def __str__(self) -> str:
        if not self.measurable:
            return "no measurable noise"
        parts = [str(curve) for curve in self.curves]
        if len(parts) > 1:
            parts = [f"channel {k}: {part}" for k, part in enumerate(parts)]
        return "; ".join([*parts, str(self.correlation or "uncorrelated")])

    def __repr__(self) -> str:
        return f"Noise({self})"

    def _by_channel(self, function: Callable[[VarianceCurve, Tensor], Tensor], image: Tensor) -> Tensor:
        image = torch.as_tensor(image)
        if image.is_complex():
            raise InputError("a noise model describes real images; this one is complex")
        if not image.is_floating_point():
            image = image.float()
        if len(self.curves) == 1 and (self.correlation is None or image.ndim < 3):
            return function(self.curves[0], image)
        axis = int(image.ndim > 3)
        if image.ndim < 3 or image.shape[axis] != len(self.curves):
            raise InputError(
                f"the noise was estimated for {len(self.curves)} channels; got an image of shape {tuple(image.shape)}"
            )
        channels = zip(self.curves, image.unbind(axis), strict=True)
        return torch.stack([function(curve, channel) for curve, channel in channels], axis)


def as_noise(noise: Any) -> Noise:
    """A model as it is, or white noise of a standard deviation."""
    if isinstance(noise, Noise):
        return noise
    try:
        std = float(noise)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"noise must be one standard deviation, or what estimate_noise returns; got {type(noise).__name__}"
        ) from None
    return Noise((VarianceCurve((0.0,), (check_number(std, "noise", positive=True) ** 2,)),))


def _numbers(values: Any, count: int) -> tuple[float, ...]:
    numbers = tuple(float(value) for value in values)
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"expected {count} finite numbers; got {values}")
    return numbers


def _read_curve(stored: dict[str, Any]) -> VarianceCurve:
    levels, variances = (_numbers(stored[key], len(stored["levels"])) for key in ("levels", "variances"))
    if not levels or min(variances) <= 0 or any(a >= b for a, b in pairwise(levels)):
        raise ValueError("the levels must increase, and the variances be positive")
    low, high = (
        None if stored[key] is None else _numbers([stored[key]], 1)[0] for key in ("lowest", "highest")
    )
    return VarianceCurve(levels, variances, check_number(stored["gain"], "the gain"), low, high)


def _read_correlation(stored: dict[str, Any], channels: int) -> Correlation:
    if not len(stored["mixing"]) == len(stored["cepstra"]) == channels:
        raise ValueError(f"its correlation is not that of {channels} channels")
    return Correlation(
        tuple(_numbers(row, channels) for row in stored["mixing"]),
        tuple(_numbers(row, ORDER**2) for row in stored["cepstra"]),
    )
