"""Where a command computes: its device, and the other processes that torchrun started."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchbilevel._cli.console import is_leader, under_torchrun
from torchbilevel._core.errors import InputError
from torchbilevel._training.processes import choose_device

T = TypeVar("T")


def open_device(name: str | None) -> torch.device:
    if name == "cuda" and under_torchrun():
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = choose_device(name, torch.device("cpu"))
    try:
        float(torch.ones((), device=device))
    except Exception:  # Each missing backend has its own way of saying so.
        raise InputError(f"the device {device} is not available; try 'cpu' or 'cuda'") from None
    return device


@contextmanager
def joined(device: torch.device) -> Iterator[None]:
    if not under_torchrun():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    except RuntimeError as error:
        # Gloo reports a lost peer as a plain RuntimeError that quotes its own source file.
        if isinstance(error, dist.DistError) or "gloo" in str(error):
            raise ConnectionError("lost contact with another process of this run") from error
        raise
    finally:
        dist.destroy_process_group()


def leader_first(work: Callable[[], T]) -> T:
    """``work()``, in the first process and then in the others, which find what it has downloaded or made.

    A refusal in any process is raised in all of them, so that the first can print it and none is left waiting.
    """
    if not under_torchrun():
        return work()
    for leaders_turn in (True, False):
        refusal = None
        if is_leader() == leaders_turn:
            try:
                result = work()
            except (InputError, OSError) as error:
                refusal = str(error) if leaders_turn else f"process {dist.get_rank()}: {error}"
        refusals: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(refusals, refusal)
        if any(refusals):
            raise InputError(next(filter(None, refusals)))
    return result
