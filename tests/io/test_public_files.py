"""Files that others wrote, against decoders that the package does not use."""

import numpy as np
import pytest
from rasters import read_raster, write_raster

from torchbilevel.data import Kodak, PairedFolder, read_image


def test_pngsuite_reads_as_pypng_reads_it_and_survives_writing(shared, tmp_path):
    png = pytest.importorskip("png")
    paths = sorted((shared / "data/formats/pngsuite").glob("*.png"))
    assert len(paths) == 161
    for path in paths:
        width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
        samples = np.array(list(rows)).reshape(height, width, -1)
        if info["planes"] == 1 and not info["greyscale"]:
            expected = np.array(info["palette"])[samples[..., 0]] / 255
        else:
            expected = samples / (2 ** info["bitdepth"] - 1)
        if "transparent" in info:
            expected = np.dstack([expected, (samples != info["transparent"]).any(axis=2)])
        colour = expected[..., : 1 if info["greyscale"] else 3]
        np.testing.assert_allclose(read_image(path).permute(1, 2, 0), colour, atol=1e-7, err_msg=path.name)

        write_raster(tmp_path / "copy.png", read_raster(path))
        _, _, rows, info = png.Reader(bytes=(tmp_path / "copy.png").read_bytes()).read()
        copy = np.array(list(rows)).reshape(height, width, -1) / (2 ** info["bitdepth"] - 1)
        np.testing.assert_allclose(copy, expected, atol=1e-12, err_msg=path.name)


@pytest.mark.parametrize("orientation", [0, 1, 3, 6])
def test_camera_jpegs_read_as_opencv_reads_them(shared, orientation):
    cv2 = pytest.importorskip("cv2")
    path = shared / f"data/formats/exif_orientation/Landscape_{orientation}.jpg"
    image = read_image(path).permute(1, 2, 0).numpy()
    assert image.shape == (1200, 1800, 3)
    assert np.abs(255 * image - cv2.imread(str(path))[..., ::-1]).max() < 1e-4


def test_the_kodak_hashes_are_those_of_the_real_files(shared):
    assert len(Kodak(shared / "data")) == 24


def test_real_camera_pairs_are_matched_unasked(shared):
    pairs = PairedFolder(shared / "data/realnoise")
    assert len(pairs) == 6
    assert [path.name for path in pairs.paths[-1]] == ["d600_iso3200_3_real.png", "d600_iso3200_3_mean.png"]
