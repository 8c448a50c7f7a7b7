"""Checkpoints: all that a fit needs to continue exactly."""

import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._core.reductions import total
from torchbilevel._io import state_files
from torchbilevel._io.generators import random_state, set_random_state
from torchbilevel._io.state_files import restored, stored
from torchbilevel._training.monitor import Monitor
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
            raise InputError(f"the checkpoint {path} exists; pass resume=True, or delete it to start over")
        self._file = state_files.read_checkpoint(self.path) if self.path.is_file() else {}
        # With another number of processes there may be none of ours; that is reported with the identity.
        if f"{self._own}/first_random/torch" in self._file:
            set_random_state(restored(random_state(), f"{self._own}/first_random", self._file))
        self.first_random = self.random = random_state()

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.seconds

    def attach(self, setup: Setup, monitor: Monitor, report: Report) -> None:
        """Resume if there is a checkpoint. Otherwise write one: an unwritable path is best found now."""
        self.model, self.monitor, self.report, self.identity = setup.model, monitor, report, _identity(setup)
        file, self._file = self._file, {}
        try:
            self._resume(file) if file else self.save()
        except KeyError as error:
            raise FileFormatError(f"{self.path} is from a different model or run: it lacks {error}") from None

    def _kept(self) -> Iterator[tuple[str, Any, Iterable[str]]]:
        """Each object that a run changes: its key in the file, and the attributes that change."""
        monitor, pool = self.monitor, self.monitor.loop.pool
        yield "shared/loop", monitor.loop, ("step", "began", "outer")
        yield "shared/loop", monitor.memory, vars(monitor.memory)
        yield "shared/search", monitor.search, vars(monitor.search)
        yield self._own, self, ("random", "first_random")
        yield f"{self._own}/pool", pool, ("running",)
        for i, group in enumerate(pool.groups):
            yield f"{self._own}/pool/cells/{i}", group, pool.changing

    def _resume(self, file: dict[str, Any]) -> None:
        for name, value in self.identity.items():
            theirs = file["identity"][name]
            if not (np.allclose(value, theirs, rtol=1e-5, atol=0) if name == "images" else value == theirs):
                raise InputError(f"{self.path} is from a different run: the {name} changed")
        for key, owner, names in self._kept():
            vars(owner).update(restored({name: getattr(owner, name) for name in names}, key, file))
        self.model.load_state_dict(restored(self.model.state_dict(), "shared/model", file))
        self.monitor.loop.parameters.write(self.monitor.loop.outer.alpha)
        set_random_state(self.random)
        self.report.continue_from(file["history"])

    def save(self) -> None:
        self.random, leaves = random_state(), stored(self.model.state_dict(), "shared/model")
        for key, owner, names in self._kept():
            leaves |= stored({name: getattr(owner, name) for name in names}, key)
        mine = {key: x for key, x in leaves.items() if key.startswith(self._own)}
        mine |= {key: x.cpu() for key, x in mine.items() if isinstance(x, Tensor)}
        for part in self.processes.gather(mine):
            leaves |= part
        if self.processes.rank == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            state_files.write_checkpoint(self.path, leaves, self.identity, self.report.history)
        self._saved_at = time.monotonic()
