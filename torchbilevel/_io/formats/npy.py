"""NumPy's .npy files. Every channel is data: an array has no alpha."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.raster import Raster, check_sample_type, check_size
from torchbilevel._io.stack import UNNAMED, Layout, Stack, check_page_count

_MOST_CHANNELS = 4


def _layout(shape: tuple[int, ...], axes: str | None, volumes: bool) -> Layout:
    if not 2 <= len(shape) <= 5:
        raise FileFormatError(f"an array of shape {shape} is neither an image nor a stack")
    one_image = len(shape) == 3 and (not volumes or min(shape[0], shape[2]) <= _MOST_CHANNELS)
    if axes is not None:
        channels_last = len(shape) > 2 and not axes.upper().endswith("X")
    elif one_image:
        channels_last = shape[0] > max(_MOST_CHANNELS, shape[2])
    else:
        channels_last = len(shape) == 4 and shape[-1] <= _MOST_CHANNELS
    if channels_last:
        layout = Layout(UNNAMED * (len(shape) - 3) + "YXC", shape, len(shape) - 1)
    else:
        layout = Layout(
            "CYX" if one_image else "TCZYX" if len(shape) == 5 else "YX".rjust(len(shape), UNNAMED), shape
        )
    doubtful = layout.extent("C") > _MOST_CHANNELS or len(shape) == 5
    return Layout(layout.axes, shape, layout.within_page, doubtful).named(axes)


def read(file: BinaryIO, path: Path, axes: str | None, volumes: bool) -> Stack:
    """Three long axes are a volume if `volumes` says so, and otherwise one image with many channels."""
    version = np.lib.format.read_magic(file)
    read_header = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(file)
    check_sample_type(dtype)
    layout, start = _layout(shape, axes, volumes), file.tell()
    leading = shape[: layout.axes.index("Y")]
    check_size(*shape[len(leading) :])
    if min(shape) <= 0:
        raise FileFormatError("the image has no pixels")
    check_page_count(count := math.prod(leading))
    if start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise FileFormatError("the file is truncated")

    def page(number: int) -> Raster:
        # Mapped anew for each page, so that those already read do not stay resident.
        array = np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")
        return Raster(
            np.atleast_3d(np.array(array[np.unravel_index(number, leading)], dtype.newbyteorder("=")))
        )

    return Stack("NPY", layout, page(0), lambda: map(page, range(1, count)))


def write(file: BinaryIO, like: Stack, pages: Iterable[Raster]) -> None:
    header = {"descr": like.dtype.str, "fortran_order": False, "shape": like.layout.sizes}
    np.lib.format.write_array_header_1_0(file, header)
    for page in pages:
        file.write(page.pixels.tobytes())
