"""The objective that a fit has, given its arguments."""

from collections.abc import Sequence

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.potentials import SmoothL1
from torchbilevel._models.base import InnerProblem
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.clean_pairs import CleanPairs, Loss
from torchbilevel._training.objectives.copies import first_problem
from torchbilevel._training.objectives.forward_model import data_term, denoises
from torchbilevel._training.objectives.held_out import HeldOut
from torchbilevel._training.objectives.sure import SURE


def choose_objective(
    model: InnerProblem, samples: Sequence[Batch], objective: Objective | None, loss: Loss | None
) -> Objective:
    if objective is not None and not isinstance(objective, Objective):
        raise InputError(f"objective must be SURE() or HeldOut(); got {objective!r}")
    if objective is not None and loss is not None:
        raise InputError("loss= compares with clean images, and does not go with objective=")
    if objective is None and (loss is not None or samples[0].target is not None):
        objective = CleanPairs(loss)
    return (objective or _without_clean_images(model, samples)).prepared(model, samples)


def _without_clean_images(model: InnerProblem, samples: Sequence[Batch]) -> Objective:
    problem = first_problem(model, samples)
    data = data_term(problem)
    # Stein's estimate does not hold for impulses.
    impulses = data is not None and isinstance(data.misfit, SmoothL1)
    return SURE() if denoises(problem) and not impulses else HeldOut()
