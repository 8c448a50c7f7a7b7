"""PNG. Pillow alone would cut 16-bit colour to 8 bits, and cannot write it."""

import struct
import zlib
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL.PngImagePlugin import PngImageFile

from torchbilevel._io.formats import pillow
from torchbilevel._io.raster import Raster, bands, sample_range

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _RGB, _GREY_ALPHA, _RGBA = 0, 2, 4, 6
_BIT_DEPTH_OFFSET = 24
_SUBTRACT_LEFT_FILTER = 1


def read(file: BinaryIO) -> Raster:
    # Decoding does not look at the checksums of the pixel data.
    pillow.open_image(file, PngImageFile).verify()
    file.seek(_BIT_DEPTH_OFFSET)
    bits, colour_type = file.read(2)
    image = pillow.open_image(file, PngImageFile)
    if bits < 16 or colour_type == _GREY:
        raster = pillow.to_raster(image)
    else:
        if colour_type == _GREY_ALPHA:  # Its four bytes a pixel pass through 8-bit RGBA untouched.
            samples = pillow.unpack(file, PngImageFile, "RGBA").view(">u2").astype(np.uint16)
        else:
            samples = pillow.unpack_16_bits(file, PngImageFile, image.mode, "B")
        raster = pillow.split_alpha(samples, image.info.get("icc_profile"))
        # Asking for EXIF decodes the whole image once more, since the chunk may follow the pixels.
        if not _has_exif(file):
            image.info.setdefault("exif", b"")
    if colour_type in (_GREY, _RGB) and "transparency" in image.info:
        raster = _key_to_alpha(raster, np.array(image.info["transparency"]), bits)
    return raster.upright(pillow.orientation(image))


def _has_exif(file: BinaryIO) -> bool:
    file.seek(len(SIGNATURE))
    while True:
        length, kind = struct.unpack(">I4s", file.read(8))
        if kind in (b"eXIf", b"IEND"):
            return kind == b"eXIf"
        file.seek(length + 4, 1)


def _key_to_alpha(raster: Raster, key: np.ndarray, bits: int) -> Raster:
    """Turn a colour that is declared transparent into alpha: restoring would change that colour."""
    pixels = raster.pixels
    if bits == 1:
        pixels, key = pixels * np.uint8(255), key != 0
    if bits < 8 and key < 2**bits:  # Pillow stretches such samples to 8 bits, but not the key.
        key = key * (255 // (2**bits - 1))
    opaque = (pixels != key).any(axis=2)
    return replace(raster, pixels=pixels, alpha=opaque * pixels.dtype.type(sample_range(pixels.dtype)[1]))


def write(file: BinaryIO, raster: Raster) -> None:
    if raster.pixels.dtype != np.uint16:
        pillow.write(file, raster, "PNG")
        return

    def chunk(kind: bytes, data: bytes) -> None:
        file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data)))

    channels, height, width = raster.shape
    channels += raster.alpha is not None
    colour_type = (_GREY, _GREY_ALPHA, _RGB, _RGBA)[channels - 1]
    file.write(SIGNATURE)
    chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))
    if raster.icc_profile:
        chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(raster.icc_profile))
    # The low bytes of a photograph are noise, in which a search for long matches only costs time.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    stride = 2 * channels
    for band in bands(raster.pixels):
        rows = raster.interleaved(band).astype(">u2", order="C").reshape(-1, width * channels).view(np.uint8)
        filters = np.full((len(rows), 1), _SUBTRACT_LEFT_FILTER, np.uint8)
        lines = np.hstack([filters, rows[:, :stride], rows[:, stride:] - rows[:, :-stride]])
        if data := compressor.compress(lines.tobytes()):
            chunk(b"IDAT", data)
    chunk(b"IDAT", compressor.flush())
    chunk(b"IEND", b"")
