"""What a TIFF file says of its voxels' size and its camera's depth."""

import math
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

_MICROMETRES = {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "inch": 25400.0, "Å": 1e-4}
# Metadata that cannot be understood does not harm the pixels.
_UNREADABLE = (ElementTree.ParseError, KeyError, TypeError, ValueError, ZeroDivisionError)


def ome_pixels(tiff: Any) -> list[dict[str, str]]:
    """The attributes of each image of an OME file."""
    with suppress(*_UNREADABLE):
        return [
            pixels.attrib for pixels in ElementTree.fromstring(tiff.ome_metadata).iterfind(".//{*}Pixels")
        ]
    return []


def resolution(page: Any) -> tuple[float, float] | None:
    """Pixels to the unit, along x and y."""
    with suppress(*_UNREADABLE):
        (a, b), (c, d) = (page.tags.valueof(name) for name in ("XResolution", "YResolution"))
        return (a / b, c / d) if a and c else None
    return None


def spacing(tiff: Any, page: Any) -> tuple[float, float, float] | None:
    """Along z, y and x, in micrometres; an unknown unit counts as one."""
    steps = []
    with suppress(*_UNREADABLE):
        if ome := ome_pixels(tiff):
            keys = (f"PhysicalSize{axis if f'PhysicalSize{axis}' in ome[0] else 'X'}" for axis in "ZYX")
            steps = [float(ome[0][key]) * _MICROMETRES.get(ome[0].get(f"{key}Unit", ""), 1) for key in keys]
        elif "unit" in (imagej := tiff.imagej_metadata or {}) or "spacing" in imagej:
            across, down = resolution(page) or (math.nan, math.nan)
            units = (imagej.get(key, imagej.get("unit")) for key in ("zunit", "yunit", "unit"))
            # ImageJ leaves out a spacing of 1.
            sizes = (abs(float(imagej.get("spacing", 1))), 1 / down, 1 / across)
            steps = [size * _MICROMETRES.get(str(unit), 1) for size, unit in zip(sizes, units, strict=True)]
    return (steps[0], steps[1], steps[2]) if steps and all(0 < step < math.inf for step in steps) else None


def significant_bits(tiff: Any, page: Any) -> int | None:
    """Only a depth below the sample type's counts, because writers that know no better state the type's."""
    with suppress(*_UNREADABLE):
        if (ome := ome_pixels(tiff)) and "SignificantBits" in ome[0]:
            bits = int(ome[0]["SignificantBits"])
        elif "MicroManagerMetadata" in page.tags:
            bits = int(page.tags.valueof("MicroManagerMetadata")["BitDepth"])
        else:
            # Some writers put the image's own maximum here, which is seldom a power of two less one.
            largest = page.tags.valueof("MaxSampleValue")
            bits = math.log2(1 + (max(largest) if isinstance(largest, tuple) else largest))  # type: ignore[assignment]
        if bits == int(bits) and 8 <= bits < page.bitspersample == 8 * page.dtype.itemsize:
            return int(bits) if page.dtype.kind in "iu" else None
    return None
