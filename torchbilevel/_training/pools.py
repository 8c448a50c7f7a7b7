"""The images that are kept warm: all of them, or a changing selection of patches."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel._errors import InputError
from torchbilevel._steps.single import Sums, Warm
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Pair, Samples


@dataclass
class Cell:
    """Images of one size that are stepped together.

    ``seen`` is α at their last step, and ``sums`` what that step gave. ``age`` counts their steps.
    """

    z: Tensor
    b: Tensor
    energy: Tensor
    warm: Warm
    seen: Tensor
    sums: Tensor
    age: int = 0


MakeCell = Callable[[Tensor, Tensor], Cell]


def stack(pairs: Sequence[Pair]) -> Pair:
    if len(pairs) == 1:
        return pairs[0]
    return torch.cat([z for z, _ in pairs]), torch.cat([b for _, b in pairs])


def group(pairs: Sequence[Pair], most_pixels: float) -> list[Pair]:
    """Stack the pairs of each size, up to ``most_pixels`` at a time."""
    alike = defaultdict(list)
    for z, b in pairs:
        alike[z.shape, z.dtype, b.shape].append((z, b))
    groups = []
    for members in alike.values():
        size = int(max(1, min(len(members), most_pixels / members[0][1].numel())))
        groups += [stack(members[i : i + size]) for i in range(0, len(members), size)]
    return groups


class WarmPool:
    """Every sample keeps its state. Minibatches are drawn once, and visited in a new order each epoch.

    The outer step always sees the whole dataset: a minibatch that rests is represented by its last gradient,
    extrapolated by its Gauss–Newton matrix. So minibatches reach the full-batch optimum, with no decaying step.
    """

    streams = False

    def __init__(self, minibatches: list[list[Cell]], seed: int, empty: Tensor) -> None:
        self.minibatches, self.seed, self.running = minibatches, seed, empty
        self.cells = [cell for minibatch in minibatches for cell in minibatch]
        self.rounds = len(minibatches)
        self._order: tuple[int, Sequence[int]] = -1, [0]

    def visit(self, step: int) -> list[Cell]:
        epoch, position = divmod(step, self.rounds)
        if self.rounds > 1 and self._order[0] != epoch:
            self._order = epoch, np.random.default_rng([self.seed, 1, epoch]).permutation(self.rounds).tolist()
        return self.minibatches[self._order[1][position]]

    def total(self, cells: Sequence[Cell], sums: Sequence[Tensor], alpha: Tensor) -> Tensor:
        if self.rounds == 1:
            return sum(sums[1:], sums[0]) if sums else self.running
        for cell, new in zip(cells, sums, strict=True):
            at_zero = _extrapolated(new, -alpha)
            self.running, cell.sums = self.running + (at_zero - cell.sums), at_zero
        return _extrapolated(self.running, alpha)

    def restart(self, make_cell: MakeCell) -> None:
        self.running = torch.zeros_like(self.running)
        for cell in self.cells:
            vars(cell).update(vars(make_cell(cell.z, cell.b)))

    def state(self) -> dict[str, Any]:
        keep = ("warm", "seen", "sums", "age")
        return {"running": self.running, "cells": [{name: vars(cell)[name] for name in keep} for cell in self.cells]}

    def restore(self, state: dict[str, Any]) -> None:
        self.running = state["running"]
        for cell, stored in zip(self.cells, state["cells"], strict=True):
            vars(cell).update(stored)


def _extrapolated(vector: Tensor, shift: Tensor) -> Tensor:
    vector = vector.clone()
    sums = Sums.unpack(vector, len(shift))
    if sums.metric.numel():
        sums.gradient.add_(sums.metric @ shift)
    return vector


class PatchStream(WarmPool):
    """A few cells of patches (or of whole images), replaced in turn by fresh ones.

    A fresh cell's iterates are far from their solutions, so it counts only once it has settled.
    """

    streams = True
    CELLS = 4
    LIFETIME = 80
    SETTLING = 30

    def __init__(
        self, samples: Samples, patch_size: int | None, per_cell: int, seed: int, processes: Processes, make_cell: MakeCell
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
        return sum(settled[1:], settled[0]) * (len(self.samples) / (len(settled) * self.per_cell * self.processes.count))

    def state(self) -> dict[str, Any]:
        return {"running": self.running, "cells": [dict(vars(cell)) for cell in self.cells]}


def _crop(z: Tensor, b: Tensor, size: int, generator: np.random.Generator) -> Pair:
    height, width = z.shape[-2:]
    factor = b.shape[-1] // width
    if z.is_complex() or b.shape[-2:] != (factor * height, factor * width):
        raise InputError(f"measured {tuple(z.shape)} and clean {tuple(b.shape)} cannot be cut into matching patches")
    if size > min(height, width):
        raise InputError(f"patch_size={size} is larger than an image of {height}×{width}")
    top, left = (int(generator.integers(n - size + 1)) for n in (height, width))
    measured, clean = (x[..., k * top : k * (top + size), k * left : k * (left + size)] for x, k in ((z, 1), (b, factor)))
    return measured.clone(), clean.clone()
