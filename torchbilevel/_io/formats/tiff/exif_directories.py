"""Carry the EXIF and GPS directories of a TIFF file over to its copy, which tifffile cannot write."""

import os
import struct
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from PIL import ExifTags, Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2

_GROUPS = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_LONG = 4
# These hold offsets into the old file.
_NOT_MOVABLE = (ExifTags.IFD.Interop, ExifTags.Base.MakerNote)


def read(path: Path, page: Any) -> dict[int, dict[int, Any]]:
    """The tags of each directory that the page points to. A damaged one does not harm the pixels."""
    found = {}
    for group in (group for group in _GROUPS if group in page.tags):
        with suppress(Exception), open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            tags = Image.Exif()
            tags.load_from_fp(file)
            entries = {code: value for code, value in tags.get_ifd(group).items() if code not in _NOT_MOVABLE}
            _encoded(entries, group, "<", 0)
            found[int(group)] = entries
    return found


def _encoded(entries: dict[int, Any], group: int, byteorder: str, offset: int) -> bytes:
    directory = ImageFileDirectory_v2(prefix=b"II" if byteorder == "<" else b"MM", group=group)
    directory.update(entries)
    return directory.tobytes(offset)


def placeholders(directories: dict[int, dict[int, Any]]) -> list[tuple[Any, ...]]:
    """Tags for tifffile to write. Each has the unused code just below the one that it stands for, and sorts alike."""
    return [(group - 1, _LONG, 1, 0, True) for group in directories]


def append(file: BinaryIO, directories: dict[int, dict[int, Any]], byteorder: str) -> None:
    """To a finished classic TIFF whose first page has the placeholders."""
    file.seek(4)
    (first,) = struct.unpack(f"{byteorder}I", file.read(4))
    file.seek(first)
    (count,) = struct.unpack(f"{byteorder}H", file.read(2))
    entry = struct.Struct(f"{byteorder}HHII")
    codes = [code for code, *_ in entry.iter_unpack(file.read(count * entry.size))]
    for group, entries in directories.items():
        end = file.seek(0, os.SEEK_END)
        file.write(bytes(end % 2) + _encoded(entries, group, byteorder, end + end % 2))
        file.seek(first + 2 + codes.index(group - 1) * entry.size)
        file.write(entry.pack(group, _LONG, 1, end + end % 2))
