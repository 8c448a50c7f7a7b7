"""Write TIFF pages one at a time.

A copy has its original's pages in their order, so the original's description stays true of it, word for word.
"""

import math
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchbilevel._io.formats.tiff import calibration, exif_directories
from torchbilevel._io.raster import TRANSPOSING, Raster
from torchbilevel._io.stack import Stack

_COPIED_TAGS = (
    *("DocumentName", "Make", "Model", "DateTime", "Artist", "HostComputer", "Copyright", "XMP", "IPTCNAA"),
    *("XPosition", "YPosition", "IJMetadataByteCounts", "IJMetadata", "GDAL_METADATA", "GDAL_NODATA"),
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"),
    *("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag"),
)
_LOSSLESS = (
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
# Offsets in a classic TIFF have 32 bits. Room is left for metadata, each page's tags, and noise that LZW enlarges.
_LARGEST_CLASSIC, _TAG_BYTES, _WORST_GROWTH = 2**32 - 2**26, 256, 1.5


def header_of(tiff: Any, page: Any, first: Raster, tinted: bool) -> dict[str, Any]:
    """The options with which tifffile writes a file like this one. `first` is `page`, decoded."""
    tags = [page.tags[name].astuple() for name in _COPIED_TAGS if name in page.tags]
    if bits := calibration.significant_bits(tiff, page):
        tags.append((tifffile.TIFF.TAGS["MaxSampleValue"], "H", 1, min(2**bits, 2**16) - 1, True))
    header = {"byteorder": tiff.byteorder, "extratags": tags, "metadata": None}
    header["exif"] = exif_directories.read(Path(tiff.filehandle.path), page)
    header["one_page"] = tiff.is_imagej and len(tiff.pages) == 1 and tiff.series[0].size > page.size
    turned = page.tags.valueof("Orientation") in TRANSPOSING
    same_samples = first.shape[0] + (first.alpha is not None) == page.samplesperpixel
    states_shape = tiff.is_ome or tiff.is_shaped
    if page.description and not (
        states_shape and (turned or not same_samples or len(tiff.series) > 1 > tiff.is_ome)
    ):
        header["description"] = page.description.encode()
    if density := calibration.resolution(page):
        header["resolution"] = density[::-1] if turned else density
        header["resolutionunit"] = page.resolutionunit if page.resolutionunit in (2, 3) else 1
    if page.compression in _LOSSLESS and first.pixels.dtype != bool:
        header["compression"] = page.compression
    if tinted:
        header |= {"photometric": "palette", "colormap": page.colormap}
    elif page.photometric == PHOTOMETRIC.MINISBLACK:
        header["photometric"] = "minisblack"
    return header


def _new_header(like: Stack, ome: bool) -> dict[str, Any]:
    if like.layout.axes != "TZCYX":
        return {"metadata": None} | (
            {"resolution": like.first.dpi, "resolutionunit": "inch"} if like.first.dpi else {}
        )
    metadata: dict[str, Any] = {"axes": like.layout.axes}
    if ome or like.dtype.name not in _IMAGEJ_TYPES:
        sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", like.spacing or (), strict=False)}
        return {
            "ome": True,
            "metadata": metadata | sizes | ({"SignificantBits": like.bits} if like.bits else {}),
        }
    if like.spacing is None:
        return {"imagej": True, "metadata": metadata}
    z, y, x = like.spacing
    return {"imagej": True, "metadata": metadata | {"spacing": z, "unit": "um"}, "resolution": (1 / x, 1 / y)}


def write(file: BinaryIO, like: Stack, pages: Iterator[Raster], ome: bool) -> None:
    options = dict(like.header or _new_header(like, ome))
    channels, height, width = like.first.shape
    samples, planar = channels + (like.first.alpha is not None), like.layout.axes.endswith("YX")
    planar &= like.layout.within_page is not None
    options.setdefault("photometric", "rgb" if channels == 3 else "minisblack")
    extras = [EXTRASAMPLE.UNSPECIFIED] * (channels - (3 if options["photometric"] == "rgb" else 1))
    extras += [EXTRASAMPLE.UNASSALPHA] * (samples - channels)
    if profile := like.first.icc_profile:
        tag = (tifffile.TIFF.TAGS["InterColorProfile"], 7, len(profile), profile, True)
        options["extratags"] = [*options.get("extratags", ()), tag]
    plane = (
        (height, width) if samples == 1 else (samples, height, width) if planar else (height, width, samples)
    )
    leading = like.layout.sizes[:-2] if options["metadata"] else (len(like.places),)
    # Past 4 GB, ImageJ keeps one page's tags and then all the data, and cannot read BigTIFF.
    if one_page := options.pop("one_page", False):
        leading = (1,)
    size = math.prod(leading) * (math.prod(plane) * like.dtype.itemsize + _TAG_BYTES)
    large = (
        size * (_WORST_GROWTH if "compression" in options else 1) > _LARGEST_CLASSIC
        and "imagej" not in options
    )
    exif = options.pop("exif", {})
    if exif := {} if large else exif:
        options["extratags"] = [*options["extratags"], *exif_directories.placeholders(exif)]

    def arrays() -> Iterator[np.ndarray]:
        for page in pages:
            yield (np.moveaxis(page.interleaved(), -1, 0) if planar else page.interleaved()).reshape(plane)

    tifffile.imwrite(
        file,
        # tifffile packs bits only when it is given an array.
        np.stack(list(arrays())) if like.dtype == bool else islice(arrays(), math.prod(leading)),
        shape=(*leading, *plane),
        dtype=like.dtype,
        bigtiff=large,
        planarconfig=None if samples == 1 else "separate" if planar else "contig",
        extrasamples=extras or None,
        **options,
    )
    if one_page:
        file.seek(0, os.SEEK_END)
        for array in arrays():
            file.write(array.astype(array.dtype.newbyteorder(options["byteorder"])).tobytes())
    if exif:
        exif_directories.append(file, exif, options["byteorder"])
