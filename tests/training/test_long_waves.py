import json

import pytest
import torch
from oracles import camera_noise

import torchbilevel as tb
from torchbilevel._training.restoration import Restoration, learn_restoration
from torchbilevel._training.restoration.long_waves import Whitening, flattened


@pytest.fixture(scope="module")
def noise():
    torch.manual_seed(0)
    return tb.estimate_noise(0.5 + 3 * camera_noise(160))


def card(side):
    clean = torch.tensor([0.2, 0.3, 0.4]).view(3, 1, 1).repeat(1, side, side)
    clean[0, side // 3 :, side // 2 :] = 0.8
    return clean


def test_whitening_makes_neighbours_less_alike_and_is_undone(noise):
    view = Whitening(noise.correlation, noise.correlation.separating())
    x = torch.einsum("kc,cyx->kyx", view.separating, camera_noise(96).double())[None, ..., :80]
    shown = view.shown(x)
    roughness = [y.diff().var((0, 2, 3)) / y.var((0, 2, 3)) for y in (x, shown)]
    assert (roughness[1] > 1.2 * roughness[0]).all()
    torch.testing.assert_close(view.undone(shown, x.shape), x)
    torch.testing.assert_close(view.shown(torch.stack([x, 2 * x], 2))[:, :, 1], 2 * shown)


def test_flattening_removes_a_faint_swell_and_keeps_an_edge_and_texture():
    x = torch.arange(96.0).expand(1, 3, 16, 96)
    swell, edge, texture = 0.005 * (x * torch.pi / 12).cos(), (x > 47).float(), 0.03 * x.sin()
    assert float((flattened(edge + swell) - edge).std()) < 0.5 * float(swell.std())
    assert float((flattened(texture) - texture).std()) < 0.02 * float(texture.std())


def test_a_cameras_picture_is_restored_better_than_by_the_best_tv_and_from_its_files(noise):
    clean = card(48)
    measured = (clean + 3 * camera_noise(48))[None]
    with pytest.warns(UserWarning, match="adapt is ignored"):
        learned = learn_restoration(measured, noise=noise, adapt=True)
    again = Restoration.from_settings(learned.model, json.loads(json.dumps(learned.settings())))
    restored = again(measured)
    rivals = [tb.TVDenoising(w, isotropic=True)(measured, tolerance=1e-2) for w in (0.05, 0.1, 0.2, 0.4)]
    assert (restored - clean).norm() < min((u - clean).norm() for u in rivals)
    assert again.whitened and torch.equal(restored, learned(measured))


def test_settings_of_version_1_open_without_whitening(noise):
    settings = Restoration(model := tb.VariationalModel(tb.TV()), noise, "TV").settings() | {"version": 1}
    del settings["whitened"]
    assert not Restoration.from_settings(model, settings).whitened
