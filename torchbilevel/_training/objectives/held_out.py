"""Cross-validation on the measurement: restore from most of it, and predict the rest."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.potentials import SmoothL1
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import BoundProblem
from torchbilevel._noise.estimate import fit_noise, planes_of
from torchbilevel._noise.masked import noise_of_known
from torchbilevel._noise.patches import SIDE
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.copies import first_problem
from torchbilevel._training.objectives.folds import Folds
from torchbilevel._training.objectives.forward_model import (
    check_operator_is_fixed,
    data_term,
    is_squared,
    known_pixels,
)
from torchbilevel._training.objectives.inpainting import Inpainting

# Small data is restored several times, without different values each time, since too few would be scored otherwise.
_ENOUGH_PIXELS, _MOST_FOLDS = 2 * 128**2, 5
# In a smaller measurement, faint noise cannot be told from none.
_LEAST_JUDGED = 4 * SIDE
# The mean of absolute values over their median. It is 1.18 for Gaussian noise.
_UNEVEN = 1.3
_NO_NOISE = (
    "the images have no measurable noise, so the learned weight may be next to zero. If they are clean images to "
    "simulate measurements from, wrap the dataset in torchbilevel.data.Degraded"
)


def _is_noiseless(problem: BoundProblem, known: Tensor | None) -> bool:
    """False unless the measurement is itself an image: the noise of k-space or of a sinogram cannot be judged so."""
    z, image = problem.measured, problem.output(problem.initial())
    if z.is_complex() or z.shape != image.shape or min(z.shape[-2:]) < _LEAST_JUDGED:
        return False
    if known is not None:
        noise = fit_noise(planes_of(z)) if known.all() else noise_of_known(z, known)
        return noise is not None and not noise.measurable
    # An operator smooths, and noise that would pass for an image's grain then shows: it is spread evenly.
    finest = z.detach().diff(n=3, dim=-1).diff(n=3, dim=-2).abs()
    return bool(finest.mean() >= _UNEVEN * finest.median()) and not fit_noise(planes_of(z)).measurable


@dataclass(frozen=True)
class HeldOut(Objective):
    """Learn with a known operator and no clean images, by predicting measurements that were held out.

    A random set H of the measured values is taken out of the data term, ``u`` is restored from the rest, and the loss
    is ``½ Σ_H |Au - z|² / fraction``. The noise need not be known, but must be independent from pixel to pixel. In
    k-space each term is weighted by its distance from the centre. :func:`fit` uses this objective for a model with
    an operator when it is given no clean images. An energy of your own needs a ``split``, or a squared data term.
    A blurred or masked image without measurable noise gives a warning.

    With a mask, held-out pixels stand only for the missing ones. The known ones are scored by :class:`SURE`.

    Args:
        fraction: the share of the measured values that is held out, at most 0.5.

    Example:
        >>> import torch, torchbilevel as tb
        >>> kernel, clean = torch.ones(3, 3) / 9, torch.zeros(34, 34)
        >>> clean[8:24, 8:24] = 1
        >>> blurred = tb.Blur(kernel)(clean) + 0.02 * torch.randn(32, 32, generator=torch.manual_seed(0))
        >>> model = tb.Deconvolution(kernel)
        >>> result = tb.fit(model, blurred, objective=tb.HeldOut(fraction=0.1), tolerance=1e-2)
        >>> bool((model(blurred, tolerance=1e-3) - clean[1:-1, 1:-1]).std() < 0.03)
        True
    """

    fraction: float = 0.1

    def __post_init__(self) -> None:
        if not (isinstance(self.fraction, int | float) and 0 < self.fraction <= 0.5):
            raise InputError(f"fraction must be above 0 and at most 0.5; got {self.fraction!r}")

    def prepared(self, model: InnerProblem, samples: Sequence[Batch]) -> Objective:
        problem = first_problem(model, samples)
        data = data_term(problem)
        if data is None and not is_squared(problem):
            raise InputError(
                "HeldOut cannot find the measurement in this energy: z must enter it only through a squared data "
                "term, Σ c·|A(u) - z|² with a linear A, or the model must have a `split`. If it denoises, use "
                "objective=SURE()"
            )
        check_operator_is_fixed(problem)
        wanted = math.ceil(_ENOUGH_PIXELS / (len(samples) * problem.measured[0, 0].numel()))
        folds = min(wanted, _MOST_FOLDS, int(1 / self.fraction))
        known = known_pixels(problem)
        squared = data is None or data.misfit is None
        if noiseless := squared and _is_noiseless(problem, known):
            warnings.warn(_NO_NOISE, stacklevel=4)
        # Only a score at the known pixels sees the harm that a weight does to a clean image.
        if squared and known is not None and (noiseless or not known.all()):
            pairs = min(math.ceil(folds / 2), int(1 / self.fraction) // 2)
            return Inpainting(Folds(model, self.fraction, 2 * pairs, None))
        misfit = data.misfit if data and isinstance(data.misfit, SmoothL1) else None
        return Folds(model, self.fraction, folds, misfit)
