"""PNG. libpng decodes and encodes the pixels, 16-bit colour included. The chunks around them are handled here."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.formats import exif, pillow
from torchbilevel._io.raster import METRES_PER_INCH, Raster, check_size, split_alpha
from torchbilevel._io.stack import Stack, single_page

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
# Colour spaces, physical sizes and texts, which stay true of a restored image.
_COPIED_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"sCAL", b"pCAL", b"oFFs", b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
# Far above any real profile or XMP block; a few bytes must not unpack to gigabytes.
_LARGEST_BLOCK = 2**26
_GREY, _METRE = 0, 1


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    view, start, kind = memoryview(content), len(SIGNATURE), b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", view, start)
        end = start + 8 + length
        if struct.unpack_from(">I", view, end) != (zlib.crc32(view[start + 4 : end]),):
            raise ValueError("a chunk has a wrong checksum")
        yield kind, view[start + 8 : end]
        start = end + 4


def _chunk(kind: bytes, data: bytes | memoryview) -> bytes:
    checksum = zlib.crc32(data, zlib.crc32(kind))
    return b"".join([struct.pack(">I", len(data)), kind, data, struct.pack(">I", checksum)])


def _inflated(data: bytes) -> bytes | None:
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        block = inflater.decompress(data, _LARGEST_BLOCK)
        return block if inflater.eof else None
    return None


def read(file: BinaryIO, axes: str | None) -> Stack:
    chunks = list(_chunks(file.read()))
    found = {kind: bytes(data) for kind, data in chunks if kind != b"IDAT"}
    if chunks[0][0] != b"IHDR":
        raise FileFormatError("the file is damaged: it does not start with a header")
    width, height, bits, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    check_size(height, width)
    pillow.check_still(int.from_bytes(found.get(b"acTL", b"")[:4]))
    bare = b"".join([SIGNATURE, *(_chunk(kind, data) for kind, data in chunks if kind in _PIXEL_CHUNKS)])
    samples = np.atleast_3d(imagecodecs.png_decode(bare))
    raster = split_alpha(samples != 0 if (bits, colour_type, samples.shape[2]) == (1, _GREY, 1) else samples)

    copied, xmp, dpi = [], None, None
    for kind, data in chunks:
        if kind == b"iTXt" and data[: len(_XMP)] == _XMP:
            text = bytes(data[len(_XMP) + 2 :]).split(b"\0", 2)[-1]
            xmp = _inflated(text) if any(data[len(_XMP) : len(_XMP) + 1]) else text
        elif kind in _COPIED_CHUNKS:
            copied.append(_chunk(kind, data))
    if len(density := found.get(b"pHYs", b"")) == struct.calcsize(">IIB"):
        across, down, unit = struct.unpack(">IIB", density)
        if unit == _METRE:
            dpi = (across * METRES_PER_INCH, down * METRES_PER_INCH)
        else:
            copied.append(_chunk(b"pHYs", density))
    profile = _inflated(found.get(b"iCCP", b"").partition(b"\0")[2][1:])
    raster = replace(raster, icc_profile=profile, dpi=dpi, exif=found.get(b"eXIf"), xmp=xmp)
    return single_page("PNG", exif.turned_upright(raster), axes, header=copied)


def write(file: BinaryIO, raster: Raster, copied: list[bytes] | None) -> None:
    if raster.pixels.dtype == bool:
        pillow.write(buffer := io.BytesIO(), Raster(raster.pixels), "PNG")
        encoded = buffer.getvalue()
    else:
        # The low bits of a photograph are noise, in which a search for long matches only costs time.
        samples = np.ascontiguousarray(raster.interleaved())
        encoded = bytes(imagecodecs.png_encode(samples, strategy=zlib.Z_RLE))
    chunks = list(copied or ())
    if raster.icc_profile:
        chunks.append(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(raster.icc_profile)))
    if raster.dpi:
        per_metre = (round(dpi / METRES_PER_INCH) for dpi in raster.dpi)
        chunks.append(_chunk(b"pHYs", struct.pack(">IIB", *per_metre, _METRE)))
    if raster.exif:
        chunks.append(_chunk(b"eXIf", raster.exif))
    if raster.xmp:
        chunks.append(_chunk(b"iTXt", _XMP + b"\0\0\0\0" + raster.xmp))
    after_header = len(SIGNATURE) + len(_chunk(*next(_chunks(encoded))))
    for part in (encoded[:after_header], *chunks, encoded[after_header:]):
        file.write(part)
