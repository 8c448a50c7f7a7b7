import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset
from torchvision.transforms import v2

from torchbilevel import data
from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel.data import ImageFolder, PairedFolder, Samples, _datasets, write_image


def fill(folder, *names):
    """Flat images whose level, out of 255, is their place among the names."""
    for level, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        write_image(folder / name, torch.full((6, 9), level / 255))


def levels(pairs):
    return [tuple(round(255 * float(image.mean())) for image in pair) for pair in pairs]


def test_a_folder_is_read_past_its_clutter(tmp_path):
    fill(tmp_path, "b.PNG", "a café.JPEG", "c.v2.Tif", "folder.png/inner.png")
    for name in (".DS_Store", "._b.png", "Thumbs.db", "notes.txt"):
        (tmp_path / name).write_text("clutter")
    images = ImageFolder(tmp_path)
    assert [path.suffix for path in images.paths] == [".JPEG", ".PNG", ".Tif"]
    assert images.names[1:] == ["b.PNG", "c.v2.Tif"]
    assert levels([images]) == [(1, 0, 2)]


def test_grey_and_colour_come_out_with_the_same_channels(tmp_path):
    fill(tmp_path, "a.png", "b.png")
    write_image(tmp_path / "c.png", torch.rand(3, 6, 9), bits=8)
    assert torch.stack(list(ImageFolder(tmp_path))).shape == (3, 3, 6, 9)
    grey = torch.stack(list(ImageFolder(tmp_path, grey=True)))
    assert grey.shape == (3, 1, 6, 9)
    with Image.open(tmp_path / "c.png") as file:
        np.testing.assert_allclose(255 * grey[2, 0], file.convert("F"), atol=1e-3)


def test_other_channel_counts_do_not_mix(tmp_path):
    write_image(tmp_path / "a.npy", torch.rand(2, 6, 9))
    assert ImageFolder(tmp_path)[0].shape == (2, 6, 9)
    with pytest.raises(InputError, match="cannot be made grey"):
        ImageFolder(tmp_path, grey=True)
    fill(tmp_path, "b.png")
    with pytest.raises(InputError, match=r"a\.npy has 2 channels"):
        ImageFolder(tmp_path)


@pytest.mark.parametrize("cache", [0, 2**20])
def test_a_transform_that_works_in_place_does_not_change_later_epochs(tmp_path, monkeypatch, cache):
    monkeypatch.setattr(_datasets, "_CACHE_BYTES", cache)
    fill(tmp_path, "a.npy")
    images = ImageFolder(tmp_path, transform=lambda image: image.add_(1))
    assert images[0].mean() == images[0].mean() == 1


def test_an_empty_or_missing_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="no images"):
        ImageFolder(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        ImageFolder(tmp_path / "absent")


def test_a_truncated_file_is_reported_before_any_item_is_asked_for(tmp_path):
    fill(tmp_path, "a.png", "z.png")
    (tmp_path / "z.png").write_bytes((tmp_path / "z.png").read_bytes()[:50])
    with pytest.raises(FileFormatError, match=r"z\.png"):
        ImageFolder(tmp_path)


def test_two_folders_match_across_extensions_and_spellings_of_accents(tmp_path):
    fill(tmp_path, "m/a_blur.png", "c/a_blur.TIF", "m/caf\u00e9.npy", "c/cafe\u0301.bmp")
    pairs = PairedFolder(tmp_path / "m", tmp_path / "c")
    assert pairs.names == ["a_blur", "caf\u00e9"]
    assert levels(pickle.loads(pickle.dumps(pairs))) == [(0, 1), (2, 3)]


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("measured", "clean"),
    [("_real", "_mean"), ("-noisy", "-GT"), ("_blurred", "_sharp"), ("_noisy", ""), ("", "_gt")],
)
def test_common_suffixes_are_found(tmp_path, measured, clean, apart):
    other = "c" if apart else "m"
    fill(
        tmp_path, f"m/a{measured}.png", f"{other}/a{clean}.tif", f"m/b{measured}.png", f"{other}/b{clean}.png"
    )
    pairs = PairedFolder(tmp_path / "m", tmp_path / other)
    assert pairs.names == ["a", "b"]
    assert levels(pairs) == [(0, 1), (2, 3)]


def test_given_suffixes_select_their_files(tmp_path):
    fill(tmp_path, "a_long.png", "a_short.png", "a_other.png")
    assert levels(PairedFolder(tmp_path, suffixes=("_short", "_long"))) == [(1, 0)]
    with pytest.raises(InputError, match="no file name ends in"):
        PairedFolder(tmp_path, suffixes=("_x", "_y"))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("m/a.png c/a.png m/b.png", r"b\.png has no clean partner"),
        ("m/a.png c/a.png c/b.png", r"b\.png has no measured partner"),
        ("m/a.png m/a.tif c/a.png", "same name"),
        ("m/a_real.png m/a_mean.png m/b_real.png", "expected b_mean"),
        ("m/a_real.png m/a_mean.png m/b.png", r"b\.png has no partner"),
        ("m/a_real.png m/a_noisy.png m/a_mean.png", "which suffixes"),
        ("m/a.png m/b.png", "cannot tell"),
    ],
)
def test_files_that_do_not_pair_up_are_named(tmp_path, names, message):
    fill(tmp_path, *names.split())
    with pytest.raises(InputError, match=message):
        PairedFolder(tmp_path / "m", tmp_path / "c" if "c/" in names else None)


def test_a_pair_of_two_sizes_is_refused(tmp_path):
    fill(tmp_path, "a_real.png")
    write_image(tmp_path / "a_mean.png", torch.zeros(9, 6))
    with pytest.raises(InputError, match=r"a_real\.png is 9x6 and .*a_mean\.png is 6x9"):
        PairedFolder(tmp_path)


def test_a_random_transform_treats_both_images_of_a_pair_alike(tmp_path):
    image = torch.rand(3, 6, 9)
    write_image(tmp_path / "a_real.npy", image + 1)
    write_image(tmp_path / "a_mean.npy", image)
    measured, clean = PairedFolder(tmp_path, transform=lambda x: x[..., torch.randperm(9)[:5]])[0]
    assert clean.shape == (3, 6, 5)
    assert torch.equal(measured, clean + 1)


def test_the_samples_are_scikit_images_photographs_in_a_fixed_split():
    from skimage import data

    train, test = Samples(), Samples("test", grey=True)
    assert train.names == ["astronaut.png", "coffee.png", "coins.png", "rocket.jpg"]
    assert test.names == ["camera.png", "chelsea.png"]
    assert [len(image) for image in (*train, *test)] == [3, 3, 3, 3, 1, 1]
    np.testing.assert_allclose(test[0][0], data.camera() / 255, atol=1e-7)
    with pytest.raises(InputError, match="split"):
        Samples("validation")


def test_neither_the_package_nor_its_commands_import_a_slow_library():
    code = (
        "import sys, torchbilevel as tb; tb.fit, tb.data.GaussianNoise;"
        "from torchbilevel._cli import apply, evaluate, learn, restore;"
        "print(*{'torchvision', 'skimage', 'matplotlib', 'tifffile', 'nibabel'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_a_v2_transform_moves_both_images_of_a_pair_alike(tmp_path):
    image = torch.rand(3, 20, 30)
    for name in ("a_real.tif", "a_mean.tif"):
        data.write_image(tmp_path / name, image)
    moves = v2.Compose([v2.RandomCrop(8), v2.RandomHorizontalFlip(1)])
    simulated = data.Degraded([tv_tensors.Image(image)], data.GaussianNoise(0), transforms=moves)
    for pairs in (data.PairedFolder(tmp_path, transforms=moves), simulated):
        measured, clean = pairs[0]
        assert isinstance(pairs, VisionDataset)
        assert type(measured) is type(clean) is torch.Tensor
        assert measured.shape == (3, 8, 8)
        assert torch.equal(measured, clean)
        assert not torch.equal(pairs[0][0], measured)


def test_a_folder_prints_like_any_vision_dataset(tmp_path):
    data.write_image(tmp_path / "a.png", torch.rand(3, 20, 30))
    images = data.ImageFolder(tmp_path, transform=v2.Compose([v2.ToImage(), v2.CenterCrop(4)]))
    assert (type(images[0]), images[0].shape) == (torch.Tensor, (3, 4, 4))
    assert all(text in repr(images) for text in (str(tmp_path), "CenterCrop", "datapoints: 1"))
