"""A stream of fresh patches, for data that is too large to keep warm."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import added
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.gradient_rules import Adaptive
from torchbilevel._steps.outer import Rule
from torchbilevel._steps.parameters import Parameters
from torchbilevel._steps.stochastic import Stochastic
from torchbilevel._training.pools import Cell, MakeCell, WarmPool, stack
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Pair, Samples

#: Patches that are warm at one time, unless ``batch_size`` says otherwise.
STREAMED_PATCHES = 16


def stream_speed(progress: float, gauss_newton: bool) -> float:
    """A stream's gradient is noisy, so the steps fade out along a half cosine."""
    share = 0.1 if gauss_newton else 1.0
    return share * (0.01 + 0.99 * math.cos(math.pi / 2 * min(progress, 1)) ** 2)


def stream_rule(model: InnerProblem, block: Parameters) -> Rule:
    """The outer step of one tensor, in reverse mode."""
    (entry,) = block.entries
    # Scaling each entry by itself would change what any other penalty's proximal map converges to.
    separable = entry.penalty is None or type(entry.penalty) is NonNegative
    return (Stochastic if separable else Adaptive)(block, momentum=0.9)


class PatchStream(WarmPool):
    """A few cells of patches (or of whole images), replaced in turn by fresh ones.

    A fresh cell's iterates are far from their solutions, so it counts only once it has settled.
    """

    streams = True
    CELLS = 4
    LIFETIME = 100
    # Counting patches after 20 steps instead of 30 cost a convex FilterBank a tenth of a decibel.
    SETTLING = 48

    def __init__(
        self,
        samples: Samples,
        patch_size: int | None,
        per_cell: int,
        seed: int,
        processes: Processes,
        make_cell: MakeCell,
    ) -> None:
        self.samples, self.patch_size, self.per_cell = samples, patch_size, per_cell
        self.seed, self.processes, self.make_cell = seed, processes, make_cell
        cells = [self._draw(i) for i in range(self.CELLS)]
        super().__init__([cells], seed, cells[0].sums)

    def _draw(self, number: int) -> Cell:
        # Seeded by its number alone, so a resumed run draws the same patches.
        generator = np.random.default_rng([self.seed, 2, self.processes.rank, number])
        pairs = []
        for index in generator.integers(len(self.samples), size=self.per_cell).tolist():
            z, b = self.samples[index]
            pairs.append((z, b) if self.patch_size is None else _crop(z, b, self.patch_size, generator))
        if len({z.shape for z, _ in pairs}) > 1:
            raise InputError("patches are stacked, so all images must have the same number of channels")
        return self.make_cell(*stack(pairs))

    def visit(self, step: int) -> list[Cell]:
        turn, due = divmod(step, self.LIFETIME // self.CELLS)
        if due == 0 and turn >= self.CELLS:
            self.cells[turn % self.CELLS] = self._draw(turn)
        return self.cells

    def total(self, cells: Sequence[Cell], sums: Sequence[Tensor], alpha: Tensor) -> Tensor:
        settled = [x for cell, x in zip(cells, sums, strict=True) if cell.age > self.SETTLING] or list(sums)
        # Scaled to the number of samples, so that a penalty weighs the same however many cells count.
        return added(settled) * (len(self.samples) / (len(settled) * self.per_cell * self.processes.count))

    def state(self) -> dict[str, Any]:
        return {"running": self.running, "cells": [dict(vars(cell)) for cell in self.cells]}


def _crop(z: Tensor, b: Tensor, size: int, generator: np.random.Generator) -> Pair:
    height, width = z.shape[-2:]
    factor = b.shape[-1] // width
    if z.is_complex() or b.shape[-2:] != (factor * height, factor * width):
        raise InputError(
            f"measured {tuple(z.shape)} and clean {tuple(b.shape)} cannot be cut into matching patches"
        )
    if size > min(height, width):
        raise InputError(f"patch_size={size} is larger than an image of {height}×{width}")
    top, left = (int(generator.integers(n - size + 1)) for n in (height, width))
    measured, clean = (
        x[..., k * top : k * (top + size), k * left : k * (left + size)] for x, k in ((z, 1), (b, factor))
    )
    return measured.clone(), clean.clone()
