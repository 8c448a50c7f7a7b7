"""From a model, data and options to the steps and the pool that the loop runs on."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbilevel._accelerate.schedule import (
    AT_ONCE,
    FIRST_COMPILE_SECONDS,
    SMOOTH_STEP_COST,
    Switch,
    first_compiled_step,
    sharing_a_stencil,
)
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.penalties import ComposedPenalty, Penalty
from torchbilevel._io.storage import flatten
from torchbilevel._models.audit import audit_closed_forms
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.variational import Composite
from torchbilevel._operators.kernels import FreeKernel
from torchbilevel._steps.adjoint import Krylov
from torchbilevel._steps.gauss_newton import ApproximateGaussNewton, GaussNewton
from torchbilevel._steps.gradient_rules import Adaptive
from torchbilevel._steps.kernel_metric import KernelStatistics, free_kernel
from torchbilevel._steps.methods import Method, PaperMethod
from torchbilevel._steps.outer import Outer, Rule
from torchbilevel._steps.parameters import FEW_PARAMETERS, Parameters, trainable_entries
from torchbilevel._steps.primal_dual import PrimalDual
from torchbilevel._steps.single import Loss, SingleStep, Sums
from torchbilevel._steps.solve import ordinary
from torchbilevel._training.pools import Cell, WarmPool, group
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Pair, Samples, check_pair, check_scales, scales
from torchbilevel._training.stream import STREAMED_PATCHES, PatchStream, stream_rule

# On a CPU, a cell that stays in the cache is stepped fastest; a GPU wants to be filled.
_CELL_PIXELS = {"cpu": 2**18}
_GPU_CELL_PIXELS = 2**24
# With the primal-dual step, and without.
_TYPICAL_EPOCHS = {True: 100, False: 1000}


class Sampling(NamedTuple):
    batch_size: int | None
    patch_size: int | None
    memory: float
    seed: int


def learned_parameters(model: InnerProblem, z: Tensor, penalties: Mapping[str, Penalty | None]) -> Parameters:
    """The trainable parameters that the energy depends on."""
    entries = trainable_entries(model, penalties)
    with torch.enable_grad():
        energy = model.energy(model.initial(z).detach(), z).sum()
        if entries and energy.requires_grad:
            used = torch.autograd.grad(energy, [entry.tensor for entry in entries], allow_unused=True)
            if any(gradient is not None for gradient in used):
                return Parameters([entry for entry, g in zip(entries, used, strict=True) if g is not None])
    raise InputError(
        "the model has nothing to learn: its energy depends on no nn.Parameter with requires_grad=True"
    )


class Plan:
    def __init__(
        self,
        model: InnerProblem,
        samples: Samples,
        method: Method,
        loss: Loss | None,
        penalties: Mapping[str, Penalty | None],
        sampling: Sampling,
        processes: Processes,
    ) -> None:
        self.model, self.samples, self.method = model, samples, method
        self.sampling, self.processes = sampling, processes
        self.divisible = self._divisible()
        first = samples[0] if self.divisible else samples.whole
        assert first is not None
        self._first = z, b = self.checked(*first)
        method._check(model, z)
        audit_closed_forms(model, z)
        self.parameters = parameters = learned_parameters(model, z, penalties)
        composed = any(isinstance(entry.penalty, ComposedPenalty) for entry in parameters.entries)
        few = parameters.count <= FEW_PARAMETERS and not composed
        forward = few if method.mode == "auto" else method.mode == "forward"
        self.single = SingleStep(model, parameters.tensors, method._inner, method._adjoint(), forward, loss)
        self.gauss_newton = forward and not composed and not isinstance(method, PaperMethod)
        self.empty = Sums.zeros(parameters.count, forward, processes.device)
        parameters.write(parameters.prox(parameters.read(), [0.0] * len(parameters.entries)))
        fingerprint = float(samples.whole[1].abs().sum()) if samples.whole else 0
        if not processes.agree(len(samples), fingerprint):
            raise InputError(
                "the processes hold different data; give each all of it (fit shards it), or set distributed=False"
            )
        self.pool = self._pool(z, b)
        self.outer = Outer(self._rules())

    def checked(self, z: Tensor, b: Tensor) -> Pair:
        z, b = (ordinary(x.to(self.processes.device)) for x in (z, b))
        return z, check_pair(self.model, z, b)

    def _divisible(self) -> bool:
        """Whether the images can be stepped apart: not if the model holds a mask or a weight for each of them."""
        if self.samples.whole is None or len(self.samples) == 1:
            return True
        try:
            self.checked(*self.samples[0])
        except (InputError, RuntimeError):
            self.checked(*self.samples.whole)
            if self.sampling.batch_size or self.sampling.patch_size or self.processes.count > 1:
                raise InputError("the model fits only the whole batch, so that cannot be divided") from None
            return False
        return True

    def make_cell(self, z: Tensor, b: Tensor) -> Cell:
        return self._cell(*self.checked(z, b))

    def _cell(self, z: Tensor, b: Tensor) -> Cell:
        energy = scales(self.model, z, b).mean()
        return Cell(z, b, energy, self.single.start(z), self.parameters.read(), self.empty)

    def _pool(self, z: Tensor, b: Tensor) -> WarmPool:
        _, patch_size, memory, seed = self.sampling
        first = self._cell(z, b)
        leaves = flatten((z, b, first.warm), "").values()
        per_element = sum(leaf.nbytes for leaf in leaves) / z.numel()
        minibatches = None if patch_size else self._read(memory / per_element)
        pool: WarmPool
        if minibatches is not None and len(self.samples) == len(z) and self.processes.count == 1:
            pool = WarmPool([[first]], seed, self.empty)
        elif minibatches is not None:
            pool = WarmPool(
                [[self.make_cell(*pair) for pair in pairs] for pairs in minibatches], seed, self.empty
            )
        else:
            room, per_cell = memory / per_element / PatchStream.CELLS, 1
            if patch_size is None and self._largest > room:
                patch_size = min(int((room / z.shape[1]) ** 0.5), 256, *z.shape[-2:])
                if patch_size < 16 or not self.divisible:
                    raise InputError(
                        f"memory={memory:.3g} bytes is too little: each pixel keeps {per_element:.0f}"
                    )
            if patch_size is not None:
                wanted = max(1, (self.sampling.batch_size or STREAMED_PATCHES) // PatchStream.CELLS)
                per_cell = min(wanted, int(room / (z.shape[1] * patch_size**2)))
                if per_cell < 1:
                    raise InputError(
                        f"memory={memory:.3g} bytes does not hold {PatchStream.CELLS} patches of this size"
                    )
            pool = PatchStream(self.samples, patch_size, per_cell, seed, self.processes, self.make_cell)
        # A few patches can all be dark, so a stream is judged by a whole image as well.
        squares = [scales(self.model, cell.z, cell.b) for cell in pool.cells] + [scales(self.model, z, b)]
        check_scales(self.processes.sum(torch.stack(squares).sum(0)))
        return pool

    def _read(self, room: float) -> list[list[Pair]] | None:
        """This process's share of each minibatch, or ``None`` if any process has no room for its share."""
        samples, processes = self.samples, self.processes
        size = self.sampling.batch_size or samples.batch_size or len(samples)
        order = np.arange(len(samples))
        if size < len(samples):
            order = np.random.default_rng([self.sampling.seed, 0]).permutation(order)
        mine, self._largest = {}, 0
        for index in order[processes.rank :: processes.count].tolist():
            mine[index] = pair = samples[index]
            room, self._largest = room - pair[0].numel(), max(self._largest, pair[0].numel())
            if room < 0:
                break
        if processes.sum_numbers(room < 0)[0]:
            return None
        custom = self.single.loss is not None
        if samples.whole and (
            not self.divisible or (custom and size >= len(samples) and processes.count == 1)
        ):
            return [[samples.whole]]
        # A loss of the user's may be a mean, so it must not see groups of our choosing.
        most = 0 if custom else _CELL_PIXELS.get(processes.device.type, _GPU_CELL_PIXELS)
        batches = (order[start : start + size].tolist() for start in range(0, len(samples), size))
        return [group([mine.pop(i) for i in batch if i in mine], most) for batch in batches]

    def _rules(self) -> list[Rule]:
        if isinstance(self.method, PaperMethod):
            return [self.method._outer(self.parameters)]
        if self.gauss_newton:
            return [GaussNewton(self.parameters)]
        rules: list[Rule] = []
        for entry in self.parameters.entries:
            block, kernel = Parameters([entry]), free_kernel(self.model, entry)
            if kernel is None:
                rules.append(
                    stream_rule(self.model, block) if self.pool.streams else Adaptive(block, momentum=0.0)
                )
                continue
            pairs = [(cell.z, cell.b) for cell in self.pool.cells]
            statistics = KernelStatistics(entry, pairs, self.processes.sum)
            if kernel._is_untrained():
                block.write(statistics.least_squares())
            rules.append(ApproximateGaussNewton(block, partial(self._kernel_metric, statistics, kernel)))
        return rules

    def _kernel_metric(self, statistics: KernelStatistics, kernel: FreeKernel) -> Tensor:
        assert isinstance(self.model, Composite)
        z = self._first[0]
        weight = sum((term.weight.mean() for term in self.model._terms(z)), z.new_zeros(()))
        return statistics.metric(kernel(), weight)

    def compile_schedule(
        self, compile: bool | None, max_steps: float, max_seconds: float
    ) -> dict[torch.Size, Switch]:
        """For each shape of cell, the epoch from which its step is compiled."""
        # A solver that stops by itself reads values back, and one of fixed length would be unrolled.
        if compile is False or isinstance(self.single.adjoint, Krylov):
            return {}
        work: Counter[torch.Size] = Counter()
        for cell in self.pool.cells:
            work[cell.z.shape] += cell.warm.inner.u.numel()
        if compile:
            return dict.fromkeys(work, AT_ONCE)
        proximal = isinstance(self.method._inner(self.model, self._first[0]), PrimalDual)
        epochs = expected = min(max_steps / self.pool.rounds, 1e9)
        if not (self.pool.streams or isinstance(self.method, PaperMethod)):
            expected = min(epochs, _TYPICAL_EPOCHS[proximal])
        cost = (1 + (self.parameters.count if self.single.forward else 1)) * (
            1 if proximal else SMOOTH_STEP_COST
        )
        when = partial(first_compiled_step, device=self.processes.device, cost=cost)
        schedule: dict[torch.Size, Switch] = {}
        for shape, pixels in work.most_common():
            shared = sum(work[other] for other in sharing_a_stencil(work, shape))
            # Whatever the limits, so that a run which is resumed with higher ones rounds like an unbroken one.
            stencil = when(shared, expected_steps=_TYPICAL_EPOCHS[proximal]).stencil
            first = all(switch.patient == math.inf for switch in schedule.values())
            patient = when(pixels, expected_steps=int(expected), first=first).patient
            if 2 * patient >= epochs or max_seconds < 6 * FIRST_COMPILE_SECONDS:
                patient = math.inf
            schedule[shape] = Switch(min(stencil, patient), patient)
        return schedule
