"""An image as its file stores it, and the conversion of its samples to and from tensors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError

# Phones reach 200 megapixels and multi-shot studio backs 400.
MAX_PIXELS = 500_000_000

_ALL = slice(None)


@dataclass(frozen=True)
class Raster:
    """An upright image in its file's own sample type, with what is needed to write a file like it.

    A large image need never exist as floats: take tiles with `tensor` and `store` them in a `blank`.
    """

    pixels: np.ndarray  # (H, W, C), without alpha
    alpha: np.ndarray | None = None  # (H, W), of the same type, not premultiplied
    icc_profile: bytes | None = None
    axes: Literal["HW", "CHW", "HWC"] = "CHW"  # the layout of a .npy file

    @property
    def shape(self) -> tuple[int, int, int]:
        """(C, H, W)."""
        height, width, channels = self.pixels.shape
        return channels, height, width

    def tensor(self, rows: slice = _ALL, columns: slice = _ALL) -> Tensor:
        """A new float32 (C, h, w) tensor of a region, with an integer type's range mapped to [0, 1]."""
        values = self.pixels[rows, columns].transpose(2, 0, 1).astype(np.float32, order="C")
        if self.pixels.dtype.kind != "f":
            low, high = sample_range(self.pixels.dtype)
            if low:
                values -= low
            values /= high - low
        return torch.from_numpy(values)

    def blank(self) -> "Raster":
        """A raster of the same size, type, alpha and profile, for `store` to fill."""
        return replace(self, pixels=np.zeros(self.pixels.shape, self.pixels.dtype))

    def store(self, image: Tensor, rows: slice = _ALL, columns: slice = _ALL) -> None:
        """Put a (C, h, w) tensor into a region, clipped and rounded if the samples are integers."""
        region = self.pixels[rows, columns]
        source = image.detach().permute(1, 2, 0)
        if source.shape != region.shape:
            raise InputError(f"a tile of shape {tuple(image.shape)} does not fit its region of the image")
        precision = torch.float64 if region.dtype == np.float64 else torch.float32
        for band in bands(region):
            values = source[band].to("cpu", precision).numpy()
            if not np.isfinite(values).all():
                raise InputError("the image has NaN or Inf pixels")
            if region.dtype.kind == "f":
                limit = np.finfo(region.dtype).max
                region[band] = values.clip(-limit, limit)
            else:
                low, high = sample_range(region.dtype)
                region[band] = np.rint(values.clip(0, 1) * (high - low)) + low

    def interleaved(self, rows: slice = _ALL) -> np.ndarray:
        """Some rows, with alpha as their last channel if there is any."""
        return self.pixels[rows] if self.alpha is None else np.dstack([self.pixels[rows], self.alpha[rows]])

    def upright(self, orientation: object) -> "Raster":
        """Views with an EXIF orientation applied. Like viewers, ignore a value outside 1 to 8."""

        def turn(array: np.ndarray) -> np.ndarray:
            if orientation in (5, 6, 7, 8):
                array = array.swapaxes(0, 1)
            if orientation in (3, 4, 7, 8):
                array = array[::-1]
            return array[:, ::-1] if orientation in (2, 3, 6, 7) else array

        return replace(self, pixels=turn(self.pixels), alpha=None if self.alpha is None else turn(self.alpha))


def sample_range(dtype: np.dtype) -> tuple[int, int]:
    """The samples that stand for black and white."""
    return (0, 1) if dtype.kind in "bf" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def bands(pixels: np.ndarray) -> Iterator[slice]:
    """Runs of rows of about a million samples, which keep temporary arrays small."""
    step = max(1, 2**20 // max(1, pixels[:1].size))
    return (slice(start, start + step) for start in range(0, len(pixels), step))


def check_size(height: int, width: int, channels: int = 1) -> None:
    """Refuse, from the numbers in a header, an image that is empty or too large to decode."""
    if height * width * channels == 0:
        raise FileFormatError("the image has no pixels")
    if height * width * max(channels, 4) > 4 * MAX_PIXELS:
        size = f"{width}x{height}" + (f" with {channels} channels" if channels > 4 else "")
        raise FileFormatError(f"{size} is past the limit of {MAX_PIXELS // 10**6} megapixels")


def check_sample_type(dtype: np.dtype) -> None:
    """Refuse samples that have no meaningful scale: 0 to 255 kept in int64 would read as flat grey."""
    if not (dtype.kind in "bf" or (dtype.kind in "iu" and dtype.itemsize <= 2)):
        raise FileFormatError(f"its samples are {dtype}; save it as 8-bit or 16-bit integers, or as floats")
