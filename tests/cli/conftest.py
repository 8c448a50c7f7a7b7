from typing import NamedTuple

import pytest
import torch

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._cli import figure, main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes longer than these fits."""
    monkeypatch.setattr(figure, "write_figure", lambda *_: None)
    monkeypatch.setattr(figure, "write_before_and_after", lambda *_: None)


@pytest.fixture(scope="session")
def crops():
    camera = data.Samples("test", grey=True)[0]
    return {
        name: camera[:, 100:140, left : left + 48] for name, left in zip("abc", (170, 220, 270), strict=True)
    }


@pytest.fixture
def folders(tmp_path, crops):
    """Three small pairs in clean/ and noisy/, and a model in model/."""
    for folder in ("clean", "noisy"):
        (tmp_path / folder).mkdir()
    for name, clean in crops.items():
        tb.write_image(f"clean/{name}.png", clean)
        tb.write_image(f"noisy/{name}.tif", clean + 0.05 * torch.randn_like(clean))
    tb.save(tb.TVDenoising(0.03), "model/model.safetensors")
