"""Checkpoints: all that a fit needs to continue exactly."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._core.reductions import total
from torchbilevel._io import state_files
from torchbilevel._io.generators import random_state, set_random_state
from torchbilevel._io.state_files import restored, stored
from torchbilevel._steps.outer.control import OuterState
from torchbilevel._training.monitor import Memory, Monitor
from torchbilevel._training.probes import Search
from torchbilevel._training.processes import Processes
from torchbilevel._training.report import Report
from torchbilevel._training.setup import Setup


def _identity(setup: Setup) -> dict[str, Any]:
    """What must be the same for a run to be the same run."""
    squares = [0.0, 0.0]
    for group in setup.pool.groups if setup.pool.complete else ():
        for i, x in enumerate(group.batch.tensors()):
            squares[min(i, 1)] += float(total(x, x) if x.is_floating_point() or x.is_complex() else x.sum())
    return {
        "method": type(setup.method).__name__,
        "objective": setup.objective.identity(),
        "mode": "forward" if setup.step.forward else "reverse",
        "parameters": {entry.name: list(entry.tensor.shape) for entry in setup.step.parameters.entries},
        "number of samples": len(setup.samples),
        "number of minibatches": setup.pool.rounds,
        "patch size": setup.sampling.patch_size,
        "seed": setup.sampling.seed,
        "number of processes": setup.processes.count,
        "images": setup.processes.sum_numbers(*squares),
    }


class Checkpointer:
    """Made before the data is read, so that a resumed run reads it with the first run's random state."""

    def __init__(
        self, path: str | os.PathLike[str], seconds: float, resume: bool, processes: Processes
    ) -> None:
        self.path, self.seconds, self.processes = Path(path), seconds, processes
        self._own, self._saved_at = f"process{processes.rank}", time.monotonic()
        if self.path.is_file() and not resume:
            raise InputError(
                f"the checkpoint {self.path} exists; pass resume=True, or delete it to start over"
            )
        self._file = state_files.read_checkpoint(self.path) if self.path.is_file() else None
        # With another number of processes there may be none of ours; that is reported with the identity.
        if self._file and f"{self._own}/first_random/torch" in self._file:
            set_random_state(restored(random_state(), f"{self._own}/first_random", self._file))
        self._first_random = random_state()

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.seconds

    def attach(self, setup: Setup, monitor: Monitor, report: Report) -> None:
        """Resume if there is a checkpoint. Otherwise write one: an unwritable path is best found now."""
        self.setup, self.monitor, self.report, self.identity = setup, monitor, report, _identity(setup)
        file, self._file = self._file, None
        try:
            self.save() if file is None else self._resume(file)
        except KeyError as error:
            raise FileFormatError(f"{self.path} is from a different model or run: it lacks {error}") from None

    def _shared(self) -> dict[str, Any]:
        loop = self.monitor.loop
        progress = {
            "step": loop.step,
            "began": loop.began,
            **loop.outer._asdict(),
            **vars(self.monitor.memory),
        }
        return {
            "loop": progress,
            "search": vars(self.monitor.search),
            "model": dict(self.setup.model.state_dict()),
        }

    def _mine(self) -> dict[str, Any]:
        return {"pool": self.setup.pool.state(), "random": random_state(), "first_random": self._first_random}

    def _resume(self, file: dict[str, Any]) -> None:
        for name, value in self.identity.items():
            theirs = file["identity"][name]
            if not (np.allclose(value, theirs, rtol=1e-5, atol=0) if name == "images" else value == theirs):
                raise InputError(f"{self.path} is from a different run: the {name} changed")
        shared, mine = restored(self._shared(), "shared", file), restored(self._mine(), self._own, file)
        loop, progress = self.monitor.loop, shared["loop"]
        self.setup.model.load_state_dict(shared["model"])
        loop.step, loop.began = progress.pop("step"), progress.pop("began")
        loop.outer = OuterState(*map(progress.pop, OuterState._fields))
        loop.parameters.write(loop.outer.alpha)
        self.monitor.memory, self.monitor.search = Memory(**progress), Search(**shared["search"])
        loop.pool.restore(mine["pool"])
        set_random_state(mine["random"])
        self.report.continue_from(file["history"])

    def save(self) -> None:
        mine = {
            name: x.cpu() if isinstance(x, Tensor) else x
            for name, x in stored(self._mine(), self._own).items()
        }
        leaves = stored(self._shared(), "shared")
        for part in self.processes.gather(mine):
            leaves |= part
        if self.processes.rank == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            state_files.write_checkpoint(self.path, leaves, self.identity, self.report.history)
        self._saved_at = time.monotonic()
