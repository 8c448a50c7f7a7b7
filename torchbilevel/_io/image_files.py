"""Read and write image files: the choice of format, and the checks that all formats share."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile
from PIL.Image import DecompressionBombError
from PIL.JpegImagePlugin import JpegImageFile
from PIL.WebPImagePlugin import WebPImageFile
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._core.images import UNIT_SCALE_LIMIT
from torchbilevel._io.atomic import atomic_write
from torchbilevel._io.formats import bmp, npy, pillow, png
from torchbilevel._io.raster import Raster, bands

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class _Format:
    name: str
    types: tuple[str, ...]  # the last is the default for writing
    alpha: bool = True
    any_channels: bool = False
    longest_side: int = 2**31 - 1


_ARRAY_TYPES = ("bool", "int8", "int16", "uint8", "uint16", "float16", "float64", "float32")
_JPEG = _Format("JPEG", ("uint8",), alpha=False, longest_side=65500)
_TIFF = _Format("TIFF", _ARRAY_TYPES, any_channels=True)
FORMATS = {
    ".png": _Format("PNG", ("bool", "uint8", "uint16")),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".bmp": _Format("BMP", ("bool", "uint8")),
    ".webp": _Format("WEBP", ("uint8",), longest_side=16383),
    ".npy": _Format("NPY", _ARRAY_TYPES, alpha=False, any_channels=True),
}
_TYPE_OF_BITS = {1: "bool", 8: "uint8", 16: "uint16", 32: "float32"}


class _CheckedWriter(io.RawIOBase):
    """A file without a descriptor, so that every byte goes through Python's `write`.

    Given a descriptor, Pillow and NumPy write to it from C, and miss a disk that fills in the last block.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


def read_image(path: StrPath) -> Tensor:
    """Read a PNG, JPEG, TIFF, BMP, WebP or .npy file as a float32 (C, H, W) tensor.

    Integer samples are scaled to [0, 1] and floats are kept as they are. Palette and CMYK images become
    RGB, alpha is dropped and the EXIF orientation is applied. A file that is damaged, has several pages,
    holds NaN or Inf, or is past 500 megapixels raises `FileFormatError`.
    """
    return read_raster(path).tensor()


def write_image(path: StrPath, image: Tensor, *, bits: int | None = None) -> None:
    """Write a float (C, H, W) or (H, W) tensor, atomically, in the format that the extension names.

    `bits` is 1, 8 or 16 for integer samples, which clip to [0, 1], or 32 for floats. The default is the
    most that the format holds: 32 for TIFF and .npy, 16 for PNG, and 8 for the others.
    """
    if not isinstance(image, Tensor) or not image.is_floating_point():
        found = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise InputError(f"the image must be a floating-point tensor, not {found}")
    planes = image.detach()
    if planes.ndim == 4 and len(planes) == 1:
        planes = planes[0]
    elif planes.ndim == 2:
        planes = planes[None]
    if planes.ndim != 3 or planes.numel() == 0:
        raise InputError(f"expected one image, (C, H, W) or (H, W), not shape {tuple(image.shape)}")
    channels, height, width = planes.shape
    if channels > 4 >= width:
        raise InputError(f"shape {tuple(image.shape)} looks channels-last; use image.permute(2, 0, 1)")
    if bits is not None and bits not in _TYPE_OF_BITS:
        raise InputError(f"bits must be 1, 8, 16 or 32, not {bits!r}")
    dtype = np.dtype(_format(path).types[-1] if bits is None else _TYPE_OF_BITS[bits])
    raster = Raster(np.empty((height, width, channels), dtype), axes="HW" if image.ndim == 2 else "CHW")
    check_format(path, raster)
    raster.store(planes)
    if dtype.kind != "f" and (mean := float(planes.mean())) > UNIT_SCALE_LIMIT:
        raise InputError(
            f"{path}: the image's mean is {mean:.4g}, and integer samples clip to [0, 1]; "
            "rescale it, or write floats to .tif or .npy"
        )
    write_raster(path, raster)


def read_raster(path: StrPath) -> Raster:
    """Read a file with its own sample type, alpha and profile. Its content decides the format."""
    with open(path, "rb") as file:
        try:
            raster = _decode(file)
        except FileFormatError as error:
            raise FileFormatError(f"{path}: {error}") from None
        except DecompressionBombError as error:  # Pillow applies its own limit to WebP and TIFF.
            raise FileFormatError(f"{path}: too large for Pillow ({error})") from error
        except MemoryError:
            raise
        except Exception as error:  # Decoders answer damage with a dozen unrelated exception types.
            raise FileFormatError(f"{path}: the file is truncated or damaged ({error})") from error
    if raster.pixels.dtype.kind == "f":
        # Tested in float32, where a huge float64 turns into Inf.
        with np.errstate(over="ignore"):
            bad = sum(int((~raster.tensor(band).isfinite()).any(0).sum()) for band in bands(raster.pixels))
        if bad:
            raise FileFormatError(f"{path}: NaN or Inf in {bad} of its pixels")
    return raster


def write_raster(path: StrPath, raster: Raster) -> None:
    """Write atomically in the format that the extension names, which must be able to hold the raster."""
    check_format(path, raster)
    name = _format(path).name
    with atomic_write(path) as target:
        file = cast(BinaryIO, _CheckedWriter(target))
        if name == "NPY":
            npy.write(file, raster)
        elif name == "PNG":
            png.write(file, raster)
        elif name == "TIFF":
            from torchbilevel._io.formats import tiff

            tiff.write(file, raster)
        elif name == "BMP":
            bmp.write(file, raster)
        else:
            pillow.write(file, raster, name)


def check_format(path: StrPath, raster: Raster) -> None:
    """Refuse a file name whose format would lose the raster's depth, channels or alpha."""
    format = _format(path)
    channels, height, width = raster.shape
    dtype = raster.pixels.dtype.name
    if dtype not in format.types:
        lost = f"{dtype} samples"
    elif channels not in (1, 3) and not format.any_channels:
        lost = f"{channels} channels"
    elif dtype == "bool" and channels > 1 and format.name != "NPY":
        lost = "1-bit colour"
    elif raster.alpha is not None and not format.alpha:
        lost = "alpha"
    elif max(height, width) > format.longest_side:
        lost = f"a side longer than {format.longest_side} pixels"
    else:
        return
    raise InputError(f"{path}: {format.name} cannot hold {lost}")


def _format(path: StrPath) -> _Format:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}")
    return FORMATS[suffix]


def _decode(file: BinaryIO) -> Raster:
    start = file.read(12)
    file.seek(0)
    if start.startswith(png.SIGNATURE):
        return png.read(file)
    if start.startswith(b"\x93NUMPY"):
        return npy.read(file)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        # Importing tifffile takes longer than reading a photograph.
        from torchbilevel._io.formats import tiff

        return tiff.read(file)
    if start.startswith(b"\xff\xd8\xff"):
        return pillow.read(file, JpegImageFile)
    if start.startswith(b"BM"):
        return pillow.read(file, BmpImageFile)
    if start.startswith(b"RIFF") and start.endswith(b"WEBP"):
        return pillow.read(file, WebPImageFile)
    raise FileFormatError("not a PNG, JPEG, TIFF, BMP, WebP or .npy file" if start else "the file is empty")
