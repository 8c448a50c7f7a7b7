"""Learn to deconvolve light: the background, boundary, regulariser and weight that best predict held-out photons.

The measurement is split in two, ``z + a·n`` and ``z - n/a``, where ``n`` is drawn like its noise. The parts' errors are
uncorrelated, as if each had counted some of the photons. The first is restored, and predicts the second.

Whole pixels are not held out, because a PSF is never quite right: the solver then parks light in the pixels that nobody
checks, and the loss asks for whatever weight prevents that.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchbilevel._core.errors import ConvergenceWarning
from torchbilevel._core.fourier import kernel_centre
from torchbilevel._core.reductions import wide
from torchbilevel._models.regularizers import TV, Regularizer, Tikhonov, summands
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.model import Noise
from torchbilevel._operators.blur import Blur
from torchbilevel._training.objectives.sure import random_signs
from torchbilevel._training.restoration.camera import darkest, local_mean
from torchbilevel._training.restoration.learned import Restoration, weights_of
from torchbilevel._training.restoration.light import CLOSED, Levels, Light, by_channel
from torchbilevel._training.restoration.trainer import Trainer

# The noise that is added to the kept part, relative to the data's own. This holds out a fifth of the photons.
_SPLIT = 0.5
# The first weight, in units of the noise's variance at a typical bright pixel. TV starts at the roughness's best,
# up to the second number.
_FIRST_WEIGHT, _MOST_FIRST_TV = 0.15, 1.0
# Of a typical bright pixel. TV is rounded below this, which L-BFGS needs.
_SMOOTHING = 0.1
# The factor between weights that are tried. Data without noise would have them fall for ever.
_STRIDE, _MOST_STRIDES = 3.0, 6
# A prediction is blurred, so it hardly shows the finest noise, and asks for less smoothing than the image does. On
# simulated stacks the roughness wanted 1.5 to 6 times its weight. TV, which is no square, gets this factor's root.
_FOR_THE_IMAGE = 2.5
# A PSF that is not quite right leaves a misfit, which a lower weight reduces a little by making spikes. A stride
# down must gain this share of what the noise does not explain. The noise's variance is trusted to the second factor.
_WORTH_A_STRIDE, _NOISE_MARGIN = 0.04, 1.1
# Haze may lie on the darkest part of the measurement. These shares of the mean light are tried as its amount.
_HAZES = (1 / 8, 1 / 2, 2)
# The variance of a grain, in square pixels. Spots and fibres gain 1 to 3 dB from it; twice this is too coarse.
_GRAIN = 0.25
# Without a background or read noise, a dark pixel would have no variance, and an unbounded say.
_LEAST_DARK_SHARE = 1e-3
# The widths that are tried for the PSF's core, relative to the given one.
_WIDTHS = (0.85, 0.72, 0.61, 0.52)
# The core's radius, in pixels. The haze beyond it moves as a whole, and so keeps its shape.
_CORE = 2


class _Trial(NamedTuple):
    description: str
    model: VariationalModel
    levels: Levels
    root: Tensor
    errors: Tensor
    unexplained: float

    @property
    def loss(self) -> float:
        return float(self.errors.sum())

    def clearly_beats(self, other: "_Trial") -> bool:
        """By more than twice the standard error of the difference."""
        gain = other.errors - self.errors
        return bool(gain.sum() > 2 * gain.norm())


class _Choice(NamedTuple):
    best: _Trial
    #: Roughness without grains, and TV.
    sharp: _Trial
    solid: _Trial
    #: Whether there is detail that grains cannot make.
    fine: bool


class _Search:
    def __init__(
        self,
        blocks: Tensor,
        blur: Blur,
        noise: Noise,
        level: Tensor,
        trainer: Trainer,
        after_solve: Callable[[], object],
    ) -> None:
        draw = noise.shape_like(random_signs(blocks, [trainer.seed]), blocks)
        # With both signs, most of the draw's luck cancels in the loss.
        blocks, draw = torch.cat([blocks, blocks]), torch.cat([draw, -draw])
        self.blocks, self.noise_energy = blocks, draw.square()
        self.kept, self.held_out = blocks + _SPLIT * draw, blocks - draw / _SPLIT
        self.blur, self.noise, self.level = blur, noise, level
        self.deadline, self.after_solve = trainer.deadline, after_solve
        light = (local_mean(self.kept) - level).clamp(min=0)
        # The level at which most of the light is found.
        self.unit, self.mean = float((light * light / light.sum()).sum()), float(light.mean())
        # Deconvolution magnifies the errors in bright parts, and leaves the background level.
        self.emphasis = (light + self.mean) / self.unit
        self.variance = float(noise.std(level + self.unit).square().mean()) / self.unit**2

    def levels(self, haze: float) -> Levels:
        """Less the haze, but not below the camera's own dark level."""
        dark, bright = (self.noise.std(x).square() for x in (self.level, self.level + self.unit))
        slope = (bright - dark).clamp(min=0) / self.unit
        fall = (dark / slope).clamp(max=haze * self.mean)
        dark = dark - slope * fall
        share = (dark / (dark + slope * self.unit)).clamp(min=_LEAST_DARK_SHARE)
        return Levels((self.level - fall).flatten().tolist(), share.flatten().tolist())

    def _light(self, regularizer: Regularizer, levels: Levels) -> Light:
        model = VariationalModel(regularizer, self.blur).to(self.kept.device, self.kept.dtype)
        return Light(model, self.kept, self.unit, levels)

    def _solved(self, description: str, light: Light, levels: Levels, root: Tensor) -> _Trial:
        if time.monotonic() < self.deadline:
            root = light.solve(root)
        self.after_solve()
        predicted = light.background + self.unit * light.predicted(root)
        errors, misfit = (
            self.emphasis * ((predicted - x) / self.unit).square() for x in (self.held_out, self.blocks)
        )
        unexplained = (misfit - _NOISE_MARGIN * self.emphasis * self.noise_energy / self.unit**2).sum()
        return _Trial(
            description,
            light.model,
            levels,
            root,
            wide(errors).unflatten(0, (2, -1)).sum(0),
            max(float(unexplained), 0),
        )

    def best_weight(
        self, description: str, regularizer: Regularizer, levels: Levels, root: Tensor | None
    ) -> _Trial:
        """Scale the weights by one factor, downhill until three trials enclose a minimum, and then to its vertex."""
        light = self._light(regularizer, levels)
        weights = [(weight.detach(), weight.detach().clone()) for weight in weights_of(light.model)]

        def scale(power: float) -> None:
            for weight, first in weights:
                weight.copy_(first * _STRIDE**power)

        best = self._solved(description, light, levels, light.first_root if root is None else root)
        losses, k, price = {0: best.loss}, 0, _WORTH_A_STRIDE * best.unexplained
        while abs(k) < _MOST_STRIDES and (untried := [j for j in (k - 1, k + 1) if j not in losses]):
            scale(j := untried[0])
            trial = self._solved(description, light, levels, best.root)
            # Too large a weight leaves a misfit too, so the least that has been seen counts.
            losses[j], price = trial.loss, min(price, _WORTH_A_STRIDE * trial.unexplained)
            if losses[j] - price * j < losses[k] - price * k:
                best, k = trial, j
        below, above = (max(losses.get(k + j, math.inf) - best.loss - price * j, 0) for j in (-1, 1))
        scale(k + (below - above) / (2 * (below + above)) if 0 < below + above < math.inf else k)
        return self._solved(description, light, levels, best.root)

    def closed(self, best: _Trial, whole: Sequence[bool]) -> _Trial:
        """Simulated scenes often end at the frame, or wrap around. Only axes that the blocks hold ``whole`` show it."""
        trials = [best]
        for boundary in CLOSED if any(whole) and self.blur.boundary == "open" else ():
            levels = best.levels._replace(boundaries=[boundary if x else "open" for x in whole])
            light = self._light(best.model.regularizer, levels)
            trial = self._solved(best.description, light, levels, light.first_root)
            if trial.clearly_beats(best):
                trials.append(trial)
        return min(trials, key=lambda x: x.loss)

    def without_haze(self, best: _Trial) -> _Trial:
        for haze in _HAZES:
            if (levels := self.levels(haze)) == best.levels:
                break
            fall = by_channel(best.levels.background, best.root) - by_channel(levels.background, best.root)
            light, root = (
                self._light(best.model.regularizer, levels),
                (best.root**2 + fall / self.unit).sqrt(),
            )
            trial = self._solved(best.description, light, levels, root)
            if trial.loss >= best.loss:
                break
            best = trial
        return best

    def best_regularizer(self, spacing: Sequence[float] | None, whole: Sequence[bool]) -> _Choice:
        second = Tikhonov(_FIRST_WEIGHT * self.variance, 2, spacing=spacing)
        plain = self.best_weight("second-order roughness", second, self.levels(0), None)
        sharp = self.closed(self.without_haze(plain), whole)
        if sharp.clearly_beats(plain):
            sharp = self.best_weight(sharp.description, second, sharp.levels, sharp.root)
        # Grains do a part of the roughness's work. The prediction hardly shows what they gain, so they win a tie.
        lighter = Tikhonov(_weight(sharp) / _STRIDE, 2, spacing=spacing)
        soft = self.best_weight(sharp.description, lighter, sharp.levels._replace(grain=_GRAIN), sharp.root)
        fine = sharp.clearly_beats(soft)
        best = sharp if fine else soft
        weight = min(_weight(sharp), _MOST_FIRST_TV * self.variance)
        first = TV(weight, _SMOOTHING, isotropic=True, spacing=spacing)
        # Where TV is the wrong choice it loses far more in the image than in the prediction.
        solid = self.best_weight("first-order TV", first, sharp.levels, sharp.root)
        return _Choice(solid if solid.clearly_beats(best) else best, sharp, solid, fine)

    def narrow(self, choice: _Choice) -> float:
        """Narrow the PSF for as long as that predicts clearly better, and once more. Returns its relative width.

        The widest PSF that fits takes every spot for a point, while too narrow a PSF only leaves some blur.
        """
        given, best, second = self.blur, choice.best, deepcopy(choice.sharp.model.regularizer)
        # The weight may have fallen far, to make spikes that are no longer needed.
        second.get_parameter("weight").clamp_(min=_FIRST_WEIGHT * self.variance / _STRIDE**2)
        for width in _WIDTHS:
            self.blur = Blur(narrowed(given.kernel(), width), given.boundary)
            trial = self.best_weight(choice.sharp.description, second, best.levels, best.root)
            if not trial.clearly_beats(best):
                break
            best = trial
        if best is choice.best:
            self.blur = given
            return 1.0
        return width


def narrowed(kernel: Tensor, width: float) -> Tensor:
    """Its light moved towards the centre, so that the core has this relative ``width``."""
    for axis, side in enumerate(kernel.shape):
        edges = torch.arange(side + 1).to(kernel) - kernel_centre(side) - 0.5
        sources = edges + (1 / width - 1) * edges.clamp(-_CORE, _CORE)
        shares = (sources[:, None] - edges[:-1]).clamp(0, 1).diff(dim=0)
        kernel = (kernel.movedim(axis, -1) @ shares.T).movedim(-1, axis)
    return kernel


def _weight(trial: _Trial) -> float:
    return float(trial.model.regularizer.get_parameter("weight").detach())


@torch.no_grad()
def learn_deconvolution(
    sample: Tensor,
    blocks: Tensor,
    blur: Blur,
    noise: Noise,
    adapt: bool,
    spacing: Sequence[float] | None,
    trainer: Trainer,
) -> Restoration:
    """``blocks`` stand for the ``sample``, whose darkest part they may lack."""
    level = by_channel(darkest(sample).tolist(), blocks)
    with (
        tqdm(desc="trying weights", unit=" solves", disable=not trainer.progress) as bar,
        # A weight that is tried and found too small need not have been solved to the end.
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        search = _Search(blocks, blur, noise, level, trainer, bar.update)
        whole = [a == b for a, b in zip(blocks.shape[2:], sample.shape[2:], strict=True)]
        choice = search.best_regularizer(spacing, whole)
        # Detail as fine as a pixel is either the scene's, or makes up for a PSF that is too wide.
        width = search.narrow(choice) if choice.fine else 1.0
        best, sharp, solid, _ = search.best_regularizer(spacing, whole) if width < 1 else choice
        if adapt:
            both = TV(_weight(solid) / 2, _SMOOTHING, isotropic=True, spacing=spacing) + Tikhonov(
                _weight(sharp) / 2, 2, spacing=spacing
            )
            rival = search.best_weight(
                "first-order TV and second-order roughness", both, best.levels, best.root
            )
            best = min(best, rival, key=lambda x: x.loss)
    if width < 1:
        message = (
            f"the measurement is sharper than this PSF allows, so the PSF's core was narrowed to {width:.0%} of its "
            "width; check the PSF and its pixel size"
        )
        warnings.warn(message, stacklevel=6)
    for part in summands(best.model.regularizer):
        part.get_parameter("weight").mul_(_FOR_THE_IMAGE ** (1 if isinstance(part, Tikhonov) else 0.5))
    return Restoration(best.model, noise, best.description, unit=search.unit, levels=best.levels)
