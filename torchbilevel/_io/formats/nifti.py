"""NIfTI-1 and NIfTI-2 in one file, gzipped or not. nibabel reads and writes the header."""

import gzip
import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.raster import Raster, Scale, check_sample_type, check_size
from torchbilevel._io.stack import Layout, Stack, check_page_count

# The meaning of a NIfTI array's axes, fastest first.
_AXES = "XYZTC"
_MICROMETRES = {"meter": 1e6, "mm": 1e3, "micron": 1.0, "unknown": 1e3}
# Deflate cannot shrink anything further, so a header that promises more is wrong.
_BEST_COMPRESSION = 1032


def read(path: Path, axes: str | None, gzipped: bool) -> Stack:
    opener: Any = gzip.open if gzipped else open
    with opener(path, "rb") as file:
        start = file.read(Nifti2Header.sizeof_hdr)
        kind: Any = Nifti2Header if start[4:7] == b"n+2" else Nifti1Header
        if kind is Nifti1Header and start[344:347] != b"n+1":
            raise FileFormatError("it is gzipped, and holds no NIfTI image")
        file.seek(0)
        header = kind.from_fileobj(file)
    shape, dtype, offset = header.get_data_shape(), header.get_data_dtype(), header.get_data_offset()
    check_sample_type(dtype)
    if not 2 <= len(shape) <= len(_AXES) or min(shape) <= 0:
        raise FileFormatError(f"an array of shape {shape} is neither an image nor a stack")
    check_size(height := shape[1], width := shape[0])
    check_page_count(count := math.prod(shape[2:]))
    offset, size = max(offset, header.single_vox_offset), height * width * dtype.itemsize
    if offset + count * size > path.stat().st_size * (_BEST_COMPRESSION if gzipped else 1):
        raise FileFormatError("the file is truncated")

    def pages(numbers: range) -> Iterator[Raster]:
        with opener(path, "rb") as file:
            file.seek(offset + numbers.start * size)
            for _ in numbers:
                samples = np.frombuffer(file.read(size), dtype).reshape(height, width, 1)
                yield Raster(samples.astype(dtype.newbyteorder("=")))
            if numbers.stop == count:
                file.read(1)  # gzip compares its checksum on reaching the end.

    slope, intercept = header.get_slope_inter()
    x, y, z = (float(step) * _MICROMETRES[header.get_xyzt_units()[0]] for step in header["pixdim"][1:4])
    (first,) = pages(range(1))
    return Stack(
        "NIfTI",
        Layout(_AXES[: len(shape)][::-1], shape[::-1]).named(axes),
        first,
        lambda: pages(range(1, count)),
        header=header,
        spacing=(z, y, x) if all(0 < step < math.inf for step in (z, y, x)) else None,
        own_scale=Scale() if slope is None else Scale(-intercept / slope, 1 / slope),
    )


def layout_for(shape: tuple[int, ...]) -> Layout:
    times, channels, *space = shape
    sizes = (channels, times, *space)[0 if channels > 1 else 1 if times > 1 else 2 :]
    return Layout(_AXES[: len(sizes)][::-1], sizes)


def write(file: BinaryIO, like: Stack, pages: Iterable[Raster], gzipped: bool) -> None:
    sizes = like.layout.sizes[::-1]
    if like.header is not None:
        header = like.header.copy()
    else:
        header = (Nifti1Header if max(sizes) <= np.iinfo(np.int16).max else Nifti2Header)()
        header.set_data_dtype(like.dtype)
        affine = (
            np.diag([*(step / _MICROMETRES["mm"] for step in like.spacing[::-1]), 1])
            if like.spacing
            else np.eye(4)
        )
        header.set_qform(affine, "aligned")
        header.set_sform(affine, "aligned")
        header.set_xyzt_units("mm" if like.spacing else "unknown")
    if header.get_data_shape() != sizes:
        header.set_data_shape(sizes)
    header.set_data_offset(0)  # nibabel then puts the data right after the extensions.
    # Noise hardly compresses, so the fastest level loses little.
    with gzip.GzipFile("", "wb", 1, file, mtime=0) if gzipped else nullcontext(file) as target:
        header.write_to(target)
        target.write(bytes(header.get_data_offset() - target.tell()))
        for page in pages:
            target.write(page.pixels.astype(header.get_data_dtype()).tobytes())
