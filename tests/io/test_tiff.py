import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from rasters import read_raster

from torchbilevel._core.errors import FileFormatError
from torchbilevel.data import read_image

WORDS = np.random.default_rng(0).integers(0, 65536, (6, 9, 4), np.uint16)
BYTES = (WORDS >> 8).astype(np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.tif"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"tile": (16, 16)},
        {"compression": "zlib", "predictor": True},
        {"compression": "zstd"},
        {"compression": "lzw"},
    ],
)
@pytest.mark.parametrize("planar", [False, True])
def test_every_layout_of_16_bit_colour_reads_the_same(path, options, planar):
    planes = WORDS[..., :3].transpose(2, 0, 1)
    layout = "separate" if planar else "contig"
    tifffile.imwrite(
        path, planes if planar else WORDS[..., :3], photometric="rgb", planarconfig=layout, **options
    )
    np.testing.assert_allclose(read_image(path), planes / 65535, atol=1e-7)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "packbits"])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK"])
def test_eight_bit_modes_read_as_pillow_shows_them(path, mode, compression):
    source = Image.frombytes("CMYK" if mode == "CMYK" else "RGBA", (9, 6), BYTES.tobytes())
    source = source.convert("RGB").convert("P") if mode == "P" else source.convert(mode)
    source.save(path, compression=compression)
    expected = np.atleast_3d(source.convert("L" if mode in ("1", "L", "LA") else "RGB"))
    np.testing.assert_allclose(read_image(path).permute(1, 2, 0), expected / 255, atol=1e-7)


@pytest.mark.parametrize("samples", [WORDS[..., 0], WORDS[..., 0].astype(np.float32) - 0.5])
def test_lzw_keeps_deep_grey(path, samples):
    Image.fromarray(samples).save(path, compression="tiff_lzw")
    np.testing.assert_array_equal(read_raster(path).pixels[..., 0], samples, strict=True)


@pytest.mark.parametrize("channels", [3, 4])
def test_lzw_keeps_16_bit_colour(path, channels):
    cv2 = pytest.importorskip("cv2")
    cv2.imwrite(str(path), WORDS[..., [2, 1, 0, 3][:channels]], [cv2.IMWRITE_TIFF_COMPRESSION, 5])
    np.testing.assert_array_equal(read_raster(path).interleaved(), WORDS[..., :channels], strict=True)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(path, orientation, compression):
    source = Image.fromarray(BYTES)
    source.save(path, tiffinfo={0x0112: orientation}, compression=compression)
    source.getexif()[0x0112] = orientation
    np.testing.assert_array_equal(read_raster(path).interleaved(), ImageOps.exif_transpose(source))


def test_white_is_one_when_the_file_stores_it_as_zero(path):
    tifffile.imwrite(path, WORDS[..., 0], photometric="miniswhite")
    np.testing.assert_allclose(read_image(path)[0], 1 - WORDS[..., 0] / 65535, atol=1e-7)


def test_signed_samples_span_the_unit_interval(path):
    tifffile.imwrite(path, np.array([[-32768, 32767]], np.int16))
    assert read_image(path).tolist() == [[[0, 1]]]


def test_premultiplied_colour_is_divided_by_its_alpha(path):
    samples = np.array([[[10, 20, 51, 51], [0, 0, 0, 0]]], np.uint8)
    tifffile.imwrite(path, samples, photometric="rgb", extrasamples=["assocalpha"])
    assert read_raster(path).pixels.tolist() == [[[50, 100, 255], [0, 0, 0]]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
        {"truncate": True},
        {"ome": True, "metadata": {"axes": "ZYX"}},
        {"volumetric": True},
    ],
)
def test_a_stack_is_never_cut_to_its_first_page(path, options):
    tifffile.imwrite(path, np.zeros((5, 16, 16), np.uint16), **options)
    with pytest.raises(FileFormatError, match="5 pages"):
        read_image(path)


def test_a_stack_truncated_after_its_first_page_is_refused(path):
    for _ in range(2):
        tifffile.imwrite(path, WORDS[..., 0], append=True, metadata=None)
    with tifffile.TiffFile(path) as file:
        end = file.pages[1].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(FileFormatError, match="truncated"):
        read_image(path)


def test_a_thumbnail_is_not_a_page(path):
    tifffile.imwrite(path, WORDS[::2, ::2, 0], subfiletype=1, metadata=None)
    tifffile.imwrite(path, WORDS[..., 0], append=True, metadata=None)
    np.testing.assert_array_equal(read_raster(path).pixels, WORDS[..., :1])


def test_nan_is_refused(path):
    tifffile.imwrite(path, np.array([[0, np.nan]], np.float32))
    with pytest.raises(FileFormatError, match="NaN"):
        read_image(path)


def test_an_unknown_colour_space_is_refused(path):
    tifffile.imwrite(path, BYTES[..., :3], photometric="cielab")
    with pytest.raises(FileFormatError, match="CIELAB"):
        read_image(path)


def test_the_pixel_limit_is_checked_from_the_header(path):
    tifffile.imwrite(path, BYTES[..., 0], metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(30000)
    with pytest.raises(FileFormatError, match="past the limit"):
        read_image(path)
