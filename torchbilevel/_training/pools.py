"""The images that are kept warm: all of them, or a changing selection of patches."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.reductions import added
from torchbilevel._steps.single import Sums, Warm
from torchbilevel._training.samples import Pair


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
            self._order = (
                epoch,
                np.random.default_rng([self.seed, 1, epoch]).permutation(self.rounds).tolist(),
            )
        return self.minibatches[self._order[1][position]]

    def total(self, cells: Sequence[Cell], sums: Sequence[Tensor], alpha: Tensor) -> Tensor:
        if self.rounds == 1:
            return added(sums) if sums else self.running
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
        return {
            "running": self.running,
            "cells": [{name: vars(cell)[name] for name in keep} for cell in self.cells],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.running = state["running"]
        for cell, stored in zip(self.cells, state["cells"], strict=True):
            vars(cell).update(stored)


def _extrapolated(vector: Tensor, shift: Tensor) -> Tensor:
    if Sums.unpack(vector, len(shift)).metric.numel():
        vector = vector.clone()
        sums = Sums.unpack(vector, len(shift))
        sums.gradient.add_(sums.metric @ shift)
    return vector
