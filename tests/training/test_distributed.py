import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

JOBS = Path(__file__).with_name("distributed_jobs.py")


def run_both(job, folder):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, JOBS.parents[1:3])),
        "GLOO_SOCKET_IFNAME": loopback,
        "OMP_NUM_THREADS": "1",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    processes = [
        subprocess.Popen([sys.executable, JOBS, job, str(rank), folder], **pipes) for rank in range(2)
    ]
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_give_the_single_process_answers(tmp_path):
    outcomes = run_both("answers", tmp_path)
    expected = runpy.run_path(str(JOBS))["answers"](0, 1, tmp_path)
    for out, errors, code in outcomes:
        assert code == 0, errors
        for name, values in json.loads(out.splitlines()[-1]).items():
            assert values == pytest.approx(expected[name], rel=1e-7, abs=1e-10), name
    assert ["weight=" in errors for _, errors, _ in outcomes] == [True, False]


def test_when_one_process_is_killed_the_other_exits_with_an_error(tmp_path):
    (_, errors, code), (_, _, killed) = run_both("kill", tmp_path)
    assert killed < 0 < code and "Connection" in errors
