"""From a model, data and options to the scheme and the pool that the loop runs on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.batch import Batch, stack
from torchbilevel._core.errors import InputError
from torchbilevel._core.images import spatial_size
from torchbilevel._core.modes import for_solver
from torchbilevel._core.reductions import added, span, total
from torchbilevel._io.state_files import stored
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.kernel_metric import kernel_rule
from torchbilevel._models.parameters import Penalties, learned
from torchbilevel._models.problem import is_stackable
from torchbilevel._models.regularizers import Regularizer
from torchbilevel._steps.methods import Method
from torchbilevel._steps.single_step import SingleStep, Warm
from torchbilevel._steps.warm_start import can_start_warm, started_warm
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.pools import Group, Pool, grouped
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Samples
from torchbilevel._training.stream import PatchStream, WarmStream, crop

Prepare = Callable[[SingleStep, Warm, Batch], Warm]

# On a CPU, a group that stays in the cache is stepped fastest; a GPU wants to be filled.
_CPU_GROUP_PIXELS, _GPU_GROUP_PIXELS = 2**18, 2**24
# The sides of the patches that data too large for the memory is cut into.
_LEAST_PATCH, _LARGEST_PATCH = 16, 256


class Sampling(NamedTuple):
    batch_size: int | None = None
    patch_size: int | None = None
    memory: float = 4e9
    seed: int = 0


class Setup:
    def __init__(
        self,
        model: InnerProblem,
        samples: Samples,
        objective: Objective,
        method: Method,
        penalties: Penalties,
        sampling: Sampling,
        processes: Processes,
    ) -> None:
        self.model, self.samples, self.objective, self.method = model, samples, objective, method
        self.sampling, self.processes, self.pose = sampling, processes, partial(objective.pose, model)
        first, self.divisible = self._first()
        problem = self.pose(first)
        parameters = learned(model, problem, penalties)
        evaluate = objective.calibrated(problem, first).evaluate
        self.step = method.single_step(self.pose, evaluate, parameters, problem)
        self.first_alpha = parameters.feasible(parameters.read())
        parameters.write(self.first_alpha)
        checksum = float(samples.whole.measured.abs().sum()) if samples.whole else 0
        if not processes.agree(len(samples), checksum):
            raise InputError(
                "the processes hold different data; give each all of it (fit shards it), or set distributed=False"
            )
        self.pool = self._pool(first)
        batches = [group.batch for group in self.pool.groups]
        # A few patches can all be dark, so a stream is judged by a whole image as well.
        judged = batches if self.pool.complete and batches else [*batches, first]
        objective.check(processes.sum(added(objective.summary(self._guess(x), x) for x in judged)))
        own_rule = partial(kernel_rule, model, first, batches, processes.sum)
        self.scheme = method.scheme(self.step, own_rule, noisy=not self.pool.complete)

    def _first(self) -> tuple[Batch, bool]:
        """The first batch, and whether samples can be stepped apart: not if the model holds a mask for each."""
        whole, (batch_size, patch_size, _, seed) = self.samples.whole, self.sampling
        try:
            return self.checked(self._batch(0), audit=True), True
        except (InputError, RuntimeError):
            if whole is None or len(self.samples) == 1:
                raise
        first = self.checked(self.objective.batch(whole, [seed, 3]), audit=True)
        if batch_size or patch_size or self.processes.count > 1:
            raise InputError("the model fits only the whole batch, so that cannot be divided")
        return first, False

    def _batch(self, index: int) -> Batch:
        return self.objective.batch(self.samples[index], [self.sampling.seed, 3, index])

    def _guess(self, batch: Batch) -> Tensor:
        return (problem := self.pose(batch)).output(problem.initial())

    def checked(self, batch: Batch, *, audit: bool = False) -> Batch:
        """``batch`` on the device, if the model can turn its measurements into something like its targets."""
        z, b, _ = batch = batch.map(lambda x: for_solver(x.to(self.processes.device)))
        self.pose(batch).check(audit=audit)
        guess = self._guess(batch)
        if b is not None and guess.shape != b.shape:
            raise InputError(
                f"mismatched shapes: from measured {tuple(z.shape)} the model restores {tuple(guess.shape)}, but "
                f"clean is {tuple(b.shape)}"
            )
        if b is not None and b.is_complex() and not guess.is_complex():
            raise InputError("clean is complex, but the model restores real images; see complex_image=True")
        return batch._replace(target=None if b is None else b.to(guess.dtype))

    def _group(self, batch: Batch, prepare: Prepare) -> Group:
        """``batch``, which has been checked, with its first iterates."""
        size, step = span(self._guess(batch)), self.step
        warm = prepare(step, step.start(batch), batch)
        return Group(batch, total(size, size), warm, step.parameters.read(), step.no_sums())

    def _pool(self, first: Batch) -> Pool:
        (_, patch_size, memory, seed), prepare = self.sampling, self.method.prepare
        started, values = self._group(first, lambda step, cold, batch: cold), first.measured.numel()
        per_value = sum(x.nbytes for x in stored((first.tensors(), started.warm), "").values()) / values
        if patch_size is not None:
            return self._stream(first, per_value, 0)
        is_all = (len(self.samples) == 1 or not self.divisible) and self.processes.count == 1
        if is_all and values * per_value <= memory:
            started.warm = prepare(self.step, started.warm, first)
            return Pool([[started]])
        minibatches, largest = self._read(memory / per_value)
        if minibatches is None:
            return self._stream(first, per_value, largest)
        # The checks come before the iterates, which would fill the room that their temporaries share.
        with room_for_steps(first.measured, bands=False):
            minibatches = [list(map(self.checked, batches)) for batches in minibatches]
        return Pool([[self._group(x, prepare) for x in batches] for batches in minibatches], seed)

    def _stream(self, first: Batch, per_value: float, largest: int) -> PatchStream:
        """Of the patches asked for; else of whole samples, or of patches if the ``largest`` has no room."""
        z, (batch_size, side, memory, _) = first.measured, self.sampling
        prefers_warm = any(isinstance(x, Regularizer) and x.starts_patches_warm for x in self.model.modules())
        warm = prefers_warm and can_start_warm(self.step, first)
        kind, prepare = (WarmStream, started_warm) if warm else (PatchStream, self.method.prepare)
        room = memory / per_value / kind.GROUPS
        per_pixel, axes, count = z.shape[:2].numel(), len(spatial_size(z)), 1
        if largest > room:
            side = min(int((room / per_pixel) ** (1 / axes)), _LARGEST_PATCH, *z.shape[-2:])
        if side is not None:
            wanted = max(1, (batch_size or kind.PATCHES) // kind.GROUPS)
            count = min(wanted, int(room / (per_pixel * side**axes))) * (side >= _LEAST_PATCH or not largest)
        if count < 1 or not self.divisible:
            raise InputError(f"memory={memory:.3g} bytes is too little: each pixel keeps {per_value:.0f}")
        size = len(self.samples) / (count * self.processes.count)
        return kind(partial(self._draw, side, count, prepare), size)

    def _draw(self, side: int | None, count: int, prepare: Prepare, number: int) -> Group:
        # Seeded by its number alone, so a resumed run draws the same patches.
        seed, batches = [self.sampling.seed, 2, self.processes.rank, number], []
        generator = np.random.default_rng(seed)
        for k, index in enumerate(generator.integers(len(self.samples), size=count).tolist()):
            patch = self.samples[index] if side is None else crop(self.samples[index], side, generator)
            batches.append(self.objective.batch(patch, [*seed, k]))
        if len({batch.layout() for batch in batches}) > 1:
            raise InputError("patches are stacked, so all images must have the same number of channels")
        return self._group(self.checked(stack(batches)), prepare)

    def _read(self, room: float) -> tuple[list[list[Batch]] | None, int]:
        """This process's share of each minibatch, unless any process has no room for it; and the largest sample."""
        samples, processes = self.samples, self.processes
        size, order = self.sampling.batch_size or samples.batch_size or len(samples), np.arange(len(samples))
        if size < len(samples):
            order = np.random.default_rng([self.sampling.seed, 0]).permutation(order)
        mine, largest = {}, 0
        for index in order[processes.rank :: processes.count].tolist():
            mine[index] = batch = self._batch(index)
            room, largest = room - batch.measured.numel(), max(largest, batch.measured.numel())
            if room < 0:
                break
        if processes.sum_numbers(room < 0)[0]:
            return None, largest
        most: float = _CPU_GROUP_PIXELS if processes.device.type == "cpu" else _GPU_GROUP_PIXELS
        if not self.objective.additive:
            # The loss sees the batch that the user made, or single images; never a group of our choosing.
            most = torch.inf if samples.whole and size >= len(samples) and processes.count == 1 else 0
        parts = (order[start : start + size].tolist() for start in range(0, len(samples), size))
        shares = ([mine.pop(i) for i in part if i in mine] for part in parts)
        return [grouped(batches, most, self._stackable) for batches in shares], largest

    def _stackable(self, batch: Batch) -> bool:
        return not batch.given or is_stackable(self.pose, batch.map(lambda x: x.to(self.processes.device)))
