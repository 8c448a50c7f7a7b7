"""Open and write a file of any format: the choice of format, and the checks that all formats share."""

import io
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile
from PIL.Image import DecompressionBombError
from PIL.JpegImagePlugin import JpegImageFile
from PIL.WebPImagePlugin import WebPImageFile

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.atomic import atomic_write
from torchbilevel._io.formats import bmp, npy, pillow
from torchbilevel._io.raster import Raster, bands
from torchbilevel._io.stack import Layout, Stack, single_page

# The modules of PNG, TIFF and NIfTI are imported where they are used: each takes longer than reading a photograph.

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Format:
    name: str
    types: tuple[str, ...]  # the last is the default for writing
    alpha: bool = True
    stacks: bool = False
    longest_side: int = 2**31 - 1


_NUMBERS = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float64", "float32")
_JPEG = Format("JPEG", ("uint8",), alpha=False, longest_side=65500)
_TIFF = Format("TIFF", ("bool", "float16", *_NUMBERS), stacks=True)
_NIFTI = Format("NIfTI", _NUMBERS, alpha=False, stacks=True)
FORMATS = {
    ".png": Format("PNG", ("bool", "uint8", "uint16"), longest_side=10**6),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".bmp": Format("BMP", ("bool", "uint8")),
    ".webp": Format("WEBP", ("uint8",), longest_side=16383),
    ".npy": Format("NPY", _TIFF.types, alpha=False, stacks=True),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
}


class _CheckedWriter(io.RawIOBase):
    """A file without a descriptor, so that every byte goes through Python's `write`.

    Given a descriptor, Pillow and NumPy write to it from C, and miss a disk that fills in the last block.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


def extension(path: StrPath) -> str | None:
    """The one of `FORMATS` that the name ends in."""
    return next((suffix for suffix in FORMATS if os.fspath(path).lower().endswith(suffix)), None)


def format_for(path: StrPath) -> Format:
    if (suffix := extension(path)) is None:
        raise InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}")
    return FORMATS[suffix]


@contextmanager
def _decoding(path: StrPath) -> Iterator[None]:
    """Every fault becomes one error that names the file. The libraries would also log it."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("tifffile", "imagecodecs", "nibabel.global")):
            logger.addFilter(drop)
            stack.callback(logger.removeFilter, drop)
        try:
            yield
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None
        except DecompressionBombError as error:  # Pillow applies its own limit to WebP.
            raise FileFormatError(f"{path}: too large for Pillow ({error})") from error
        except MemoryError:
            raise FileFormatError(f"{path}: too large for the memory, or damaged") from None
        except ImportError:
            raise
        except Exception as error:  # Decoders answer damage with a dozen unrelated exception types.
            reason = " ".join(str(error).split())
            raise FileFormatError(f"{path}: the file is truncated or damaged ({reason})") from error


def _finite(page: Raster) -> Raster:
    if page.pixels.dtype.kind == "f":
        # Tested in float32, where a huge float64 turns into Inf.
        with np.errstate(over="ignore", invalid="ignore"):
            parts = (page.pixels[band].astype(np.float32, copy=False) for band in bands(page.pixels))
            if bad := sum(int((~np.isfinite(part)).any(2).sum()) for part in parts):
                raise FileFormatError(f"NaN or Inf in {bad} of its pixels")
    return page


def open_stack(path: StrPath, axes: str | None = None, *, volumes: bool = True) -> Stack:
    """Open a file, whose content decides its format. `axes` names its array's axes, in place of its metadata.

    Without `volumes`, a .npy file of three axes is always one image.
    """
    with open(path, "rb") as file, _decoding(path):
        stack = _open(file, Path(path), axes, volumes)
        _finite(stack.first)

    def rest() -> Iterator[Raster]:
        pages = iter(stack.rest())
        for _ in range(len(stack.places) - 1):
            with _decoding(path):
                page = _finite(next(pages))
            yield page
        with _decoding(path):
            if next(pages, None):
                raise FileFormatError("it has more pages than its header says")

    return replace(stack, rest=rest)


def _open(file: BinaryIO, path: Path, axes: str | None, volumes: bool) -> Stack:
    start = file.read(348)
    file.seek(0)
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        from torchbilevel._io.formats import png

        return png.read(file, axes)
    if start.startswith(b"\x93NUMPY"):
        return npy.read(file, path, axes, volumes)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from torchbilevel._io.formats.tiff import reading

        return reading.read(path, axes)
    if start.startswith(b"\xff\xd8\xff"):
        return single_page("JPEG", pillow.read(file, JpegImageFile), axes)
    if start.startswith(b"BM"):
        return single_page("BMP", pillow.read(file, BmpImageFile), axes)
    if start.startswith(b"RIFF") and start[8:12] == b"WEBP":
        return single_page("WEBP", pillow.read(file, WebPImageFile), axes)
    if (gzipped := start.startswith(b"\x1f\x8b")) or start[344:] == b"n+1\0" or start[4:8] == b"n+2\0":
        from torchbilevel._io.formats import nifti

        return nifti.read(path, axes, gzipped)
    raise FileFormatError(
        "not a PNG, JPEG, TIFF, BMP, WebP, NIfTI or .npy file" if start else "the file is empty"
    )


def adapted(path: StrPath, like: Stack, shape: tuple[int, ...] | None = None) -> Stack:
    """The description of a file at `path` that is as much like `like` as its format and its `shape` allow.

    Refuses a format that would lose depth, channels, planes or alpha.
    """
    format, shape = format_for(path), shape or like.shape
    times, channels, depth, height, width = shape
    alpha = like.first.alpha if shape == like.shape else None
    if like.dtype.name not in format.types:
        lost = f"{like.dtype.name} samples"
    elif times * depth > 1 and not format.stacks:
        lost = f"a stack of {times * depth} planes"
    elif channels not in (1, 3) and not format.stacks:
        lost = f"{channels} channels"
    elif like.dtype == bool and channels > 1 and not format.stacks:
        lost = "1-bit colour"
    elif alpha is not None and not format.alpha:
        lost = "alpha"
    elif max(height, width) > format.longest_side:
        lost = f"a side longer than {format.longest_side} pixels"
    elif (format.name, shape) == (like.format, like.shape):
        return like
    else:
        layout = _layout_for(format, shape, calibrated=like.spacing is not None and alpha is None)
        # Only the shape and the type of a first page's pixels are ever read from a description.
        pixels = np.broadcast_to(like.dtype.type(0), (height, width, layout.extent("S")))
        header = like.header if format.name == like.format != "TIFF" else None
        first = replace(like.first, pixels=pixels, alpha=alpha)
        return replace(like, format=format.name, layout=layout, first=first, order=None, header=header)
    raise InputError(f"{path}: {format.name} cannot hold {lost}")


def _layout_for(format: Format, shape: tuple[int, ...], calibrated: bool) -> Layout:
    times, channels, depth, height, width = shape
    if format.name == "NIfTI":
        from torchbilevel._io.formats import nifti

        return nifti.layout_for(shape)
    if format.name == "NPY":
        return Layout("CYX", (channels, height, width)) if times * depth == 1 else Layout("TCZYX", shape)
    if times * depth == 1 and not (calibrated and format.stacks):
        return Layout("YXS", (height, width, channels), 2)
    return Layout("TZCYX", (times, depth, channels, height, width))


def write_planes(path: StrPath, like: Stack, plane: Callable[[int, int, int], np.ndarray]) -> None:
    """Write atomically a file like `like`, page by page. `plane(time, channel, depth)` gives (H, W) samples."""
    like = adapted(path, like)

    def pages() -> Iterator[Raster]:
        originals = like.pages() if like.first.alpha is not None else [like.first] * len(like.places)
        for places, original in zip(like.places, originals, strict=True):
            pixels = np.empty(like.first.pixels.shape, like.dtype)
            for sample, place in enumerate(places.tolist()):
                pixels[..., sample] = plane(*place)
            yield replace(original, pixels=pixels)

    with atomic_write(path) as target:
        _write(cast(BinaryIO, _CheckedWriter(target)), Path(path).name.lower(), like, pages())


def _write(file: BinaryIO, name: str, like: Stack, pages: Iterator[Raster]) -> None:
    if like.format == "NPY":
        npy.write(file, like, pages)
    elif like.format == "TIFF":
        from torchbilevel._io.formats.tiff import writing

        writing.write(file, like, pages, ome=".ome." in name)
    elif like.format == "NIfTI":
        from torchbilevel._io.formats import nifti

        nifti.write(file, like, pages, gzipped=name.endswith(".gz"))
    elif like.format == "PNG":
        from torchbilevel._io.formats import png

        png.write(file, next(pages), like.header)
    elif like.format == "BMP":
        bmp.write(file, next(pages))
    else:
        pillow.write(file, next(pages), like.format)
