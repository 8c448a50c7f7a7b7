"""The objective that a fit has, given its arguments."""

from collections.abc import Sequence

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._models.base import InnerProblem
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.clean_pairs import CleanPairs, Loss


def choose_objective(
    model: InnerProblem, samples: Sequence[Batch], objective: Objective | None, loss: Loss | None
) -> Objective:
    if objective is not None and not isinstance(objective, Objective):
        raise InputError(f"objective must be an Objective; got {objective!r}")
    if objective is not None and loss is not None:
        raise InputError("loss= compares with clean images, and does not go with objective=")
    return (objective or CleanPairs(loss)).prepared(model, samples)
