"""JPEG, BMP and WebP."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ImageFile import ImageFile

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.formats import exif
from torchbilevel._io.raster import Raster, check_size, split_alpha

_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    # The defaults (quality 75, chroma at half resolution) would undo a restoration.
    "JPEG": {"quality": 95, "subsampling": 0},
    # Without `exact`, the colour under transparent pixels is thrown away. `method` is the effort.
    "WEBP": {"lossless": True, "exact": True, "method": 1},
}
# What fits in one segment of a JPEG file, beside the segment's name.
_LARGEST_JPEG_BLOCK = 65500


def read(file: BinaryIO, plugin: Callable[[BinaryIO], ImageFile]) -> Raster:
    # `Image.open` is not used: its size limit is a global of the process, set below today's cameras.
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of damaged EXIF blocks.
        image: Image.Image = plugin(file)
    check_size(image.height, image.width)
    check_still(getattr(image, "n_frames", 1))
    info, profile = image.info, None if image.mode == "CMYK" else image.info.get("icc_profile")
    if image.mode not in ("1", "L", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    samples = np.atleast_3d(np.asarray(image))
    if image.mode == "1":
        # Pillow's true is the byte 255, which not every reader of a NumPy bool takes for 1.
        samples = samples.view(np.uint8) != 0
    dpi = info.get("dpi") if min(info.get("dpi", [0])) > 0 else None
    raster = replace(split_alpha(samples), icc_profile=profile, dpi=dpi)
    return exif.turned_upright(replace(raster, exif=info.get("exif"), xmp=info.get("xmp")))


def check_still(frames: int) -> None:
    if frames > 1:
        raise FileFormatError(f"it is an animation of {frames} frames; save each frame as its own file")


def write(file: BinaryIO, raster: Raster, format: str) -> None:
    samples = raster.interleaved()
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    blocks = {"exif": raster.exif and exif.PREFIX + raster.exif, "xmp": raster.xmp}
    if format == "JPEG":
        blocks = {name: block for name, block in blocks.items() if len(block or b"") <= _LARGEST_JPEG_BLOCK}
    metadata = {"icc_profile": raster.icc_profile, "dpi": raster.dpi, **blocks}
    image.save(file, format, **{k: v for k, v in metadata.items() if v}, **_SAVE_OPTIONS.get(format, {}))
