"""Images and stacks as tensors, read and written whole."""

import math
import os
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._core.images import UNIT_SCALE_LIMIT
from torchbilevel._io.files import StrPath, adapted, format_for, open_stack, write_planes
from torchbilevel._io.raster import Raster, Scale
from torchbilevel._io.stack import Layout, Stack

_TYPE_OF_BITS = {1: "bool", 8: "uint8", 16: "uint16", 32: "float32"}


def read_image(path: StrPath) -> Tensor:
    """Read a PNG, JPEG, TIFF, BMP, WebP or .npy file as a float32 (C, H, W) tensor.

    The whole range of an 8-bit or 16-bit type is scaled to [0, 1], so 12-bit data in a 16-bit file stays below 1/16.
    32-bit counts and floats are kept as they are. Palette and CMYK images become RGB, alpha is dropped and the EXIF
    orientation is applied. A file that is damaged, holds a stack, holds NaN or Inf, or is past 500 megapixels raises
    :class:`FileFormatError`.

    Args:
        path: the file. Its content decides the format.

    Example:
        >>> import tempfile, torch, torchbilevel as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.write_image(f"{folder}/white.png", torch.ones(4, 6))
        ...     tb.read_image(f"{folder}/white.png").shape
        torch.Size([1, 4, 6])
    """
    stack = open_image(path)
    return stack.scale.values(samples_of(path, stack)[0, :, 0])


def open_image(path: StrPath) -> Stack:
    """A file that holds one image, of any number of channels."""
    stack = open_stack(path, volumes=False)
    times, channels, depth, _, _ = stack.shape
    if times * depth > 1:
        raise FileFormatError(
            f"{path}: it is not one image but a stack of {times * depth} pages, with axes {stack.layout.axes} "
            f"and {channels} channel{'s' * (channels > 1)}; use read_stack"
        )
    return stack


def read_stack(path: StrPath, *, axes: str | None = None) -> Tensor:
    """Read a multi-page, ImageJ or OME TIFF, a NIfTI file or any image as a float32 (T, C, D, H, W) tensor.

    Time points lie along the first axis, and (D, H, W) is the file's (z, y, x). Samples are scaled as
    :func:`read_image` scales them, except that NIfTI files keep their own units. The result is a batch of volumes,
    which every built-in model takes. A file that is damaged, or larger than the machine's memory, raises
    :class:`FileFormatError`.

    Args:
        path: the file. Its content decides the format.
        axes: the meaning of the axes of the file's array, such as "TYX" or "ZCYX", in place of its metadata.
            Pages that the metadata says nothing about are taken as depths.

    Example:
        >>> import tempfile, torch, torchbilevel as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.write_stack(f"{folder}/cells.tif", torch.rand(1, 2, 5, 8, 8))
        ...     tb.read_stack(f"{folder}/cells.tif").shape
        torch.Size([1, 2, 5, 8, 8])
    """
    stack = open_stack(path, axes)
    _check_fits(path, stack)
    values = torch.empty(stack.shape, dtype=torch.float32, device="cpu")
    for place, plane in stack.planes():
        values[place] = stack.scale.values(plane)
    return values


def samples_of(path: StrPath, stack: Stack) -> np.ndarray:
    """(T, C, D, H, W), in the file's own sample type."""
    _check_fits(path, stack)
    samples = np.empty(stack.shape, stack.dtype)
    for place, plane in stack.planes():
        samples[place] = plane
    return samples


def _check_fits(path: StrPath, stack: Stack) -> None:
    memory, needed = math.inf, 4 * math.prod(stack.shape)
    with suppress(AttributeError, ValueError):  # Not every system says.
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory > 0:
        raise FileFormatError(
            f"{path}: a stack of shape {stack.shape} needs {needed / 1e9:.0f} GB, more than this machine has; "
            "the command line restores it tile by tile"
        )


def write_image(path: StrPath, image: Tensor, *, bits: int | None = None) -> None:
    """Write a float (C, H, W) or (H, W) tensor, atomically.

    Args:
        path: the file. Its extension decides the format: PNG, JPEG, TIFF, BMP, WebP or .npy.
        image: the values. A batch of one image is taken too.
        bits: 1, 8 or 16 for integer samples, which clip to [0, 1], or 32 for floats. The default is the most that
            the format holds: 32 for TIFF and .npy, 16 for PNG, and 8 for the others.

    Example:
        >>> import tempfile, torch, torchbilevel as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.write_image(f"{folder}/ramp.png", torch.tensor([[-1.0, 0.2, 1.0]]), bits=8)
        ...     tb.read_image(f"{folder}/ramp.png")
        tensor([[[0.0000, 0.2000, 1.0000]]])
    """
    planes = _floats(image)
    if planes.ndim == 4 and len(planes) == 1:
        planes = planes[0]
    elif planes.ndim == 2:
        planes = planes[None]
    if planes.ndim != 3 or planes.numel() == 0:
        raise InputError(f"expected one image, (C, H, W) or (H, W), not shape {tuple(image.shape)}")
    if planes.shape[0] > 4 >= planes.shape[2]:
        raise InputError(f"shape {tuple(image.shape)} looks channels-last; use image.permute(2, 0, 1)")
    if bits is not None and bits not in _TYPE_OF_BITS:
        raise InputError(f"bits must be 1, 8, 16 or 32, not {bits!r}")
    values = planes[None, :, None]
    like = _new(path, values, None if bits is None else _TYPE_OF_BITS[bits])
    if like.format == "NPY" and image.ndim == 2:
        like = replace(like, layout=Layout("YX", tuple(image.shape)))
    _write(path, values, like)


def write_stack(
    path: StrPath, stack: Tensor, *, like: StrPath | None = None, axes: str | None = None
) -> None:
    """Write a float (T, C, D, H, W) or (D, H, W) tensor, atomically. It undoes :func:`read_stack`.

    Args:
        path: the file. Its extension decides the format: ".tif" (ImageJ), ".ome.tif", ".nii", ".nii.gz" or ".npy".
        stack: the values, scaled as :func:`read_stack` returns them.
        like: a file whose sample type and voxel size the new one takes. Integers are rounded and clipped. With the
            same format and shape, it also takes its layout and its metadata. Without it, floats are written.
        axes: those with which ``like`` was read, if any.

    Example:
        >>> import tempfile, torch, torchbilevel as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.write_stack(original := f"{folder}/head.nii.gz", torch.ones(1, 1, 5, 8, 8))
        ...     tb.write_stack(f"{folder}/half.nii.gz", tb.read_stack(original) / 2, like=original)
        ...     tb.read_stack(f"{folder}/half.nii.gz").mean()
        tensor(0.5000)
    """
    values = _floats(stack)
    values = values[None, None] if values.ndim == 3 else values
    if values.ndim != 5 or values.numel() == 0:
        raise InputError(f"expected a stack, (T, C, D, H, W) or (D, H, W), not shape {tuple(stack.shape)}")
    if like is None:
        _write(path, values, _new(path, values, None))
        return
    original = open_stack(like, axes)
    if original.scale != Scale() and original.own_scale and format_for(path).name != original.format:
        # Only NIfTI can say how its integers are scaled.
        original = replace(original, first=Raster(original.first.pixels.astype(np.float32)), own_scale=None)
    _write(path, values, adapted(path, original, tuple(values.shape)))


def _floats(image: Tensor) -> Tensor:
    if not isinstance(image, Tensor) or not image.is_floating_point():
        found = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise InputError(f"the image must be a floating-point tensor, not {found}")
    return image.detach()


def _new(path: StrPath, values: Tensor, dtype: str | None) -> Stack:
    pixel = Raster(np.zeros((1, 1, 1), dtype or format_for(path).types[-1]))
    return adapted(path, Stack("", Layout("YX", (1, 1)), pixel), tuple(values.shape))


def _write(path: StrPath, values: Tensor, like: Stack) -> None:
    unit_range = like.dtype.kind != "f" and like.dtype.itemsize <= 2 and like.own_scale is None
    if unit_range and (mean := float(values.mean())) > UNIT_SCALE_LIMIT:
        raise InputError(
            f"{path}: the image's mean is {mean:.4g}, and integer samples clip to [0, 1]; "
            "rescale it, or write floats to .tif or .npy"
        )
    precision = torch.float64 if values.dtype == torch.float64 else torch.float32
    write_planes(
        path, like, lambda *place: like.scale.samples(values[place].to("cpu", precision).numpy(), like.dtype)
    )
