"""Stein's unbiased estimate of the squared error: denoising learned from noisy images alone."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import total
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import BoundProblem
from torchbilevel._noise.estimate import estimate_noise
from torchbilevel._noise.model import Noise, as_noise
from torchbilevel._noise.pooled import pooled_noise
from torchbilevel._steps.problem import Evaluation, Problem
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.copies import first_problem, for_model, own_tensor, with_copies
from torchbilevel._training.objectives.forward_model import (
    check_operator_is_fixed,
    data_term,
    denoises,
    is_squared,
    photon_background,
)

NO_NOISE = (
    "the images have no measurable noise, so there is nothing to remove. If they are clean images to simulate "
    "measurements from, wrap the dataset in torchbilevel.data.Degraded; if they are noisy, give `noise`"
)
# The estimated error can come out at or below zero. It is taken to be at least this share of the noise's energy.
_LEAST_ERROR = 0.03
# On 128² images TV's weight lost 0.08 dB at a step of 0.1, 0.04 dB at 0.2 and 0.02 dB at 0.35.
_SHORTEST_STEP, LONGEST_STEP, _FEW_VALUES = 0.1, 0.3, 128**2


@dataclass(frozen=True)
class SURE(Objective):
    """Learn to denoise without clean images, from Stein's unbiased estimate of ``½‖u(z) - clean‖²``.

    With ``n`` drawn like the noise and a step ``a`` of 0.1 to 0.3, the loss is the mean over both signs of
    ``½‖u - z‖² ± ⟨u - z, n⟩/a - ½‖n‖²`` at ``u = u(z ± a·n)``. So a step restores each image twice. :func:`fit` uses
    this objective for a denoising model that is given no clean images.

    Args:
        noise: the standard deviation of white noise, or what :func:`estimate_noise` returns. By default it is
            estimated: once for all the images, or for each if they differ.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean = torch.zeros(32, 32)
        >>> clean[8:24, 8:24] = 1
        >>> noisy = clean + 0.1 * torch.randn(32, 32, generator=torch.manual_seed(0))
        >>> model = tb.TVDenoising()
        >>> result = tb.fit(model, noisy, objective=tb.SURE(noise=0.1), tolerance=1e-2)
        >>> bool((model(noisy, tolerance=1e-3) - clean).std() < 0.03)
        True
    """

    noise: float | Noise | None = None

    def __post_init__(self) -> None:
        if self.noise is not None:
            as_noise(self.noise)

    def prepared(self, model: InnerProblem, samples: Sequence[Batch]) -> Objective:
        problem = first_problem(model, samples)
        z = problem.measured
        stated, same_shape = (
            data_term(problem) is not None,
            problem.output(problem.initial()).shape == z.shape,
        )
        if stated:
            check_operator_is_fixed(problem)
        # Of any other bare energy, the user knows best.
        if z.is_complex() or not same_shape or ((stated or is_squared(problem)) and not denoises(problem)):
            raise InputError(
                "SURE scores a restoration against the measurement itself, so it is only for denoising. With an "
                "operator, use objective=HeldOut()"
            )
        noise = (
            pooled_noise(lambda i: samples[i].measured, len(samples)) if self.noise is None else self.noise
        )
        if isinstance(noise, Noise) and not noise.measurable:
            warnings.warn(NO_NOISE, stacklevel=4)
        parameters = sum(p.numel() for p in model.parameters() if p.requires_grad)
        step = _step_for(len(samples) * z[0].numel() / max(parameters, 1))
        return Recorrupted(noise, step, photon_background(problem))


def random_signs(like: Tensor, seed: Sequence[int]) -> Tensor:
    """They estimate a trace with less scatter than Gaussian numbers do."""
    return torch.from_numpy(
        2 * np.random.default_rng(seed).integers(2, size=like.shape, dtype=np.int8) - 1
    ).to(like)


def _step_for(values_per_parameter: float) -> float:
    """A long step biases the optimum by ``a²``, and a short one feels the kinks with a variance of ``1/(a·values)``."""
    return max(LONGEST_STEP * min(_FEW_VALUES / values_per_parameter, 1) ** (1 / 5), _SHORTEST_STEP)


@dataclass(frozen=True)
class Recorrupted(Objective):
    """:class:`SURE` with its ``step``, a. If ``noise`` is still ``None``, each sample's own is estimated."""

    noise: float | Noise | None
    step: float
    #: Set for a model that takes counts, which cannot be negative.
    background: float | None

    def identity(self) -> str:
        return "SURE"

    def batch(self, sample: Batch, seed: Sequence[int]) -> Batch:
        z = sample.measured
        noise = estimate_noise(z) if self.noise is None else as_noise(self.noise)
        n = noise.shape_like(random_signs(z, seed), z) if noise.measurable else torch.zeros_like(z)
        both = torch.stack([n, -n])
        measured, target = z + self.step * both, z[None]
        if self.background is not None:
            measured, target = measured.clamp(min=0), target - self.background
        return with_copies(sample, measured, target, {"probe": both / self.step})

    def pose(self, model: InnerProblem, batch: Batch) -> Problem:
        return BoundProblem(model, for_model(batch, 2))

    def evaluate(self, output: Tensor, batch: Batch) -> Evaluation:
        return stein_estimate(output, batch, self.step)


def stein_estimate(output: Tensor, batch: Batch, step: float) -> Evaluation:
    """For copies that were moved by ``step²`` times their ``probe``."""
    assert batch.target is not None
    residual, probe = output - batch.target, own_tensor(batch, "probe")
    slope, noise = residual + probe, step**2 * total(probe, probe)
    # Each of the two copies counts half.
    square = total(residual, slope + probe) - noise
    return Evaluation(
        square / 4, slope, torch.maximum(square, _LEAST_ERROR * noise), torch.full_like(square, 0.5), 0.5
    )
