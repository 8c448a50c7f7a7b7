import os
import signal

import pytest
import torch
from oracles import BareTV, noisy_pair, photo
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchbilevel as tb
from torchbilevel._io.state_files import read_checkpoint, write_checkpoint


class Noisy:
    """Draws from the global generator at every read, as a random transform does."""

    def __len__(self):
        return 5

    def __getitem__(self, index):
        return tuple(x.float() for x in noisy_pair(16, left=60 + 20 * index))


RUNS = {
    "tv": (tb.TVDenoising, {}),
    "minibatches": (tb.TVDenoising, {"batch_size": 2}),
    "bare": (BareTV, {"method": tb.Automatic(mode="reverse")}),
    "kernel": (lambda: tb.Deconvolution(tb.FreeKernel(3)), {}),
    "map": (lambda: tb.TVDenoising(torch.full((16, 16), 0.01)), {"penalties": {"weight": tb.TVPenalty(0.1)}}),
    "fifb": (lambda: tb.TVDenoising(smoothing=0.2), {"method": tb.FIFB(0.1, 0.1, 1e-4)}),
    "stream": (tb.TVDenoising, {"patch_size": 8, "batch_size": 4, "max_steps": 130}),
}


def send(number, step):
    return lambda record: os.kill(os.getpid(), number) if record.step == step else None


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_interrupted_twice_ends_exactly_as_one_left_alone(name, tmp_path):
    make, options = RUNS[name]
    options = {"max_steps": 39, **options}
    alone, handler = make(), signal.getsignal(signal.SIGINT)
    expected = tb.fit(alone, Noisy(), **options)
    options |= {"checkpoint": tmp_path / "run.safetensors", "resume": True}
    torch.manual_seed(0)
    with pytest.raises(KeyboardInterrupt):
        tb.fit(make(), Noisy(), callbacks=send(signal.SIGINT, 13), **options)
    torch.manual_seed(1)
    with pytest.raises(SystemExit):
        tb.fit(make(), Noisy(), callbacks=send(signal.SIGTERM, options["max_steps"] - 9), **options)
    resumed = make()
    result = tb.fit(resumed, Noisy(), **options)
    torch.testing.assert_close(resumed.state_dict(), alone.state_dict(), rtol=0, atol=0)
    assert [record.loss for record in result.history] == [record.loss for record in expected.history]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.fixture
def finished(tmp_path):
    model, data, path = tb.TVDenoising(smoothing=0.1), noisy_pair(12), tmp_path / "run.safetensors"
    return model, data, path, tb.fit(model, data, checkpoint=path, checkpoint_seconds=0)


def test_resuming_a_finished_run_ends_as_it_did(finished):
    model, data, path, result = finished
    again = tb.TVDenoising(smoothing=0.1)
    assert (
        tb.fit(again, data, checkpoint=path, resume=True).steps == result.steps
        and again.weight == model.weight
    )


def test_a_finished_runs_verdict_is_not_lent_to_another_energy(finished):
    _, data, path, _ = finished
    other, expected = tb.TVDenoising(smoothing=1e-3), tb.TVDenoising(smoothing=1e-3)
    tb.fit(expected, data)
    assert tb.fit(other, data, checkpoint=path, resume=True).converged
    assert other.weight.item() == pytest.approx(expected.weight.item(), rel=0.02)


def test_a_checkpoint_is_neither_overwritten_nor_resumed_on_other_data(finished):
    model, data, path, _ = finished
    before = path.read_bytes()
    with pytest.raises(tb.InputError, match="resume=True"):
        tb.fit(model, data, checkpoint=path)
    with pytest.raises(tb.InputError, match="images changed"):
        tb.fit(model, (data[0], photo(12, left=95)), checkpoint=path, resume=True)
    assert path.read_bytes() == before


def test_a_newer_or_truncated_checkpoint_is_refused(finished):
    model, data, path, _ = finished
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    save_file(load_file(path), newer := path.with_name("newer"), {**metadata, "format_version": "99"})
    path.write_bytes(path.read_bytes()[:-9])
    for file, message in ((newer, "upgrade"), (path, "truncated")):
        with pytest.raises(tb.FileFormatError, match=message):
            tb.fit(model, data, checkpoint=file, resume=True)


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
def test_a_full_disk_leaves_the_previous_checkpoint_whole(tmp_path):
    resource = pytest.importorskip("resource")
    data, path, limits = (
        noisy_pair(16),
        tmp_path / "run.safetensors",
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    tb.fit(tb.TVDenoising(), data, checkpoint=path, max_steps=10)
    before = path.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"run\.safetensors"):
            tb.fit(tb.TVDenoising(), data, checkpoint=path, resume=True, checkpoint_seconds=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and os.listdir(tmp_path) == [path.name]


def test_a_long_history_stays_out_of_the_header(tmp_path):
    history = [
        tb.Record(i, i / 7, 1 / (i + 1), {"weight": i / 3}, 0.5 if i % 10 else None) for i in range(20_000)
    ]
    write_checkpoint(tmp_path / "run", {}, {"parameters": {"weight": []}}, history)
    assert int.from_bytes((tmp_path / "run").read_bytes()[:8], "little") < 1000
    assert read_checkpoint(tmp_path / "run")["history"] == history
