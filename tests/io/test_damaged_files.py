"""Seeded mutations of valid files. Each is read and can be written again, or is refused in one line."""

import os
import random
import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from rasters import copy

import torchbilevel as tb

ROUNDS = int(os.environ.get("TORCHBILEVEL_MUTATIONS", 40))
VOLUME = np.random.default_rng(0).integers(0, 4096, (3, 2, 5, 6), np.uint16)


def photograph(path):
    tags = Image.Exif()
    tags[0x0112] = 6
    Image.fromarray(VOLUME.reshape(6, 10, 3).astype(np.uint8)).save(path, exif=tags, dpi=(72, 72))


def tiff(**options):
    metadata = {"axes": "ZCYX", "spacing": 2, "unit": "um", "PhysicalSizeX": 1, "Labels": list("abcdef")}
    return lambda path: tifffile.imwrite(path, VOLUME, metadata=metadata, **options)


def floats(path):
    tb.write_stack(path, torch.rand(3, 5, 6))


WRITERS = {
    **dict.fromkeys(("x.png", "x.jpg", "x.webp", "x.bmp", "x.tif"), photograph),
    **dict.fromkeys(("x.nii", "x.nii.gz", "x.npy"), floats),
    "imagej.tif": tiff(imagej=True),
    "ome.tif": tiff(ome=True, compression="zlib"),
    "shaped.tif": tiff(tile=(16, 16), compression="lzw"),
}


def with_right_checksums(png):
    """Otherwise a mutation would never get past them."""
    start = 8
    while start + 12 <= len(png) and (end := start + 8 + int.from_bytes(png[start : start + 4])) + 4 <= len(
        png
    ):
        png[end : end + 4] = struct.pack(">I", zlib.crc32(png[start + 4 : end]))
        start = end + 4
    return png


@pytest.mark.parametrize("name", WRITERS)
def test_a_mutated_file_is_copied_or_refused_in_one_line(tmp_path, name, capfd, caplog):
    path, rng, refused = tmp_path / name, random.Random(name), 0
    WRITERS[name](path)
    original = path.read_bytes()
    for _ in range(ROUNDS):
        content = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            content[rng.randrange(len(content))] = rng.choice([0, 1, 255, 57, rng.randrange(256)])
        content = content[: rng.randrange(len(content))] if rng.random() < 0.1 else content
        path.write_bytes(with_right_checksums(content) if name == "x.png" else content)
        try:
            stack = tb.read_stack(path)
        except tb.FileFormatError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
            continue
        assert stack.isfinite().all()
        copy(path, tmp_path / f"copy{name}")
        assert tb.read_stack(tmp_path / f"copy{name}").shape == stack.shape
    assert refused > 0
    assert not capfd.readouterr().err
    assert not caplog.records
