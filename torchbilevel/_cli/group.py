"""Where a command computes: its device, and the other processes that torchrun started."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchbilevel._cli.console import is_leader, own_work, under_torchrun
from torchbilevel._core.errors import DivergenceError, InputError
from torchbilevel._training.processes import choose_device

T = TypeVar("T")
U = TypeVar("U")
# A process may wait for another's whole file. One that has died is noticed at once, by its closed connection.
_PATIENCE = timedelta(days=7)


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
def joined(device: torch.device, *, training: bool) -> Iterator[None]:
    """Training exchanges tensors on the device. Restoring exchanges only what is on the host."""
    if not under_torchrun():
        yield
        return
    if device.type == "cuda":
        # Otherwise NCCL would open the first GPU in every process.
        torch.cuda.set_device(device)
    if device.type == "cuda" and training:
        dist.init_process_group("nccl", device_id=device)
    else:
        dist.init_process_group("gloo", timeout=None if training else _PATIENCE)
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


def _attempt(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except (InputError, DivergenceError, OSError) as error:
        return error


def _unwrapped(outcome: T | Exception) -> T:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def from_leader(work: Callable[[], T]) -> T:
    """The first process's ``work()``, or its refusal, in every process."""
    if not under_torchrun():
        return work()
    outcome: list[Any] = [_attempt(work) if is_leader() else None]
    dist.broadcast_object_list(outcome)
    return _unwrapped(outcome[0])


def share_files(files: Sequence[T], work: Callable[[T, bool], object]) -> None:
    """``work(file, together)``. Each process takes whole files, and all work together on those that are left over."""
    count, rank = (dist.get_world_size(), dist.get_rank()) if under_torchrun() else (1, 0)
    whole = len(files) - len(files) % count

    def own() -> None:
        with own_work():
            for file in files[rank:whole:count]:
                work(file, False)

    if count == 1:
        return own()
    outcomes: list[Any] = [None] * count
    dist.all_gather_object(outcomes, _attempt(own))
    for outcome in outcomes:
        _unwrapped(outcome)
    for file in files[whole:]:
        work(file, True)


def share_tasks(tasks: Sequence[T], load: Callable[[T], U] | None, work: Callable[[T, U], U]) -> Iterator[U]:
    """Every process calls this. The first has `load`, loads each task's data and gets all the results, in order."""
    count, rank = dist.get_world_size(), dist.get_rank()
    for start in range(0, len(tasks), count):
        turn, mine = tasks[start : start + count], [None]
        loaded = [*map(load, turn), *[None] * (count - len(turn))] if load else None
        dist.scatter_object_list(mine, loaded)
        outcome = _attempt(partial(work, turn[rank], mine[0])) if rank < len(turn) else None  # type: ignore[arg-type]
        outcomes: list[Any] = [None] * count if is_leader() else []
        dist.gather_object(outcome, outcomes or None)
        yield from map(_unwrapped, outcomes[: len(turn)])
