"""Learning without clean images."""

import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._cli import sampling
from torchbilevel._cli.inputs import survey

pytestmark = pytest.mark.usefixtures("folders")


@pytest.fixture
def counts(crops):
    """A scene in 12 bits, and two frames of it with photon noise."""
    clean = 200 + 3000 * crops["a"][0].numpy().astype(float)
    frames = 20 * np.random.default_rng(0).poisson(clean / 20, (2, *clean.shape))
    os.mkdir("frames")
    for number, frame in enumerate(frames):
        tifffile.imwrite(f"frames/{number}.tif", frame.astype(np.uint16), resolution=(300, 300))
    return clean


def gain(before, after, clean):
    errors = [np.mean((tifffile.imread(path) - clean) ** 2) for path in (before, after)]
    return 10 * np.log10(errors[0] / errors[1])


def test_restore_needs_one_noisy_file_and_tells_what_it_gained(cli, counts):
    status, out, _ = cli("restore frames/0.tif --out out")
    assert (status, sorted(os.listdir("out"))) == (0, ["0.tif", "0.tif.before-after.png"])
    assert all(word in out for word in ("noise:", "weight:"))
    found = gain("frames/0.tif", "out/0.tif", counts)
    assert found > 2
    in_python = tb.restore(torch.tensor(tifffile.imread("frames/0.tif").astype(np.float32)))
    np.testing.assert_allclose(tifffile.imread("out/0.tif"), in_python, atol=1)
    assert float(re.search(r"estimated gain: (\S+) dB", out)[1]) == pytest.approx(found, abs=2)
    with Image.open("out/0.tif") as result, Image.open("out/0.tif.before-after.png") as figure:
        assert (result.mode, result.info["dpi"]) == ("I;16", (300, 300))
        assert np.asarray(figure).std() > 0
    assert data.ImageFolder("out").names == ["0.tif"]

    assert cli("restore frames/0.tif --out smoother --strength 3 --no-figure").status == 0
    usual, smoother = (tb.read_image(f"{name}/0.tif").diff().abs().mean() for name in ("out", "smoother"))
    assert smoother < 0.95 * usual
    assert os.listdir("smoother") == ["0.tif"]


@pytest.mark.usefixtures("no_figure")
def test_a_run_from_measured_images_alone_serves_further_ones(cli, counts):
    os.rename("frames/1.tif", "new.tif")
    status, out, _ = cli("learn denoise --measured frames --out run")
    scores = json.loads(Path("run/report.json").read_text())["scores"]
    assert (status, "estimated" in out, scores["estimated"]) == (0, True, True)
    assert cli("apply run new.tif --out out").status == 0
    assert gain("new.tif", "out/new.tif", counts) > 2
    tifffile.imwrite("floats.tif", tifffile.imread("new.tif").astype(np.float32) / 4095)
    cli("apply run/model.safetensors floats.tif --out out")
    np.testing.assert_allclose(
        4095 * tifffile.imread("out/floats.tif"), tifffile.imread("out/new.tif"), atol=5
    )

    Path("run/report.json").write_text("{")
    status, _, err = cli("apply run new.tif --out refused")
    assert (status, "without clean images needs it" in err) == (1, True)
    os.rename("run/model.safetensors", "alone.safetensors")
    status, _, err = cli("apply alone.safetensors new.tif --out refused")
    assert (status, "needs its run's report.json" in err, Path("refused").exists()) == (1, True, False)


@pytest.mark.usefixtures("no_figure")
def test_a_psf_deconvolves_a_stack(cli):
    clean = torch.full((1, 8, 20, 20), 100.0)
    clean[:, 3:6, 5:15, 6:12] = 2000
    psf = torch.ones(3, 5, 5)
    tb.write_stack("psf.tif", psf)
    tb.write_stack("a.tif", torch.poisson(data.KernelBlur(psf / 75)(clean))[None])
    status, _, err = cli("restore a.tif --psf psf.tif --out out")
    assert (status, "PSF of 3×5×5: divided by its sum, 75" in err) == (0, True)
    assert gain("a.tif", "out/a.tif", clean[0].numpy()) > 3


def test_a_large_film_is_sampled_from_all_over(monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 12 * 8**2)
    monkeypatch.setitem(sampling._PIECES, False, (1, 8, 8))
    film = torch.arange(4 * 40 * 40.0).view(4, 1, 1, 40, 40)
    tb.write_stack("film.tif", film)
    file = survey(Path("film.tif"), None, volumes=True)
    pieces = torch.stack(sampling.draw_sample([file], [file.own_units]))
    assert pieces.shape == (12, 1, 8, 8)
    assert (pieces - pieces[..., :1, :1] == film[0, 0, 0, :8, :8]).all()
    corners = pieces[:, 0, 0, 0].long()
    assert all(len(index.unique()) > 2 for index in torch.unravel_index(corners, (4, 40, 40)))


def test_a_file_without_noise_is_copied_with_one_warning(cli):
    tb.write_image("a.png", torch.ones(16, 16).triu(), bits=8)
    status, _, err = cli("restore a.png --out out --no-figure")
    assert (status, err.count("warning"), "no measurable noise" in err) == (0, 1, True)
    assert torch.equal(tb.read_image("out/a.png"), tb.read_image("a.png"))
    cli("restore a.png --out out --no-figure --overwrite --noise 60")
    assert not torch.equal(tb.read_image("out/a.png"), tb.read_image("a.png"))


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bars_show_only_on_a_terminal(cli, counts, no_figure, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    status, _, err = cli("restore frames/0.tif --out out")
    assert (status, "\r" in err) == (0, terminal)
