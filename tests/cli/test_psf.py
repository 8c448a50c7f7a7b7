from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchbilevel as tb
from torchbilevel._cli.psf import read_array, read_psf

FLAT, DEEP = (1, 200, 200), (50, 200, 200)
TABLE = np.array([[0, 1.5, 0.25], [2, 4, 1e-3], [0.5, 3, 0]])


def gaussian(shape, centre, widths=1.5):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - centre
    values = np.exp(-0.5 * ((offsets / widths) ** 2).sum(-1))
    return values / values.sum()


def distance(kernel, widths=1.5):
    """From the centred Gaussian, as a share of all the light."""
    padded = np.pad(kernel.numpy(), 10)
    return np.abs(padded - gaussian(padded.shape, np.array(padded.shape) // 2, widths)).sum()


def psf_of(values, image=FLAT):
    tifffile.imwrite("psf.tif", values, photometric="minisblack")
    return read_psf(Path("psf.tif"), image)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (gaussian((11, 11), 5), "used as it is"),
        (1e6 * gaussian((12, 12), 6), "divided by its sum, 9.99"),
        (gaussian((16, 16), 7), "moved by (1, 1)"),
        (gaussian((31, 40), (9, 27)), "moved by (6, -7)"),
        (gaussian((512, 512), 256), "cut to the middle"),
        (np.fft.ifftshift(gaussian((32, 32), 16)), "from the corner"),
        (np.rint(100 + 1e5 * gaussian((15, 15), 7)).astype(np.uint16), "background of 100"),
        (np.rint(1e5 * gaussian((15, 15), 7) - 1000).astype(np.int16), "background of -1000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_psf_comes_out_the_same_however_it_was_saved(values, said):
    psf = psf_of(values)
    assert distance(psf.kernel) < 0.005
    assert said in str(psf)


def test_a_noisy_bead_off_centre_on_a_background_leaves_no_haze():
    bead = np.random.default_rng(0).poisson(100 + 3e5 * gaussian((31, 64, 64), (12, 30, 35), (3, 1.5, 1.5)))
    psf = psf_of(bead.astype(np.uint16), DEEP)
    assert distance(psf.kernel, (3, 1.5, 1.5)) < 0.07
    assert max(psf.kernel.shape[1:]) <= 15
    assert distance(psf_of(bead.astype(np.uint16), FLAT).kernel) < 0.07


def test_boxes_long_tails_and_paths_of_motion_are_left_as_they_are():
    radius = np.hypot(*(np.indices((33, 33)) - 16))
    path = np.zeros((9, 9))
    path[4, :5], path[4:, 4], path[4, 0] = 1, 1, 3
    for values in (np.ones((9, 9)), 1 / (1 + radius) ** 2, gaussian((7, 7), 3, 2), path):
        np.testing.assert_allclose(psf_of(values).kernel, values / values.sum(), atol=1e-7)


def test_measured_camera_shake_is_not_moved(shared):
    for path in (shared / "data/kernels").glob("*.npy"):
        assert all(change.startswith("cut") for change in read_psf(path, FLAT).changes)


def test_a_psf_that_is_larger_than_the_image_is_cut_and_says_what_is_lost():
    values = gaussian((41, 41), 20, 5)
    psf = psf_of(values, (1, 21, 100))
    assert psf.kernel.shape[0] == 21
    assert f"holds {values[10:31].sum():.0%}"[:-1] in str(psf)


def test_a_colour_picture_is_averaged_and_a_black_one_refused():
    Image.fromarray(np.dstack([np.uint8(TABLE * 40)] * 3)).save("psf.png")
    np.testing.assert_array_equal(read_array(Path("psf.png")), np.uint8(TABLE * 40))
    with pytest.raises(tb.InputError, match="positive values"):
        psf_of(np.zeros((5, 5)))


@pytest.mark.parametrize(
    "content",
    [
        b"0,1.5,0.25\n2,4,0.001\n0.5,3,0",
        b'\xef\xbb\xbf"0", "1.5", "0.25",\r\n2, 4, 1E-3,\r\n\r\n.5, 3., +0,\r\n,,,\r\n',
        b"Bead 7, 488 nm \xb5\n0;1,5;0,25\n2;4;0,001\n0,5;3;0\n",
        "0\t1.5\t0.25\n2\t4\t0.001\n0.5\t3\t0\n".encode("utf-16"),
        b"# 3 by 3\n  0   1.5 0.25\n  2   4   1e-03\n  0.5 3   0\n",
        b",0,1,2\n0,0,1.5,0.25\n1,2,4,0.001\n2,0.5,3,0\n",
        b" ,X0,X1,X2\nY0,0,1.5,0.25\nY1,2,4,0.001\nY2,0.5,3,0\n",
    ],
)
def test_a_table_reads_the_same_whoever_wrote_it(content):
    Path("psf.csv").write_bytes(content)
    np.testing.assert_array_equal(read_array(Path("psf.csv")), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,5\n3,4\n", "line 2 has 2 numbers"),
        ("1,2,5\n3,nan,4\n", "line 2: 'nan' is not a number"),
        ("1,2,5\n3,,4\n", "line 2: '' is not a number"),
        ("900;1,200\n800;700\n", "decimals or thousands"),
        ("#DIV/0!,2,5\n3,1,4\n", "line 1: '#DIV/0!' is not a number"),
        ("", "no table"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, message):
    Path("psf.txt").write_text(text)
    with pytest.raises(tb.FileFormatError, match=message):
        read_array(Path("psf.txt"))
