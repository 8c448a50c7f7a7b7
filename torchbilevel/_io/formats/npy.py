"""NumPy's .npy files."""

from typing import BinaryIO

import numpy as np

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.raster import Raster, check_sample_type, check_size


def read(file: BinaryIO) -> Raster:
    """Read (H, W), (C, H, W) or (H, W, C). Every channel is data: an array has no alpha."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    check_sample_type(dtype)
    if len(shape) not in (2, 3):
        raise FileFormatError(f"an array of shape {shape} is not one image: (H, W), (C, H, W) or (H, W, C)")
    channels_first = len(shape) == 3 and shape[0] <= max(4, shape[2])
    check_size(*(shape[1:] + shape[:1] if channels_first else shape))
    file.seek(0)
    array = np.load(file, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
    if channels_first:
        return Raster(array.transpose(1, 2, 0), axes="CHW")
    return Raster(np.atleast_3d(array), axes="HW" if array.ndim == 2 else "HWC")


def write(file: BinaryIO, raster: Raster) -> None:
    pixels = raster.pixels
    layouts = {"HW": pixels[..., 0], "CHW": pixels.transpose(2, 0, 1), "HWC": pixels}
    np.save(file, np.ascontiguousarray(layouts[raster.axes]), allow_pickle=False)
