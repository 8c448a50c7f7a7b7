"""From the samples that a TIFF page stores to grey, RGB or plain channels."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.raster import Raster, bands

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def interpret(samples: np.ndarray, page: Any) -> Raster:
    """`samples` are (H, W, S). Alpha is set apart."""
    photometric, profile = page.photometric, page.tags.valueof("InterColorProfile")
    integers = samples.dtype.kind in "iu"
    low, high = (np.iinfo(samples.dtype).min, np.iinfo(samples.dtype).max) if integers else (0, 1)
    if photometric == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T
        # The table should have 16 bits, but nearly always holds 8, in its high or its low bytes.
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        return Raster(colours.take(samples[..., 0], axis=0), None, profile)
    if samples.dtype in (np.uint8, np.uint16) and page.bitspersample != 8 * samples.itemsize:
        tops = 2 ** np.array(page.bitspersample, np.float32) - 1
        samples = np.rint(samples * (high / tops)).astype(samples.dtype)

    alpha = None
    last = page.extrasamples[-1] if page.extrasamples else None
    unlabelled_alpha = photometric == PHOTOMETRIC.RGB and samples.shape[2] == 4 and last is None
    if samples.shape[2] > 1 and (
        last in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA) or unlabelled_alpha
    ):
        samples, alpha = samples[..., :-1], samples[..., -1]
        if last == EXTRASAMPLE.ASSOCALPHA:
            for band in bands(samples):
                straight = samples[band] / np.where(alpha[band] > 0, alpha[band] / high, 1)[..., None]
                samples[band] = np.rint(straight).clip(low, high) if integers else straight

    decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    if photometric == PHOTOMETRIC.MINISWHITE:
        samples = 1 - samples if samples.dtype.kind == "f" else ~samples
    elif (
        photometric == PHOTOMETRIC.SEPARATED
        and samples.shape[2] == 4
        and samples.dtype in (np.uint8, np.uint16)
    ):
        rgb = (~samples[..., :3]).astype(np.uint32) * ~samples[..., 3:]
        samples, profile = ((rgb + high // 2) // high).astype(samples.dtype), None
    elif photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not decoded_to_rgb:
        name = getattr(photometric, "name", photometric)
        raise FileFormatError(f"its colour space is {name}; save it as grey or RGB")
    return Raster(samples, alpha, profile)
