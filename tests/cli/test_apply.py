import os
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from rasters import read_raster, write_raster

import torchbilevel as tb
from torchbilevel._cli import restorer
from torchbilevel._io.raster import Raster, Scale

pytestmark = pytest.mark.usefixtures("folders")


@pytest.mark.parametrize(
    ("name", "dtype", "channels", "alpha"),
    [
        ("a.png", "uint8", 1, False),
        ("a b é.PNG", "uint8", 3, True),
        ("a.png", "uint16", 3, True),
        ("a.bmp", "uint8", 3, False),
        ("a.tif", "uint16", 1, False),
        ("a.tif", "float32", 5, False),
        ("a.npy", "float64", 3, False),
    ],
)
def test_a_result_is_the_models_in_a_file_like_the_input(cli, name, dtype, channels, alpha):
    pixels = Scale.of(np.dtype(dtype)).samples(torch.rand(20, 24, channels).numpy(), np.dtype(dtype))
    source = Raster(pixels, np.arange(480).reshape(20, 24).astype(dtype) if alpha else None)
    write_raster(name, source)
    status, out, _ = cli("apply model --out out", name)
    assert (status, out) == (0, f"{Path('out', name)}\n")
    result = read_raster(Path("out", name))
    assert (result.pixels.dtype, result.shape) == (pixels.dtype, source.shape)
    np.testing.assert_array_equal(result.alpha, source.alpha)
    expected = tb.TVDenoising(0.03)(tb.read_image(name))
    assert (tb.read_image(Path("out", name)) - expected).abs().max() <= (
        1 / 255 if dtype == "uint8" else 1e-4
    )


def test_a_rotated_jpeg_comes_out_upright(cli):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (30, 20), "grey").save("turned.jpg", exif=exif)
    assert cli("apply model turned.jpg --out out").status == 0
    assert tb.read_image("out/turned.jpg").shape == tb.read_image("turned.jpg").shape == (3, 30, 20)


def test_folders_and_files_mix_and_a_file_named_twice_is_restored_once(cli):
    Path("noisy/Thumbs.db").write_text("no image")
    status, out, _ = cli("apply model/model.safetensors noisy clean/a.png noisy/a.tif --out out/deep")
    assert (status, len(out.splitlines())) == (0, 4)
    assert sorted(os.listdir("out/deep")) == ["a.png", "a.tif", "b.tif", "c.tif"]


def test_the_solver_sees_only_tiles_of_a_large_image(cli, monkeypatch):
    shapes, solve = [], restorer.Solver.solve
    monkeypatch.setattr(
        restorer.Solver, "solve", lambda self, z: shapes.append(z.measured.shape) or solve(self, z)
    )
    image = torch.rand(1, 8, 1300)
    tb.write_image("wide.tif", image)
    cli("apply model wide.tif --out out")
    assert len(shapes) == 3
    assert max(shape[-1] for shape in shapes) <= 512
    assert (tb.read_image("out/wide.tif") - tb.TVDenoising(0.03)(image)).abs().max() < 1e-3


def test_filters_apply_to_grey_and_colour_alike(cli):
    image = torch.rand(3, 16, 16)
    tb.write_image("colour.tif", image)
    tb.write_image("grey.tif", image[0])
    grey, colour = (tb.VariationalModel(tb.FilterBank(4, 3, channels)) for channels in (1, 3))
    tb.save(grey, "grey.safetensors")
    tb.save(colour, "colour.safetensors")
    cli("apply grey.safetensors colour.tif --out out")
    cli("apply colour.safetensors grey.tif --out out")
    assert (tb.read_image("out/colour.tif")[1] - grey(image[1])).abs().max() < 1e-3
    assert (tb.read_image("out/grey.tif") - colour(image[[0, 0, 0]]).mean(0)).abs().max() < 1e-3


@pytest.mark.parametrize("out", ["clean", "new/../clean", "link", "hard"])
def test_an_input_is_never_overwritten(cli, out):
    os.symlink("clean", "link")
    os.mkdir("hard")
    os.link("clean/a.png", "hard/b.png")
    before = [path.read_bytes() for path in sorted(Path("clean").iterdir())]
    status, _, err = cli(f"apply model clean --out {out} --overwrite")
    assert status == 1
    assert "would overwrite the input" in err
    assert [path.read_bytes() for path in sorted(Path("clean").iterdir())] == before


def test_an_earlier_result_is_replaced_only_when_asked(cli):
    os.mkdir("out")
    Path("out/a.png").write_text("mine")
    assert "--overwrite" in cli("apply model clean/a.png --out out").err
    assert Path("out/a.png").read_text() == "mine"
    assert cli("apply model clean/a.png --out out --overwrite").status == 0
    assert tb.read_image("out/a.png").shape == (1, 40, 48)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"kind": "torchbilevel report", "format_version": 2}', "upgrade"),
        ('{"kind', "damaged"),
        ("[]", "damaged"),
        ('{"kind": "torchbilevel report", "format_version": 1, "white": 3}', "damaged"),
    ],
)
def test_a_newer_or_damaged_report_is_named_and_does_not_stop_a_model_that_stands_alone(cli, text, cause):
    assert cli("apply model noisy/a.tif --out before").status == 0
    Path("model/report.json").write_text(text)
    status, _, err = cli("evaluate model --images clean")
    assert (status, cause in err, "give --noise" in err) == (1, True, True)
    status, _, err = cli("apply model noisy/a.tif --out after")
    assert (status, cause in err, "warning" in err) == (0, True, True)
    assert Path("after/a.tif").read_bytes() == Path("before/a.tif").read_bytes()


def test_light_that_is_gathered_past_the_types_range_gets_a_warning(cli):
    tb.save(tb.Deconvolution(torch.ones(3, 3) / 9, 1e-4), "sharpen.safetensors")
    for name, level in (("dim", 0.05), ("bright", 0.5)):
        tb.write_image(f"{name}.png", torch.nn.functional.pad(torch.full((3, 3), level), (6,) * 4), bits=8)
        assert ("clipped" in cli(f"apply sharpen.safetensors {name}.png --out out").err) == (name == "bright")
