"""JPEG, BMP and WebP, and the steps that PNG and compressed TIFF share with them."""

from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image
from PIL.ImageFile import ImageFile

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.raster import Raster, check_size

Plugin = Callable[[BinaryIO], ImageFile]

_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    # The defaults (quality 75, chroma at half resolution) would undo a restoration.
    "JPEG": {"quality": 95, "subsampling": 0},
    # Without `exact`, the colour under transparent pixels is thrown away. `method` is the effort.
    "WEBP": {"lossless": True, "exact": True, "method": 1},
}


def open_image(file: BinaryIO, plugin: Plugin) -> ImageFile:
    """Read and check the header only.

    `Image.open` is not used: its size limit is a global of the process, set below today's cameras.
    """
    file.seek(0)
    image = plugin(file)
    check_size(image.height, image.width)
    if image.format != "TIFF" and (frames := getattr(image, "n_frames", 1)) > 1:
        raise FileFormatError(f"it is an animation of {frames} frames; save each frame as its own file")
    return image


def read(file: BinaryIO, plugin: Plugin) -> Raster:
    image = open_image(file, plugin)
    return to_raster(image).upright(orientation(image))


def to_raster(image: Image.Image) -> Raster:
    """Decode to grey or RGB, with any alpha apart."""
    profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
    if image.mode not in ("1", "L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I;16"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    samples = np.atleast_3d(np.asarray(image))
    if image.mode == "1":
        # Pillow's true is the byte 255, which not every reader of a NumPy bool takes for 1.
        samples = samples.view(np.uint8) != 0
    return split_alpha(samples.astype(samples.dtype.newbyteorder("="), copy=False), profile)


def split_alpha(samples: np.ndarray, profile: bytes | None) -> Raster:
    """Take the second of two channels, or the fourth of four, for alpha."""
    if samples.shape[2] in (2, 4):
        return Raster(samples[..., :-1], samples[..., -1], profile)
    return Raster(samples, None, profile)


def orientation(image: Image.Image) -> object:
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except SyntaxError:  # Pillow's word for a damaged EXIF block, which does not harm the pixels.
        return None


def unpack(file: BinaryIO, plugin: Plugin, rawmode: str) -> np.ndarray:
    """Decode with another of Pillow's raw modes than the one that it would choose."""
    image = open_image(file, plugin)
    (tile,) = image.tile
    args = (rawmode, *tile.args[1:]) if isinstance(tile.args, tuple) else rawmode
    image.tile = [tile._replace(args=args)]
    return np.asarray(image)


def unpack_16_bits(file: BinaryIO, plugin: Plugin, mode: str, order: str) -> np.ndarray:
    """Decode 16-bit RGB or RGBA whose decompressed samples have the byte order "B" or "L".

    Pillow keeps only the high byte of each sample. Told the opposite order, it keeps the low byte.
    """
    samples = unpack(file, plugin, f"{mode};16{order}").astype(np.uint16)
    samples <<= 8
    samples |= unpack(file, plugin, f"{mode};16{'L' if order == 'B' else 'B'}")
    return samples


def write(file: BinaryIO, raster: Raster, format: str) -> None:
    samples = raster.interleaved()
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    profile = {"icc_profile": raster.icc_profile} if raster.icc_profile else {}
    image.save(file, format, **profile, **_SAVE_OPTIONS.get(format, {}))
