import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._cli import deadline, job
from torchbilevel._training.report import Report

pytestmark = pytest.mark.usefixtures("folders")
PAIRS = "learn denoise --clean clean --measured noisy --out run"


def report():
    return json.loads(Path("run/report.json").read_text())


def test_the_main_job_needs_no_data_and_gains_on_images_that_it_never_saw(cli):
    status, out, err = cli("learn denoise --out run --crop 64")
    assert status == 0
    assert sorted(os.listdir("run")) == ["figure.png", "model.safetensors", "report.json"]
    found, weight = report(), tb.load("run/model.safetensors").weight.item()
    assert (found["format_version"], found["converged"], found["weight"]) == (1, True, weight)
    assert found["training_images"] == data.Samples("train").names
    assert [row["name"] for row in found["scores"]["images"]] == data.Samples("test").names
    mean = found["scores"]["mean"]
    assert mean["psnr_before"] == pytest.approx(20, abs=0.05)
    assert mean["psnr_after"] > 28
    assert all(text in out for text in (f"{weight:.6g}", f"{mean['psnr_after']:.2f}", "held out", "64×64"))
    assert "step/s" in err
    assert "step/s" not in out
    with Image.open("run/figure.png") as picture:
        assert np.asarray(picture).std() > 0


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize("options", ["", "--crop 0 --regularizer isotropic-tv"])
def test_real_pairs_give_the_weight_that_fit_gives_without_the_held_out_pair(cli, options):
    assert cli(f"{PAIRS} {options}").status == 0
    pairs, model = data.PairedFolder("noisy", "clean"), tb.TVDenoising(isotropic=bool(options))
    tb.fit(model, [pairs[0], pairs[1]])
    assert report()["weight"] == pytest.approx(model.weight.item(), rel=1e-6)
    assert [row["name"] for row in report()["scores"]["images"]] == ["c"]


@pytest.mark.usefixtures("no_figure")
def test_images_in_0_to_255_give_255_times_the_weight(cli):
    cli(PAIRS)
    unit = report()
    for path in [*Path("clean").iterdir(), *Path("noisy").iterdir()]:
        tb.write_image(path.with_suffix(".npy"), 255 * tb.read_image(path))
        path.unlink()
    cli(f"{PAIRS} --overwrite")
    assert report()["weight"] == pytest.approx(255 * unit["weight"], rel=0.01)


@pytest.mark.usefixtures("no_figure")
def test_the_seed_decides_the_noise(cli):
    weights = []
    for seed in (1, 1, 2):
        cli(f"learn denoise --images clean --out run --overwrite --max-steps 20 --seed {seed}")
        weights.append(report()["weight"])
    assert weights[0] == weights[1] != weights[2]


@pytest.mark.usefixtures("no_figure")
def test_large_data_is_cropped_and_says_so(cli, monkeypatch):
    monkeypatch.setitem(job._TRAINING_VALUES, "denoise", 2 * 70**2)
    for name in "abc":
        tb.write_image(f"clean/{name}.png", torch.rand(90, 80))
    assert "central 70×70" in cli("learn denoise --images clean --out run --max-steps 1").out
    assert (report()["crop"], report()["scores"]["crop"]) == (70, None)


def test_a_single_image_gives_a_training_figure_labelled_as_such(cli):
    for name in "bc":
        os.remove(f"clean/{name}.png")
    os.rename("clean/a.png", r"clean/$\a$ é.png")
    status, out, _ = cli("learn denoise --images clean --noise 0 --out run --max-steps 30")
    assert status == 0
    assert "only one image. These are training figures" in out
    assert report()["scores"]["held_out"] is False


@pytest.mark.usefixtures("no_figure")
def test_a_fit_that_did_not_converge_says_so_and_can_go_on(cli):
    status, out, err = cli(f"{PAIRS} --max-steps 20")
    assert (status, report()["converged"], report()["steps"]) == (0, False, 20)
    assert "NOT CONVERGED" in out
    assert err.count("not converged") == 1
    assert "Resuming" in cli(f"{PAIRS} --resume").out
    resumed = report()
    cli(f"{PAIRS} --overwrite")
    assert resumed["converged"]
    assert (resumed["weight"], resumed["steps"]) == (report()["weight"], report()["steps"])


@pytest.mark.usefixtures("no_figure")
def test_a_run_is_neither_replaced_unasked_nor_resumed_with_other_options(cli):
    def contents():
        return {path.name: path.read_bytes() for path in Path("run").iterdir()}

    cli(f"{PAIRS} --max-steps 10")
    before = contents()
    assert "unfinished run" in cli(PAIRS).err
    assert "different regularizer" in cli(f"{PAIRS} --resume --regularizer isotropic-tv").err
    assert cli("learn denoise --images nowhere --out run --overwrite").status == 1
    assert contents() == before

    cli(f"{PAIRS} --resume")
    before = contents()
    assert "--overwrite" in cli(PAIRS).err
    assert cli(f"{PAIRS} --resume") == (0, "run holds a finished run, so there is nothing to resume.\n", "")
    assert contents() == before


@pytest.mark.usefixtures("no_figure")
def test_ctrl_c_saves_the_step_that_it_came_in(cli, monkeypatch):
    def note(self, step, *rest, original=Report.note):
        if step == 13:
            signal.raise_signal(signal.SIGINT)
        original(self, step, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Report, "note", note)
        status, _, err = cli(PAIRS)
    assert status == 130
    assert err.endswith("again with --resume\n")
    assert "finish it with learn --resume" in cli("apply run noisy --out out").err
    cli(f"{PAIRS} --resume")
    resumed = report()["weight"]
    cli(f"{PAIRS} --overwrite")
    assert resumed == report()["weight"]


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, no_figure, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    cli(f"{PAIRS} --max-steps 10")
    before = Path("run/checkpoint.safetensors").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, _, err = cli(f"{PAIRS} --resume --checkpoint-seconds 0.001")
    assert status == 1
    assert err.endswith("checkpoint.safetensors: No space left on device\n")
    assert Path("run/checkpoint.safetensors").read_bytes() == before


@pytest.mark.parametrize("real", [False, True])
def test_deblurring_finds_a_lopsided_kernel_the_right_way_round(cli, crops, real):
    kernel = torch.zeros(5, 5)
    kernel[2, 2], kernel[2, 3], kernel[1, 4] = 0.5, 0.3, 0.2
    np.save("kernel.npy", 10 * kernel.numpy())
    for name, clean in crops.items():
        tb.write_image(f"noisy/{name}.tif", data.GaussianNoise(0.01)(data.KernelBlur(kernel)(clean)))
    source = "--clean clean --measured noisy --kernel-size 5" if real else "--images clean --blur kernel.npy"
    assert cli(f"learn deblur {source} --out run --max-steps 60").status == 0
    assert (tb.load("run/model.safetensors").kernel() - kernel).abs().max() < 0.1
    mean, measured = report()["scores"]["mean"], tb.read_image("noisy/c.tif")
    with_true_kernel = tb.Deconvolution(kernel, report()["weight"])(measured).detach()
    assert mean["psnr_before"] < mean["psnr_after"]
    assert mean["psnr_after"] > -10 * (with_true_kernel - crops["c"]).square().mean().log10() - 1


@pytest.mark.parametrize(("name", "convex"), [("filters", True), ("weakly-convex-filters", False)])
def test_regularizer_selects_a_filter_bank(cli, name, convex):
    status, out, _ = cli(
        f"learn denoise --images clean --regularizer {name} --crop 20 --max-steps 55 --out run"
    )
    bank = tb.load("run/model.safetensors").regularizer
    assert (status, bank.convex, report()["converged"]) == (0, convex, False)
    assert "no optimum to verify" in out
    assert not torch.equal(bank.kernels(), tb.FilterBank(convex=convex).kernels())


@pytest.mark.usefixtures("no_figure")
def test_real_pairs_show_their_kernels_size_and_a_given_psf_stays_fixed(cli, crops):
    kernel = torch.eye(7) / 7
    np.savetxt("psf.csv", 700 * kernel.numpy(), delimiter=";")
    for name, clean in crops.items():
        tb.write_image(f"noisy/{name}.tif", data.GaussianNoise(0.01)(data.KernelBlur(kernel)(clean)))
    line = "learn deblur --clean clean --measured noisy --out run --max-steps 20 --overwrite"
    assert "fits a kernel of 11×11" in cli(line).err
    assert tb.load("run/model.safetensors").kernel().shape == (11, 11)
    assert "divided by its sum, 700" in cli(f"{line} --psf psf.csv").err
    torch.testing.assert_close(tb.load("run/model.safetensors").kernel(), kernel)


@pytest.mark.usefixtures("no_figure")
def test_pairs_that_differ_in_gain_and_offset_give_the_weight_of_equal_ones(cli, crops):
    assert "brightness" not in cli(PAIRS).err
    equal = report()
    for gain, (name, clean) in enumerate(crops.items(), 2):
        tb.write_image(f"clean/{name}.png", clean / gain + 0.2)
    assert cli(f"{PAIRS} --overwrite").err.count("the pair differs in brightness") == 3
    assert report()["weight"] == pytest.approx(equal["weight"], rel=0.05)
    assert report()["scores"]["mean"] == pytest.approx(equal["scores"]["mean"], rel=0.01)


@pytest.mark.usefixtures("no_figure")
def test_when_time_is_up_one_small_crop_is_scored_and_the_overrun_is_explained(cli, monkeypatch):
    monkeypatch.setattr(deadline.Deadline, "left", lambda _: -5.0)
    status, out, err = cli("learn denoise --out run --crop 32 --max-seconds 1")
    assert (status, report()["scores"]["crop"], len(report()["scores"]["images"])) == (0, 96, 1)
    assert "as far as --max-seconds allowed" in out
    assert "the command took 6 s" in err


@pytest.mark.usefixtures("no_figure")
def test_the_pretrained_regularizer_beats_tv_with_only_its_weight_refitted(cli):
    cli(PAIRS)
    with_tv = report()["scores"]["mean"]["psnr_after"]
    assert cli(f"{PAIRS} --overwrite --regularizer pretrained --crop 24 --max-steps 10").status == 0
    assert report()["scores"]["mean"]["psnr_after"] > with_tv
    assert tb.load("run/model.safetensors").regularizer.noise == pytest.approx(0.05, rel=0.1)
