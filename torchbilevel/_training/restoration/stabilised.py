"""Stein's estimate for the components of stabilised images, of the error in the data's own units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.reductions import per_image
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import BoundProblem, poser
from torchbilevel._noise.model import Noise
from torchbilevel._steps.problem import Evaluation, Problem
from torchbilevel._steps.solver import Solver
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.copies import device_of, own_tensor, with_copies
from torchbilevel._training.objectives.sure import random_signs, stein_estimate
from torchbilevel._training.restoration.components import mixed, window_mean
from torchbilevel._training.restoration.learned import WORKING_NOISE, denoising_tolerance, working_components
from torchbilevel._training.restoration.reduction import FULL_SIZE, Reduction, enlarged


def local_variance(noise: Noise, measured: Tensor) -> Tensor:
    return noise.std(window_mean(measured)).square()


def stabilised_sample(
    noise: Noise, separating: Tensor, blocks: Tensor, shares: Tensor, seed: Sequence[int]
) -> Batch:
    """The components of ``blocks``. ``given`` holds a ``draw`` of their noise, and the ``emphasis`` of each value.

    The squared errors times the emphasis add up to the mean squared error of the data, of which the blocks stand for
    these ``shares``.
    """
    signal, unit = window_mean(blocks), random_signs(blocks, seed)
    if noise.correlation is not None:
        unit = noise.correlation.correlate(unit)
    draw = unit * noise.stabilised_std(signal).masked_fill(noise.clipped(blocks), 0)
    back = (separating.inverse() / WORKING_NOISE).square().T
    emphasis = mixed(back, noise.stabilised_unit(signal).double().square()) * per_image(shares, blocks)
    given = {"draw": mixed(WORKING_NOISE * separating, draw), "emphasis": emphasis / blocks[0].numel()}
    return Batch(working_components(separating, noise.stabilise(blocks)), None, given)


def components(sample: Batch, chosen: slice) -> Batch:
    return sample.map(lambda values: values[:, chosen])


def amplified(sample: Batch, factors: Sequence[float]) -> Batch:
    """The :func:`stabilised_sample` that a matrix would give whose rows are so many times larger."""
    z, _, given = sample
    factor = z.new_tensor(factors).view(-1, *(1,) * (z.ndim - 2))
    return Batch(
        factor * z, None, {"draw": factor * given["draw"], "emphasis": given["emphasis"] / factor**2}
    )


class _Started(BoundProblem):
    def __init__(self, model: InnerProblem, batch: Batch) -> None:
        super().__init__(model, Batch(batch.measured))
        self.start, self.size = own_tensor(batch, "start"), own_tensor(batch, "probe").shape

    def output(self, u: Tensor) -> Tensor:
        return enlarged(super().output(u), self.size)

    def initial(self) -> Tensor:
        return self.start


@dataclass(frozen=True)
class StabilisedSURE(Objective):
    """For parts of a :func:`stabilised_sample`.

    The iterates start at ``model``'s solutions: a cold start would throw off parameters that are about right already.
    """

    model: InnerProblem
    step: float
    reduction: Reduction = FULL_SIZE

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        z, _, given = sample.map(lambda x: x.to(device_of(self.model)))
        scale = (given["emphasis"] / given["emphasis"].mean()).sqrt().to(z.dtype)
        both = torch.stack([given["draw"], -given["draw"]])
        # The copies are noisier than the data, and are scaled down to the noise that the model will be used on.
        louder = math.sqrt(1 + self.step**2)
        measured = self.reduction.reduced((z + self.step * both) / louder)
        solver = Solver(poser(self.model), denoising_tolerance(measured[0]))
        with torch.no_grad():
            start = solver.solve(Batch(measured.flatten(0, 1)))[1].u.unflatten(0, (2, -1))
        own = {"probe": scale * both / self.step, "scale": louder * scale[None], "start": start}
        return with_copies(Batch(z), measured, (scale * z)[None], own)

    def pose(self, model: InnerProblem, batch: Batch) -> Problem:
        return _Started(model, batch)

    def evaluate(self, output: Tensor, batch: Batch) -> Evaluation:
        scale = own_tensor(batch, "scale")
        found = stein_estimate(scale * output, batch, self.step)
        return found._replace(slope=scale * found.slope)

    def errors(self, sample: Batch) -> list[float]:
        """Each component's share of the data's mean squared error."""
        batch = self.batch(sample, ())
        problem = self.pose(self.model, batch)
        output, unit = problem.output(problem.initial()), 2 * float(sample.given["emphasis"].mean())
        parts = (slice(k, k + 1) for k in range(output.shape[1]))
        return [unit * float(self.evaluate(output[:, k], components(batch, k)).loss) for k in parts]

    def error(self, sample: Batch) -> float:
        return sum(self.errors(sample))
