import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch

import torchbilevel as tb
from torchbilevel._io import scratch
from torchbilevel._training import tiling

pytestmark = pytest.mark.usefixtures("folders")
CALIBRATED = {
    "imagej": True,
    "resolution": (10, 10),
    "metadata": {"axes": "ZYX", "spacing": 0.3, "unit": "um"},
}


def cube(seed=None):
    values = np.full((6, 14, 16), 1000.0)
    values[2:5, 4:10, 3:12] = 3000
    return (values if seed is None else np.random.default_rng(seed).normal(values, 200)).astype(np.uint16)


def test_a_run_on_volumes_learns_what_fit_learns_and_restores_in_three_dimensions(cli):
    for folder, volume in (("z", cube(0)), ("b", cube())):
        os.mkdir(folder)
        tifffile.imwrite(f"{folder}/a.tif", volume, **CALIBRATED)
    status, out, err = cli("learn denoise --measured z --clean b --out run")
    assert (status, "1 volume" in out, "3 : 1 : 1" in err) == (0, True, True)
    model, white = tb.load("run/model.safetensors"), 4095 / 65535
    own = tb.TVDenoising(1e-2 * white, 1e-4 * white, spacing=(3, 1, 1))
    tb.fit(own, (tb.read_stack("z/a.tif"), tb.read_stack("b/a.tif")))
    assert model.weight.item() == pytest.approx(own.weight.item(), rel=0.01)
    assert json.loads(Path("run/report.json").read_text())["spacing"] == [3, 1, 1]

    nibabel.save(nibabel.Nifti1Image(cube(0).T, affine := np.diag([1, 1, 1, 1.0])), "a.nii.gz")
    assert "the voxels of a.nii.gz are as (1.0, 1.0, 1.0)" in cli("apply run z a.nii.gz --out out").err
    assert (tb.read_stack("out/a.tif") - model(tb.read_stack("z/a.tif"))).abs().max() <= 1 / 65535
    assert tifffile.tiffcomment("out/a.tif") == tifffile.tiffcomment("z/a.tif")
    result = nibabel.load("out/a.nii.gz")
    np.testing.assert_array_equal(np.asarray(result.dataobj).T, tifffile.imread("out/a.tif"), strict=True)
    np.testing.assert_array_equal(result.affine, affine)


@pytest.mark.usefixtures("no_figure")
def test_a_run_on_flat_images_takes_a_stack_plane_by_plane_and_says_so(cli):
    cli("learn denoise --images clean --out run")
    tifffile.imwrite("a.tif", np.random.default_rng(0).random((5, 9, 10), np.float32))
    err = cli("apply run a.tif --out out").err
    assert "was taken as ZYX" in err
    assert "each plane" in err
    expected = tb.load("run/model.safetensors")(tb.read_stack("a.tif", axes="TYX")[:, :, 0])
    assert (tb.read_stack("out/a.tif")[0, 0] - expected[:, 0]).abs().max() < 1e-3


def test_a_hyperstack_that_goes_through_the_disk_in_tiles_comes_out_as_if_solved_whole(cli, monkeypatch):
    monkeypatch.setattr(scratch, "_MOST_IN_MEMORY", 0)
    monkeypatch.setitem(tiling._GRIDS, 3, tiling._GRIDS[3]._replace(values=1))
    stack = torch.rand(2, 2, 50, 3, 52)
    tb.write_stack("a.ome.tif", stack)
    assert len(tiling.tiles(stack.shape[2:], tiling.Margin())) == 4
    assert cli("apply model a.ome.tif --out out").status == 0
    assert (tb.read_stack("out/a.ome.tif") - tb.TVDenoising(0.03)(stack)).abs().max() < 1e-3
    assert os.listdir("out") == ["a.ome.tif"]
