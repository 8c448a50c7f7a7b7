"""Writing BMP. Pillow's header does not declare alpha, so readers would drop it."""

import struct
from typing import BinaryIO

from torchbilevel._io.formats import pillow
from torchbilevel._io.raster import METRES_PER_INCH, Raster

_FILE_HEADER, _V4_HEADER, _BITFIELDS = 14, 108, 3


def write(file: BinaryIO, raster: Raster) -> None:
    if raster.alpha is None:
        pillow.write(file, raster, "BMP")
        return
    channels, height, width = raster.shape
    start, size = _FILE_HEADER + _V4_HEADER, 4 * height * width
    file.write(struct.pack("<2sI4xI", b"BM", start + size, start))
    per_metre = (round(dpi / METRES_PER_INCH) for dpi in raster.dpi or (0, 0))
    file.write(struct.pack("<IiiHHIIII8x", _V4_HEADER, width, height, 1, 32, _BITFIELDS, size, *per_metre))
    # The masks of red, green, blue and alpha, then "sRGB" as a little-endian word.
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    bottom_up = raster.interleaved()[::-1]
    file.write(bottom_up[..., [2, 1, 0, 3] if channels == 3 else [0, 0, 0, 1]].tobytes())
