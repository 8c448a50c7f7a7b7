"""A stream of fresh patches, for data that is too large to keep warm."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._core.images import spatial_size
from torchbilevel._core.reductions import added
from torchbilevel._steps.outer.parameters import FEW_PARAMETERS
from torchbilevel._training.pools import Group, Pool


class PatchStream(Pool):
    """A few groups of patches (or of whole images), replaced in turn by fresh ones.

    A fresh group's iterates are far from their solutions, so it counts only once it has settled. ``draw`` makes
    the group of a given number, and the data is as much as ``size`` such groups.
    """

    complete, changing = False, (*Pool.changing, "batch", "signal")
    #: Patches that are warm at one time, unless ``batch_size`` says otherwise.
    PATCHES = 16
    GROUPS = 4
    LIFETIME = 100
    # Counting patches after 20 steps instead of 30 cost a convex FilterBank a tenth of a decibel.
    SETTLING = 48
    #: What limits a model of many parameters is the number of patches that it sees, so it keeps them less long.
    #: That gains a small FilterBank 0.03 dB.
    SHORT_LIFETIME = 64

    def __init__(self, draw: Callable[[int], Group], size: float) -> None:
        self.draw, self.size, groups = draw, size, list(map(draw, range(self.GROUPS)))
        super().__init__([groups])
        many = len(groups[0].seen) > FEW_PARAMETERS
        self.lifetime = min(self.LIFETIME, self.SHORT_LIFETIME) if many else self.LIFETIME

    def visit(self, step: int) -> list[Group]:
        turn, due = divmod(step, self.lifetime // self.GROUPS)
        if due == 0 and turn >= self.GROUPS:
            self.groups[turn % self.GROUPS] = self.draw(turn)
        return self.groups

    def share(self, steps: int, progress: float) -> float:
        """The gradient is noisy, so the steps fade out along a half cosine."""
        return 0 if steps < self.SETTLING else math.cos(math.pi / 2 * min(progress, 1)) ** 2

    def total(self, groups: Sequence[Group], sums: Sequence[Tensor], alpha: Tensor) -> Tensor:
        settled = [x for group, x in zip(groups, sums, strict=True) if group.age > self.SETTLING] or sums
        # Scaled to the number of samples, so that a penalty weighs the same however many groups count.
        return added(settled) * (self.size / len(settled))


class WarmStream(PatchStream):
    """Fresh groups start close to their solutions, so they count at once. Each step has a new one."""

    PATCHES, GROUPS, LIFETIME, SETTLING = 4, 1, 1, 0
    #: A group pulls for a sixteenth as many steps as one that has to settle, so each is longer.
    PULL = 6

    def share(self, steps: int, progress: float) -> float:
        return self.PULL * super().share(steps, progress)


def crop(sample: Batch, side: int, generator: np.random.Generator) -> Batch:
    """The same square or cube of each image, and of each given tensor that is as large."""
    z, b, _ = sample
    size, target = spatial_size(z), spatial_size(z if b is None else b)
    factor = target[-1] // size[-1]
    if z.is_complex() or target != tuple(factor * n for n in size):
        raise InputError(f"measured {size} and clean {target} cannot be cut into matching patches")
    if side > min(size[-2:]):
        raise InputError(f"patch_size={side} is larger than an image of {'×'.join(map(str, size))}")
    corner = [int(generator.integers(max(n - side, 0) + 1)) for n in size]

    def cut(x: Tensor) -> Tensor:
        ks = [{n: 1, factor * n: factor}.get(m) for n, m in zip(size, spatial_size(x), strict=True)]
        window = (slice(k * i, k * (i + side)) if k else slice(None) for k, i in zip(ks, corner, strict=True))
        return x[..., *window].clone()

    return sample.map(cut)
