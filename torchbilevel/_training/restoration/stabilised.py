"""Stein's estimate for the components of stabilised images, of the error in the data's own units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.reductions import per_image, total
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import BoundProblem, poser
from torchbilevel._noise.model import Noise
from torchbilevel._steps.problem import Evaluation, Problem
from torchbilevel._steps.solver import Solver
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.copies import device_of, own_tensor, with_copies
from torchbilevel._training.objectives.sure import random_signs, stein_estimate
from torchbilevel._training.restoration.blocks import choose_blocks, draw_blocks
from torchbilevel._training.restoration.components import WORKING_NOISE, mixed, window_mean
from torchbilevel._training.restoration.learned import denoising_tolerance, working_components
from torchbilevel._training.restoration.reduction import FULL_SIZE, View


class Blocks(NamedTuple):
    """The sides of a block, and how many are needed to learn a few parameters, and many."""

    sides: tuple[int, ...]
    few: int
    many: int

    def before(self, zoom: float) -> tuple[int, ...]:
        """The sides of a block that has the usual ones once it is reduced."""
        *depth, height, width = self.sides
        return (*depth, math.floor(height / zoom), math.floor(width / zoom))

    def chosen(
        self, data: Tensor, noise: Noise, count: int, seed: int, zoom: float = 1
    ) -> tuple[Tensor, Tensor]:
        """About so many blocks, and their shares. A noisier block is likelier."""
        sides = self.before(zoom)
        return choose_blocks(data, sides, count * math.prod(sides), partial(_local_variance, noise), seed)


def _local_variance(noise: Noise, measured: Tensor) -> Tensor:
    return noise.std(window_mean(measured)).square()


@dataclass(frozen=True)
class Stabilised:
    """The ``chosen`` rows of ``separating`` times the stabilised ``data``, to take samples from."""

    data: Tensor
    noise: Noise
    separating: Tensor
    chosen: slice
    blocks: Blocks
    seed: int

    def few(self, zoom: float = 1) -> Batch:
        return self.of(
            *self.blocks.chosen(self.data, self.noise, self.blocks.few, self.seed, zoom), [self.seed, 0]
        )

    def many(self) -> Batch:
        return self.of(
            *self.blocks.chosen(self.data, self.noise, self.blocks.many, self.seed), [self.seed, 1]
        )

    def patches(self, count: int, zoom: float) -> Tensor:
        """Of the data as it is. A noisier patch is likelier."""
        importance = partial(_local_variance, self.noise)
        return draw_blocks(self.data, self.blocks.before(zoom), count, importance, self.seed)

    def of(self, blocks: Tensor, shares: Tensor, seed: Sequence[int]) -> Batch:
        """The components of ``blocks``. ``given`` holds a ``draw`` of their noise, and the ``emphasis`` of each value.

        The squared errors times the emphasis add up to the mean squared error of the data, of which the blocks stand
        for these ``shares``.
        """
        noise, rows = self.noise, self.separating[self.chosen]
        signal, unit = window_mean(blocks), random_signs(blocks, seed)
        if noise.correlation is not None:
            unit = noise.correlation.correlate(unit)
        draw = unit * noise.stabilised_std(signal).masked_fill(noise.clipped(blocks), 0)
        back = (self.separating.inverse() / WORKING_NOISE).square().T[self.chosen]
        emphasis = mixed(back, noise.stabilised_unit(signal).double().square()) * per_image(shares, blocks)
        given = {"draw": mixed(WORKING_NOISE * rows, draw), "emphasis": emphasis / blocks[0].numel()}
        return Batch(working_components(rows, noise.stabilise(blocks)), None, given)

    def amplified(self, factors: Sequence[float]) -> "Stabilised":
        separating = self.separating.clone()
        separating[self.chosen] *= separating.new_tensor(factors)[:, None]
        return replace(self, separating=separating)


def _components(sample: Batch, chosen: slice) -> Batch:
    return sample.map(lambda values: values[:, chosen])


def amplified(sample: Batch, factors: Sequence[float]) -> Batch:
    """The ``sample`` as :meth:`Stabilised.amplified` would give it."""
    z, _, given = sample
    factor = z.new_tensor(factors).view(-1, *(1,) * (z.ndim - 2))
    return Batch(
        factor * z, None, {"draw": factor * given["draw"], "emphasis": given["emphasis"] / factor**2}
    )


class Estimate(NamedTuple):
    """Mean squares in the data's units: each component's share of the error, and the noise that has ``passed``.

    At the best weight these two are about equal, as they are exactly for a posterior mean (Tweedie). The error is a
    difference of large numbers: where the gain is 13 dB, 3 % too much variance takes half of it away. What has passed
    would be off by just those 3 %.
    """

    errors: list[float]
    passed: float

    @property
    def error(self) -> float:
        return sum(self.errors)


class _Started(BoundProblem):
    def __init__(self, model: InnerProblem, batch: Batch, view: View) -> None:
        super().__init__(model, Batch(batch.measured))
        self.view = view
        self.start, self.size = own_tensor(batch, "start"), own_tensor(batch, "probe").shape

    def output(self, u: Tensor) -> Tensor:
        return self.view.undone(super().output(u), self.size)

    def initial(self) -> Tensor:
        return self.start


@dataclass(frozen=True)
class StabilisedSURE(Objective):
    """For samples of :class:`Stabilised` data.

    The iterates start at ``model``'s solutions: a cold start would throw off parameters that are about right already.
    """

    model: InnerProblem
    step: float
    view: View = FULL_SIZE

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        z, _, given = sample.map(lambda x: x.to(device_of(self.model)))
        scale = (given["emphasis"] / given["emphasis"].mean()).sqrt().to(z.dtype)
        both = torch.stack([given["draw"], -given["draw"]])
        # The copies are noisier than the data, and are scaled down to the noise that the model will be used on.
        louder = math.sqrt(1 + self.step**2)
        measured = self.view.shown(((z + self.step * both) / louder).flatten(0, 1))
        with torch.no_grad():
            start = self._start(measured).unflatten(0, (2, -1))
        own = {"probe": scale * both / self.step, "scale": louder * scale[None], "start": start}
        return with_copies(Batch(z), measured.unflatten(0, (2, -1)), (scale * z)[None], own)

    def _start(self, measured: Tensor) -> Tensor:
        return Solver(poser(self.model), denoising_tolerance(measured)).solve(Batch(measured))[1].u

    def pose(self, model: InnerProblem, batch: Batch) -> Problem:
        return _Started(model, batch, self.view)

    def evaluate(self, output: Tensor, batch: Batch) -> Evaluation:
        scale = own_tensor(batch, "scale")
        found = stein_estimate(scale * output, batch, self.step)
        return found._replace(slope=scale * found.slope)

    def estimate(self, sample: Batch) -> Estimate:
        batch = self.batch(sample, ())
        problem = self.pose(self.model, batch)
        output, unit = problem.output(problem.initial()), float(sample.given["emphasis"].mean())
        parts = (slice(k, k + 1) for k in range(output.shape[1]))
        errors = [2 * unit * float(self.evaluate(output[:, k], _components(batch, k)).loss) for k in parts]
        passed = total(own_tensor(batch, "scale") * output, own_tensor(batch, "probe"))
        return Estimate(errors, unit * float(passed) / 2)


@dataclass(frozen=True, kw_only=True)
class StreamedSURE(StabilisedSURE):
    """For a stream of :meth:`Stabilised.patches`. Each visit draws new noise, so a model cannot learn one draw."""

    source: Stabilised

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        z = sample.measured
        return super().batch(self.source.of(z, z.new_ones(len(z)), seed), seed)

    def _start(self, measured: Tensor) -> Tensor:
        """The stream solves a fresh patch itself."""
        return poser(self.model)(Batch(measured)).initial()
