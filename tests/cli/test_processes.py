"""What only a real process shows: imports, signals, and several ranks."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchbilevel as tb
from torchbilevel._cli import group
from torchbilevel._io.state_files import read_checkpoint

pytestmark = pytest.mark.usefixtures("folders")
LEARN = "learn denoise --images clean --hold-out 0"
CHECKPOINT = Path("run/checkpoint.safetensors")


@pytest.fixture
def start():
    started = []

    def run(line, **environment):
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "torchbilevel", *line.split()],
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                encoding="utf-8",
                env=os.environ | {"PYTHONUTF8": "1"} | environment,
            )
        )
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def start_two(start):
    def run(line):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = str(free.getsockname()[1])
        shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        if sys.platform == "linux":
            shared["GLOO_SOCKET_IFNAME"] = "lo"
        return [start(f"{line} --device cpu", RANK=rank, **shared) for rank in "01"]

    return run


def saved_step():
    return read_checkpoint(CHECKPOINT)["shared/loop/step"]


def wait_for_a_step(process):
    while not CHECKPOINT.exists() or saved_step() == 0:
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


def weight(run):
    return tb.load(f"{run}/model.safetensors").weight.item()


@pytest.mark.parametrize("line", ["--help", "--version", "learn deblur --help"])
def test_help_and_version_import_nothing_heavy(start, line):
    process = start(line, PYTHONPROFILEIMPORTTIME="1")
    out, err = process.communicate(timeout=60)
    imported = {row.rsplit("|", 1)[-1].strip() for row in err.splitlines()}
    assert process.returncode == 0
    assert (tb.__version__ if line == "--version" else "usage: torchbilevel") in out
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "matplotlib"}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_resumes_to_the_very_same_weight(cli, start, number):
    process = start(f"{LEARN} --out run --checkpoint-seconds 0.001")
    wait_for_a_step(process)
    if number == signal.SIGKILL:
        time.sleep(random.Random(0).uniform(0, 0.05))
    process.send_signal(number)
    _, err = process.communicate(timeout=60)
    if number == signal.SIGTERM:
        assert process.returncode == 128 + number
        assert err.endswith("again with --resume\n")
    interrupted_at = saved_step()

    assert cli(f"{LEARN} --out run --resume").status == cli(f"{LEARN} --out alone").status == 0
    assert weight("run") == weight("alone")
    assert 0 < interrupted_at < json.loads(Path("run/report.json").read_text())["steps"]
    assert sorted(os.listdir("run")) == sorted(os.listdir("alone"))


def test_two_processes_learn_what_one_does_and_only_the_first_speaks(cli, start_two):
    first, second = start_two(f"{LEARN} --out run")
    assert first.communicate(timeout=120)[0].count("Learned weight") == 1
    assert second.communicate(timeout=120) == ("", "")
    assert first.returncode == second.returncode == 0
    cli(f"{LEARN} --out alone")
    assert weight("run") == pytest.approx(weight("alone"), rel=1e-5)


def test_a_refusal_in_the_first_process_ends_both_with_one_line(start_two):
    first, second = start_two(f"{LEARN} --out model")
    assert first.communicate(timeout=120)[1].count("\n") == 1
    assert second.communicate(timeout=120) == ("", "")
    assert first.returncode == second.returncode == 1


def test_a_lost_process_ends_the_other_with_an_error(start_two):
    first, second = start_two(f"{LEARN} --out run --checkpoint-seconds 0.001")
    wait_for_a_step(first)
    second.kill()
    assert first.communicate(timeout=120)[1].endswith("lost contact with another process of this run\n")
    assert first.returncode == 1


def test_two_processes_share_whole_files_and_then_the_tiles_of_the_last(cli, start_two):
    tb.write_image("wide.tif", torch.rand(8, 1300))
    processes = start_two("apply model noisy/a.tif noisy/b.tif wide.tif --out shared")
    said = [process.communicate(timeout=120)[0].split() for process in processes]
    assert said == [["shared/a.tif", "shared/wide.tif"], ["shared/b.tif"]]
    cli("apply model noisy/a.tif noisy/b.tif wide.tif --out alone")
    for name in ("a.tif", "b.tif", "wide.tif"):
        torch.testing.assert_close(tb.read_image(f"shared/{name}"), tb.read_image(f"alone/{name}"))


def test_each_rank_takes_its_own_gpu_before_nccl_starts(monkeypatch):
    calls = []
    place = {"RANK": "3", "LOCAL_RANK": "1", "WORLD_SIZE": "4", "MASTER_ADDR": "", "MASTER_PORT": ""}
    for name, value in place.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: 1)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(
        group.dist, "init_process_group", lambda name, device_id: calls.append((name, device_id))
    )
    monkeypatch.setattr(group.dist, "destroy_process_group", lambda: None)
    with group.joined(group.open_device("cuda"), training=True):
        assert calls == [torch.device("cuda:1"), ("nccl", torch.device("cuda:1"))]
