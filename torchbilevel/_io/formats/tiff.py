"""TIFF through tifffile, with Pillow's libtiff for the compressions that tifffile alone cannot undo."""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.formats import pillow
from torchbilevel._io.raster import Raster, bands, check_sample_type, check_size, sample_range

_NEEDS_CODECS = "this kind of TIFF needs more codecs: pip install imagecodecs"


def read(file: BinaryIO) -> Raster:
    with _no_log(), tifffile.TiffFile(file) as tiff:
        page = _only_page(tiff)
        check_size(page.imagelength, page.imagewidth, page.samplesperpixel)
        check_sample_type(page.dtype)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > tiff.filehandle.size:
            raise FileFormatError("the file is truncated")
        try:
            samples = page.asarray(squeeze=False)
        except (ValueError, NotImplementedError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            return _read_with_pillow(file, page)
        # The axes are (planes, depth, H, W, interleaved samples), and one of the outer two has length 1.
        samples = np.moveaxis(samples[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        return _interpret(samples, page).upright(page.tags.valueof("Orientation"))


@contextmanager
def _no_log() -> Iterator[None]:
    """tifffile logs the damage that `read` raises an error for; say it once."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _only_page(tiff: Any) -> Any:
    """The one image in the file, thumbnails apart."""
    pages = [page for page in tiff.pages if not page.is_reduced]
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    # A last page that points to another is what remains of a stack.
    if not pages or any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise FileFormatError("the file is truncated")
    page = pages[0]
    count = len(pages) * page.imagedepth
    if count == 1:  # ImageJ and tifffile can keep a whole stack behind one page.
        count = max(math.prod(series.shape) for series in tiff.series) // max(1, page.size)
        count = max(count, (tiff.imagej_metadata or {}).get("images", 1))
    if count > 1:
        raise FileFormatError(f"it is a multi-page TIFF with {count} pages; save each page as its own file")
    return page


def _interpret(samples: np.ndarray, page: Any) -> Raster:
    """Turn stored samples into grey, RGB or plain channels, with alpha apart."""
    photometric, profile = page.photometric, page.tags.valueof("InterColorProfile")
    low, high = sample_range(samples.dtype)
    if photometric == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T
        # The table should have 16 bits, but nearly always holds 8, in its high or its low bytes.
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        return Raster(colours.take(samples[..., 0], axis=0), None, profile)
    if samples.dtype.kind == "u" and page.bitspersample != 8 * samples.itemsize:
        tops = 2 ** np.array(page.bitspersample, np.float32) - 1
        samples = np.rint(samples * (high / tops)).astype(samples.dtype)

    alpha = None
    last = page.extrasamples[-1] if page.extrasamples else None
    unlabelled_alpha = photometric == PHOTOMETRIC.RGB and samples.shape[2] == 4 and last is None
    if last in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA) or unlabelled_alpha:
        samples, alpha = samples[..., :-1], samples[..., -1]
        if last == EXTRASAMPLE.ASSOCALPHA:
            for band in bands(samples):
                straight = samples[band] / np.where(alpha[band] > 0, alpha[band] / high, 1)[..., None]
                samples[band] = straight if samples.dtype.kind == "f" else np.rint(straight).clip(low, high)

    decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if photometric == PHOTOMETRIC.MINISWHITE:
        samples = 1 - samples if samples.dtype.kind == "f" else ~samples
    elif photometric == PHOTOMETRIC.SEPARATED and samples.shape[2] == 4 and samples.dtype.kind == "u":
        rgb = (~samples[..., :3]).astype(np.uint32) * ~samples[..., 3:]
        samples, profile = ((rgb + high // 2) // high).astype(samples.dtype), None
    elif photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not decoded_to_rgb:
        name = getattr(photometric, "name", photometric)
        raise FileFormatError(f"its colour space is {name}; save it as grey or RGB")
    return Raster(samples, alpha, profile)


def _read_with_pillow(file: BinaryIO, page: Any) -> Raster:
    """Read the layouts that Pillow decodes without loss, and refuse the others. Pillow turns them upright."""
    try:
        image = pillow.open_image(file, TiffImageFile)
    except SyntaxError as error:
        raise FileFormatError(_NEEDS_CODECS) from error
    whole_words = page.dtype == np.uint16 and page.bitspersample == 16
    native_floats = (
        page.dtype == np.float32 and page.parent.byteorder == {"little": "<", "big": ">"}[sys.byteorder]
    )
    all_samples = len(image.getbands()) == page.samplesperpixel
    bytes_or_less = page.dtype in (np.uint8, np.bool_) and image.mode != "LAB"
    deep_grey = page.photometric == PHOTOMETRIC.MINISBLACK and (whole_words or native_floats)
    if all_samples and page.offset == page.parent.pages.first.offset:
        if bytes_or_less or deep_grey:
            return pillow.to_raster(image)
        interleaved = page.planarconfig == PLANARCONFIG.CONTIG
        straight = EXTRASAMPLE.ASSOCALPHA not in page.extrasamples
        if whole_words and image.mode in ("RGB", "RGBA") and interleaved and straight:
            # libtiff hands over its samples in the machine's byte order.
            samples = pillow.unpack_16_bits(file, TiffImageFile, image.mode, sys.byteorder[0].upper())
            return pillow.split_alpha(samples, image.info.get("icc_profile"))
    raise FileFormatError(_NEEDS_CODECS)


def write(file: BinaryIO, raster: Raster) -> None:
    samples = raster.interleaved()
    channels = raster.shape[0]
    extras = [EXTRASAMPLE.UNSPECIFIED] * (0 if channels == 3 else channels - 1)
    if raster.alpha is not None:
        extras.append(EXTRASAMPLE.UNASSALPHA)
    single = samples.shape[2] == 1
    profile = raster.icc_profile
    tifffile.imwrite(
        file,
        samples[..., 0] if single else samples,
        photometric="rgb" if channels == 3 else "minisblack",
        planarconfig=None if single else "contig",
        extrasamples=extras or None,
        metadata=None,
        extratags=[(tifffile.TIFF.TAGS["InterColorProfile"], 7, len(profile), profile, True)]
        if profile
        else None,
    )
