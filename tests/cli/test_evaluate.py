import hashlib
import json
import shutil
from pathlib import Path

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torchbilevel as tb
from torchbilevel import data
from torchbilevel.data import _kodak

pytestmark = pytest.mark.usefixtures("folders")


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_scores_are_those_of_scikit_image(cli):
    scores = strict_json(cli("evaluate model --clean clean --measured noisy --json").out)
    table = cli("evaluate model --clean clean --measured noisy").out.splitlines()
    for row, line, (measured, clean) in zip(
        scores["images"], table[1:-1], data.PairedFolder("noisy", "clean"), strict=True
    ):
        for when, image in (("before", measured), ("after", tb.TVDenoising(0.03)(measured).detach())):
            pair = clean[0].numpy(), image[0].numpy()
            wang = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
            assert row[f"psnr_{when}"] == pytest.approx(
                peak_signal_noise_ratio(*pair, data_range=1), abs=1e-3
            )
            assert row[f"ssim_{when}"] == pytest.approx(
                structural_similarity(*pair, data_range=1, **wang), 1e-4
            )
        assert line.split()[:3] == [row["name"], f"{row['psnr_before']:.2f}", f"{row['psnr_after']:.2f}"]
    mean = sum(row["psnr_after"] for row in scores["images"]) / 3
    assert scores["mean"]["psnr_after"] == pytest.approx(mean)
    assert table[-1].split()[2] == f"{mean:.2f}"


def test_infinite_psnr_and_the_ssim_of_a_tiny_image_are_null_in_json(cli):
    tb.write_image("clean/tiny.png", torch.rand(5, 5))
    scores = strict_json(cli("evaluate model --images clean --noise 0 --json").out)
    assert scores["mean"]["psnr_before"] is None
    assert [row["ssim_before"] for row in scores["images"]] == [1, 1, 1, None]


def test_the_noise_and_the_blur_default_to_those_of_training(cli):
    cli("learn deblur --images clean --blur 0.8 --noise 0.02 --max-steps 10 --out run")
    (held_out,) = json.loads(Path("run/report.json").read_text())["scores"]["images"]
    assert strict_json(cli("evaluate run --images clean --json").out)["images"][-1] == pytest.approx(held_out)


def test_with_no_images_named_the_held_out_samples_are_scored(cli):
    tb.save(tb.TVDenoising(0.0), "idle.safetensors")
    rows = strict_json(cli("evaluate idle.safetensors --noise 0.1 --json").out)["images"]
    assert [row["name"] for row in rows] == data.Samples("test").names


def test_one_folder_holds_pairs_by_suffix(cli):
    Path("shots").mkdir()
    shutil.copy("clean/a.png", "shots/a_long.png")
    shutil.copy("noisy/a.tif", "shots/a_short.tif")
    scores = strict_json(cli("evaluate model --pairs shots --suffixes _short _long --json").out)
    assert scores["mean"]["psnr_after"] > scores["mean"]["psnr_before"] + 2


def test_kodak_is_read_from_the_datasets_folder(cli, monkeypatch):
    Path("datasets/kodak").mkdir(parents=True)
    content = Path(shutil.copy("clean/a.png", "datasets/kodak/kodim01.png")).read_bytes()
    monkeypatch.setattr(_kodak, "_SHA256", {"kodim01.png": hashlib.sha256(content).hexdigest()})
    monkeypatch.setattr(_kodak, "_download", lambda path: pytest.fail(f"{path} is there"))
    assert "kodim01.png" in cli("evaluate model --images kodak --noise 0.1").out
