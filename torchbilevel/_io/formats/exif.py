"""The orientation in EXIF and XMP blocks."""

import re
import struct
import warnings
from dataclasses import replace

from PIL import ExifTags, Image

from torchbilevel._io.raster import Raster

PREFIX = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))([0-9])')


def turned_upright(raster: Raster) -> Raster:
    """Apply the orientation, and reset it in the metadata, so that no viewer turns a copy once more."""
    orientation, exif, xmp = None, raster.exif, raster.xmp
    if xmp and (match := _XMP_ORIENTATION.search(xmp)):
        orientation, xmp = int(match[2]), _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
    if exif:
        exif = exif.removeprefix(PREFIX)
        tags = Image.Exif()
        try:
            with warnings.catch_warnings(action="ignore"):
                tags.load(exif)
                orientation = tags.get(ExifTags.Base.Orientation, orientation)
        except (SyntaxError, struct.error, ValueError, OSError):  # A damaged block does not harm the pixels.
            exif = None
    if exif and orientation in range(2, 9):
        # In place, because a maker's notes hold offsets that writing the block anew would break.
        entry = struct.Struct("<HHIH" if exif.startswith(b"II") else ">HHIH")
        old, new = (entry.pack(ExifTags.Base.Orientation, 3, 1, value) for value in (orientation, 1))
        if ExifTags.Base.Orientation in tags:
            exif = exif.replace(old, new) if old in exif else None
    return replace(raster, exif=exif, xmp=xmp).upright(orientation)
