import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, ImageOps
from rasters import copy, read_raster, write_raster

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.raster import Raster
from torchbilevel.data import read_image, write_image


def noise(*shape, dtype=np.uint8):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind in "fb":
        return (rng.random(shape) < 0.5) if dtype is bool else rng.normal(size=shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png_bytes(width, height, bits, colour_type, rows, before=b"", after=b""):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0))
    data = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + before + data + after + chunk(b"IEND", b"")


def exif(orientation):
    tags = Image.Exif()
    tags[0x0112] = orientation
    return tags


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif", ".webp", ".jpg"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_eight_bit_files_read_as_pillow_shows_them(tmp_path, suffix, mode):
    path = tmp_path / f"x{suffix}"
    source = Image.fromarray(noise(6, 9, 3)).convert(mode)
    (source.convert("RGB") if (suffix, mode) == (".jpg", "P") else source).save(path)
    with Image.open(path) as file:
        expected = np.atleast_3d(file.convert("L" if file.mode in "1L" else "RGB"))
    image = read_image(path)
    assert image.dtype == torch.float32
    assert image.is_contiguous()
    np.testing.assert_allclose(image.permute(1, 2, 0), expected / 255, atol=1e-7)


@pytest.mark.parametrize(("channels", "colour_type"), [(1, 0), (2, 4), (3, 2), (4, 6)])
def test_a_png_keeps_16_bits_and_drops_alpha(tmp_path, channels, colour_type):
    samples = noise(5, 7, channels, dtype=np.uint16)
    path = tmp_path / "x.png"
    path.write_bytes(png_bytes(7, 5, 16, colour_type, [row.astype(">u2").tobytes() for row in samples]))
    colour = samples[..., : 1 if channels < 3 else 3]
    np.testing.assert_allclose(read_image(path).permute(1, 2, 0), colour / 65535, atol=1e-7)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
@pytest.mark.parametrize("channels", [1, 3])
def test_every_16_bit_value_survives_reading_and_writing(tmp_path, suffix, channels):
    samples = np.resize(np.arange(65536, dtype=np.uint16), (128, 512, channels))
    first, second, third = (tmp_path / f"{name}{suffix}" for name in "abc")
    write_raster(first, Raster(samples))
    write_image(second, read_image(first), bits=16)
    np.testing.assert_array_equal(read_raster(second).pixels, samples, strict=True)
    write_image(third, read_image(first))
    assert torch.equal(read_image(third), read_image(first))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_another_decoder_reads_our_16_bit_png(tmp_path, channels):
    png = pytest.importorskip("png")
    samples = noise(5, 7, channels, dtype=np.uint16)
    raster = Raster(samples) if channels % 2 else Raster(samples[..., :-1], samples[..., -1])
    write_raster(tmp_path / "x.png", raster)
    rows = png.Reader(bytes=(tmp_path / "x.png").read_bytes()).read()[2]
    np.testing.assert_array_equal(np.array(list(rows)).reshape(samples.shape), samples)


@pytest.mark.parametrize(
    ("suffix", "dtype", "channels", "alpha"),
    [
        *((".png", t, c, a) for t in (np.uint8, np.uint16) for c in (1, 3) for a in (False, True)),
        *((".tif", t, c, a) for t in (np.uint16, np.int16, np.float32) for c in (1, 2, 3, 4) for a in (0, 1)),
        *((suffix, bool, 1, False) for suffix in (".png", ".tif", ".bmp", ".npy")),
        (".webp", np.uint8, 3, True),
        (".bmp", np.uint8, 3, False),
        (".bmp", np.uint8, 3, True),
        (".npy", np.float16, 5, False),
    ],
)
def test_copying_keeps_type_channels_alpha_and_profile(tmp_path, suffix, dtype, channels, alpha):
    samples = noise(10, 13, channels + 1, dtype=dtype)
    profile = (
        None
        if suffix in (".bmp", ".npy")
        else ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    )
    original = Raster(samples[..., :-1], samples[..., -1] if alpha else None, profile)
    path = tmp_path / f"x{suffix}"
    write_raster(path, original)
    copy(path, path)
    result = read_raster(path)
    np.testing.assert_array_equal(result.interleaved(), original.interleaved(), strict=True)
    assert result.shape == (channels, 10, 13)
    assert result.icc_profile == profile


def test_another_decoder_sees_the_alpha_of_our_bmp(tmp_path):
    cv2 = pytest.importorskip("cv2")
    samples = noise(5, 7, 4)
    write_raster(tmp_path / "x.bmp", Raster(samples[..., :3], samples[..., 3]))
    found = cv2.imread(str(tmp_path / "x.bmp"), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(found[..., [2, 1, 0, 3]], samples)


def test_an_image_of_several_bands_is_written_whole(tmp_path):
    image = torch.randint(65536, (1, 1100, 1000)) / 65535
    write_image(tmp_path / "x.png", image)
    assert torch.equal(read_image(tmp_path / "x.png"), image)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
@pytest.mark.parametrize("orientation", range(9))
def test_exif_orientation_is_applied(tmp_path, suffix, orientation):
    path = tmp_path / f"x{suffix}"
    Image.fromarray(noise(6, 9, 3 if suffix == ".jpg" else 4)).save(path, exif=exif(orientation))
    with Image.open(path) as file:
        expected = np.asarray(ImageOps.exif_transpose(file))
    np.testing.assert_array_equal(read_raster(path).interleaved(), expected)


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_16_bit_png_is_turned_wherever_its_exif_is(tmp_path, place):
    samples = noise(5, 7, 3, dtype=np.uint16)
    tag = chunk(b"eXIf", exif(6).tobytes().removeprefix(b"Exif\0\0"))
    path = tmp_path / "x.png"
    path.write_bytes(png_bytes(7, 5, 16, 2, [row.astype(">u2").tobytes() for row in samples], **{place: tag}))
    np.testing.assert_array_equal(read_raster(path).pixels, np.rot90(samples, -1))


@pytest.mark.parametrize(("bits", "row"), [(1, b"\x80"), (2, b"\x60"), (4, b"\x12"), (16, b"\0\1\0\2")])
def test_a_transparent_colour_becomes_alpha(tmp_path, bits, row):
    path = tmp_path / "x.png"
    path.write_bytes(png_bytes(2, 1, bits, 0, [row], before=chunk(b"tRNS", b"\0\1")))
    assert read_raster(path).alpha.tolist() == [[0, 65535 if bits == 16 else 255]]


def test_a_cmyk_jpeg_becomes_rgb(tmp_path):
    Image.new("CMYK", (8, 8), (255, 0, 102, 51)).save(tmp_path / "x.jpg", quality=100)
    assert read_image(tmp_path / "x.jpg")[:, 0, 0].tolist() == pytest.approx([0, 0.8, 0.48], abs=0.01)


@pytest.mark.parametrize("shape", [(6, 9), (1, 6, 9), (3, 6, 9), (6, 9, 3), (6, 9, 1)])
def test_an_array_keeps_its_values_and_its_layout(tmp_path, shape):
    array = 100 * noise(*shape, dtype=np.float32)
    np.save(tmp_path / "x.npy", np.asfortranarray(array.astype(">f4")))
    expected = array.transpose(2, 0, 1) if shape[-1] < 9 else array.reshape(-1, 6, 9)
    np.testing.assert_array_equal(read_image(tmp_path / "x.npy"), expected)
    copy(tmp_path / "x.npy", tmp_path / "y.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), array, strict=True)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[0, np.nan, np.inf]]), "NaN or Inf in 2 "),
        (np.array([[1e300]]), "NaN or Inf"),
        (np.zeros((4, 4), np.int64), "int64"),
        (np.zeros((4, 4), complex), "complex"),
        (np.full((2, 2), None), "object"),
        (np.zeros((2, 3, 8, 8)), "not one image"),
        (np.zeros((0, 8)), "no pixels"),
    ],
)
def test_an_array_that_is_no_image_is_refused(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(FileFormatError, match=rf"x\.npy.*{message}"):
        read_image(tmp_path / "x.npy")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
def test_a_truncated_file_is_refused_in_one_line(tmp_path, suffix, capfd, caplog):
    path = tmp_path / f"x{suffix}"
    write_image(path, torch.rand(3, 16, 16))
    content = path.read_bytes()
    for length in range(0, len(content) - 16, 23):
        path.write_bytes(content[:length])
        with pytest.raises(FileFormatError, match=rf"x\{suffix}: [^\n]*$"):
            read_image(path)
    assert not capfd.readouterr().err
    assert not caplog.records


def test_a_png_with_a_wrong_checksum_is_refused(tmp_path):
    content = bytearray(png_bytes(2, 1, 8, 0, [b"ab"]))
    content[-13] ^= 1
    (tmp_path / "x.png").write_bytes(content)
    with pytest.raises(FileFormatError, match="damaged"):
        read_image(tmp_path / "x.png")


def test_the_pixel_limit_is_checked_from_the_header(tmp_path):
    (tmp_path / "x.png").write_bytes(png_bytes(30000, 20000, 8, 2, []))
    with open(tmp_path / "x.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (3, 20000, 30000)}
        np.lib.format.write_array_header_1_0(file, header)
    for name, marker, offset, size in [
        ("x.jpg", b"\xff\xc0", 5, struct.pack(">HH", 20000, 30000)),
        ("x.bmp", b"BM", 18, struct.pack("<II", 30000, 20000)),
    ]:
        write_image(tmp_path / name, torch.zeros(8, 8))
        content = (tmp_path / name).read_bytes()
        start = content.index(marker) + offset
        (tmp_path / name).write_bytes(content[:start] + size + content[start + len(size) :])
    for path in tmp_path.iterdir():
        with pytest.raises(FileFormatError, match="30000x20000 is past the limit of 500 megapixels"):
            read_image(path)


def test_our_limit_holds_in_place_of_pillows(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    for name in ("x.png", "x.jpg", "x.bmp", "x.tif"):
        write_image(tmp_path / name, torch.rand(3, 8, 8))
        assert read_image(tmp_path / name).shape == (3, 8, 8)


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_an_animation_is_refused(tmp_path, suffix):
    first, second = (Image.fromarray(frame) for frame in noise(2, 8, 8, 3))
    first.save(tmp_path / f"x{suffix}", save_all=True, append_images=[second])
    with pytest.raises(FileFormatError, match="2 frames"):
        read_image(tmp_path / f"x{suffix}")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_a_copy_keeps_exif_and_is_not_turned_twice(tmp_path, suffix):
    tags, source, target = exif(6), tmp_path / f"x{suffix}", tmp_path / f"y{suffix}"
    tags[0x010F] = "a maker"
    tags[0x8769], tags[0x8825] = {0x8827: 3200, 0x9003: "2020:01:02 03:04:05"}, {1: "N"}
    Image.fromarray(noise(6, 9, 3)).save(source, exif=tags.tobytes())
    copy(source, target)
    with Image.open(target) as file:
        found = file.getexif()
        assert (file.size, found.get(0x0112, 1), found[0x010F]) == ((6, 9), 1, "a maker")
        assert (found.get_ifd(0x8769), found.get_ifd(0x8825)) == (tags[0x8769], tags[0x8825])


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif", ".bmp"])
def test_a_copy_keeps_its_dots_per_inch_in_any_format(tmp_path, suffix, target):
    Image.fromarray(noise(6, 9, 3)).save(tmp_path / f"x{suffix}", dpi=(300, 600))
    copy(tmp_path / f"x{suffix}", tmp_path / f"y{target}")
    with Image.open(tmp_path / f"y{target}") as file:
        assert tuple(map(float, file.info["dpi"])) == pytest.approx((300, 600), abs=0.02)


XMP = b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b"<x>" + b" " * 3_000_000 + b"</x>")


@pytest.mark.parametrize(
    "extra",
    [chunk(b"iTXt", XMP), chunk(b"eXIf", b"MM\0*"), chunk(b"eXIf", b""), chunk(b"iCCP", b"a\0\0b")],
    ids=len,
)
def test_a_png_with_large_or_broken_metadata_is_read_and_copied(tmp_path, extra):
    text = chunk(b"tEXt", b"Author\0someone")
    (tmp_path / "x.png").write_bytes(png_bytes(2, 1, 8, 0, [b"\0\xff"], before=extra, after=text))
    copy(tmp_path / "x.png", tmp_path / "y.png")
    assert read_image(tmp_path / "y.png").tolist() == [[[0, 1]]]
    assert text in (tmp_path / "y.png").read_bytes()
    assert len(read_raster(tmp_path / "y.png").xmp or b"") == (3_000_007 if XMP in extra else 0)


def test_the_content_decides_the_format(tmp_path):
    path = tmp_path / "x.jpg"
    path.write_bytes(png_bytes(2, 1, 8, 0, [b"\0\xff"]))
    assert read_image(path).tolist() == [[[0, 1]]]
    path.write_text("<html>")
    with pytest.raises(FileFormatError, match="not a PNG"):
        read_image(path)


def test_integer_samples_are_clipped_and_rounded(tmp_path):
    write_image(
        tmp_path / "x.PNG", torch.tensor([[-0.2, 0.4 / 255, 0.6 / 255, 1.3]], requires_grad=True), bits=8
    )
    with Image.open(tmp_path / "x.PNG") as file:
        assert np.asarray(file).tolist() == [[0, 0, 1, 255]]


@pytest.mark.parametrize(
    ("name", "image", "bits", "message"),
    [
        ("x.tif", torch.full((8, 8), torch.nan), None, "NaN"),
        ("x.png", torch.zeros(8, 8, dtype=torch.uint8), None, "floating-point"),
        ("x.png", torch.zeros(8, 8, 3), None, "channels-last"),
        ("x.png", torch.zeros(2, 3, 8, 8), None, "one image"),
        ("x.png", torch.zeros(2, 8, 8), None, "2 channels"),
        ("x.png", torch.full((8, 8), 128.0), None, "rescale"),
        ("x.png", torch.zeros(8, 8), 12, "bits"),
        ("x.jpg", torch.zeros(8, 8), 16, "JPEG cannot hold uint16"),
        ("x.webp", torch.zeros(1, 20000), None, "longer"),
        ("x.gif", torch.zeros(8, 8), None, "extension"),
    ],
)
def test_a_refused_write_leaves_the_old_file(tmp_path, name, image, bits, message):
    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(InputError, match=message):
        write_image(tmp_path / name, image, bits=bits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
@pytest.mark.parametrize("missing", [1, 5000])
def test_running_out_of_room_is_an_error_that_leaves_the_old_file(tmp_path, suffix, missing):
    resource = pytest.importorskip("resource")
    path, image = tmp_path / f"x{suffix}", torch.rand(3, 70, 70)
    write_image(path, image)
    room = path.stat().st_size - missing
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"too large.*x\{suffix}"):
            write_image(path, image)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
