"""Checkpoints: all that a fit needs to continue exactly, saved at intervals and on Ctrl-C or SIGTERM."""

import json
import os
import random
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.storage import flatten, read_file, refill, write_file
from torchbilevel._training.loop import Loop
from torchbilevel._training.processes import Processes
from torchbilevel._training.report import Report
from torchbilevel._training.result import Record

_KIND = "torchbilevel checkpoint"
FORMAT_VERSION = 1


def _random_state() -> dict[str, Any]:
    """The global generators, which a dataset's transforms draw from."""
    numpy_state: Any = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "numpy": json.dumps([numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:]]),
        "python": json.dumps(random.getstate()),
    }


def _set_random_state(state: dict[str, Any]) -> None:
    torch.set_rng_state(state["torch"])
    np.random.set_state(tuple(json.loads(state["numpy"])))
    version, words, gauss = json.loads(state["python"])
    random.setstate((version, tuple(words), gauss))


def _identity(loop: Loop) -> dict[str, Any]:
    """What must be the same for a run to be the same run."""
    plan = loop.plan
    squares = [0.0, 0.0]
    if not plan.pool.streams:
        squares = [
            sum(float(getattr(cell, x).abs().square().sum()) for cell in plan.pool.cells) for x in "zb"
        ]
    return {
        "method": type(plan.method).__name__,
        "mode": "forward" if plan.single.forward else "reverse",
        "parameters": {entry.name: list(entry.tensor.shape) for entry in plan.parameters.entries},
        "number of samples": len(plan.samples),
        "number of minibatches": plan.pool.rounds,
        "patch size": plan.sampling.patch_size,
        "seed": plan.sampling.seed,
        "number of processes": plan.processes.count,
        "images": plan.processes.sum_numbers(*squares),
    }


def _same(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-5, atol=0)) if isinstance(a, list) else a == b


class Checkpointer:
    """Made before the data is read, so that a resumed run reads it with the first run's random state."""

    def __init__(
        self, path: str | os.PathLike[str] | None, seconds: float, resume: bool, processes: Processes
    ) -> None:
        self.path, self.seconds, self.processes = None if path is None else Path(path), seconds, processes
        self.signal: int | None = None
        self._own = f"process{processes.rank}"
        self._stored: dict[str, Any] | None = None
        self._saved_at = time.monotonic()
        if self.path is None:
            if resume:
                raise InputError("resume=True needs checkpoint=, the file to resume from")
            return
        if self.path.exists():
            if not resume:
                raise InputError(
                    f"the checkpoint {self.path} exists; pass resume=True, or delete it to start over"
                )
            tensors, contents = read_file(self.path, _KIND, FORMAT_VERSION)
            self._stored = {**tensors, **contents}
            # With another number of processes there may be none of ours; that is reported with the identity.
            if f"{self._own}/first_random/torch" in self._stored:
                _set_random_state(refill(_random_state(), f"{self._own}/first_random", self._stored))
        self._first_random = _random_state()

    @property
    def interrupted(self) -> bool:
        return self.signal is not None

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.seconds

    @contextmanager
    def watching(self, loop: Loop, report: Report) -> Iterator[None]:
        """Resume if there is a checkpoint, and hold back signals until the loop can be saved."""
        self.loop, self.report, previous = loop, report, {}
        if self.path is not None:
            self._identity = _identity(loop)
            if self._stored is not None:
                self._resume(self._stored)
                self._stored = None
            else:
                # An unwritable path is better found now than after the first minute.
                self.save_and_leave_if(False)
            if threading.current_thread() is threading.main_thread():
                previous = {s: signal.signal(s, self._note_signal) for s in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
        if self.interrupted:
            self._leave()

    def _note_signal(self, number: int, frame: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def _shared(self) -> dict[str, Any]:
        return {"loop": self.loop.state(), "model": dict(self.loop.plan.model.state_dict())}

    def _mine(self) -> dict[str, Any]:
        return {"pool": self.loop.pool.state(), "random": _random_state(), "first_random": self._first_random}

    def _resume(self, stored: dict[str, Any]) -> None:
        try:
            for name, value in self._identity.items():
                if not _same(value, stored["identity"][name]):
                    raise InputError(f"{self.path} is from a different run: the {name} changed")
            shared, mine = refill(self._shared(), "shared", stored), refill(self._mine(), self._own, stored)
        except KeyError as error:
            raise FileFormatError(f"{self.path} is from a different model or run: it lacks {error}") from None
        self.loop.plan.model.load_state_dict(shared["model"])
        self.loop.restore(shared["loop"])
        self.loop.pool.restore(mine["pool"])
        _set_random_state(mine["random"])
        self.report.continue_from([Record(**record) for record in stored["history"]])

    def save_and_leave_if(self, interrupted: bool) -> None:
        if self.path is None:
            return
        mine = {
            name: x.cpu() if isinstance(x, Tensor) else x
            for name, x in flatten(self._mine(), self._own).items()
        }
        leaves = flatten(self._shared(), "shared")
        for part in self.processes.gather(mine):
            leaves |= part
        if self.processes.rank == 0:
            tensors = {name: x for name, x in leaves.items() if isinstance(x, Tensor)}
            contents = {name: x for name, x in leaves.items() if name not in tensors}
            contents["history"] = [asdict(record) for record in self.report.history]
            contents["identity"] = self._identity
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_file(self.path, _KIND, FORMAT_VERSION, tensors, contents)
        self._saved_at = time.monotonic()
        if interrupted:
            self._leave()

    def _leave(self) -> None:
        raise KeyboardInterrupt if self.signal == signal.SIGINT else SystemExit(128 + signal.SIGTERM)
