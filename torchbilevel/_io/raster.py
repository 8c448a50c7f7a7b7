"""One plane as its file stores it, and the conversion of its samples to and from floats."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError

# Phones reach 200 megapixels and multi-shot studio backs 400.
MAX_PIXELS = 500_000_000
# The EXIF orientations that exchange rows and columns.
TRANSPOSING = (5, 6, 7, 8)
METRES_PER_INCH = 0.0254


class Scale(NamedTuple):
    """``value = (sample - black) / span``."""

    black: float = 0
    span: float = 1

    @classmethod
    def of(cls, dtype: np.dtype) -> "Scale":
        """8-bit and 16-bit integers span [0, 1]. Wider ones are counts, and stay as they are, like floats."""
        if dtype.kind in "bf" or dtype.itemsize > 2:
            return cls()
        limits = np.iinfo(dtype)
        return cls(limits.min, limits.max - limits.min)

    def values(self, samples: np.ndarray) -> Tensor:
        values = samples.astype(np.float32, order="C")
        if self.black:
            values -= self.black
        if self.span != 1:
            values /= self.span
        return torch.from_numpy(values)

    def samples(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Clipped to what the type holds, and rounded if it holds integers."""
        samples = np.empty(values.shape, dtype)
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(np.uint8 if dtype.kind == "b" else dtype)
        for band in bands(values):
            if not np.isfinite(values[band]).all():
                raise InputError("the image has NaN or Inf pixels")
            exact = (values[band].astype(np.float64) * self.span + self.black).clip(limits.min, limits.max)
            samples[band] = exact if dtype.kind == "f" else np.rint(exact)
        return samples


@dataclass(frozen=True)
class Raster:
    """An upright plane in its file's own sample type, with what any format can keep of its file."""

    pixels: np.ndarray  # (H, W, C), without alpha
    alpha: np.ndarray | None = None  # (H, W), of the same type, not premultiplied
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # along x and y
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(C, H, W)."""
        height, width, channels = self.pixels.shape
        return channels, height, width

    def interleaved(self) -> np.ndarray:
        """The pixels, with alpha as their last channel if there is any."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    def upright(self, orientation: object) -> "Raster":
        """Views with an EXIF orientation applied. Like viewers, ignore a value outside 1 to 8."""

        def turn(array: np.ndarray) -> np.ndarray:
            if orientation in TRANSPOSING:
                array = array.swapaxes(0, 1)
            if orientation in (3, 4, 7, 8):
                array = array[::-1]
            return array[:, ::-1] if orientation in (2, 3, 6, 7) else array

        return replace(
            self,
            pixels=turn(self.pixels),
            alpha=None if self.alpha is None else turn(self.alpha),
            dpi=self.dpi[::-1] if self.dpi and orientation in TRANSPOSING else self.dpi,
        )


def split_alpha(samples: np.ndarray) -> Raster:
    """Take the second of two channels, or the fourth of four, for alpha."""
    return Raster(samples[..., :-1], samples[..., -1]) if samples.shape[2] in (2, 4) else Raster(samples)


def bands(pixels: np.ndarray) -> Iterator[slice]:
    """Runs of rows of about a million samples, which keep temporary arrays small."""
    step = max(1, 2**20 // max(1, pixels[:1].size))
    return (slice(start, start + step) for start in range(0, len(pixels), step))


def check_size(height: int, width: int, channels: int = 1) -> None:
    """Refuse, from the numbers in a header, a plane that is empty or too large to decode."""
    if min(height, width, channels) <= 0:
        raise FileFormatError("the image has no pixels")
    if height * width * max(channels, 4) > 4 * MAX_PIXELS:
        size = f"{width}x{height}" + (f" with {channels} channels" if channels > 4 else "")
        raise FileFormatError(f"{size} is past the limit of {MAX_PIXELS // 10**6} megapixels")


def check_sample_type(dtype: np.dtype) -> None:
    """No instrument counts in 64 bits: such an array has had its type by accident, and its scale is unknown."""
    if not (dtype.kind in "bf" or (dtype.kind in "iu" and dtype.itemsize <= 4)):
        raise FileFormatError(f"its samples are {dtype}; save it as integers of up to 32 bits, or as floats")
