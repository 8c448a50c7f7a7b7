"""Objectives without clean images restore several altered copies of each measurement."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._models.problem import BoundProblem

# No attribute of a model can have such a name, so these keys of `given` cannot collide with a user's.
_OWN = "objective:"


def with_copies(sample: Batch, measured: Tensor, target: Tensor, own: Mapping[str, Tensor]) -> Batch:
    """A batch of ``(copies, B, ...)`` tensors, with each image's copies side by side.

    ``own`` is what the objective itself needs of each copy. It travels in ``given``, where no model sees it.
    """

    def rows(x: Tensor) -> Tensor:
        return x.expand(len(measured), *x.shape[1:]).transpose(0, 1).flatten(0, 1).contiguous()

    given = {key: rows(x[None].to(measured.device)) for key, x in sample.given.items()}
    return Batch(rows(measured), rows(target), given | {_OWN + key: rows(x) for key, x in own.items()})


def own_tensor(batch: Batch, key: str) -> Tensor:
    return batch.given[_OWN + key]


def for_model(batch: Batch, copies: int) -> Batch:
    """Without the objective's tensors. Copies of one image share its own, in the shape that the model knows them in."""
    rows = 1 if len(batch.measured) <= copies else None
    return batch._replace(given={key: x[:rows] for key, x in batch.given.items() if not key.startswith(_OWN)})


def device_of(model: torch.nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


def first_problem(model: torch.nn.Module, samples: Sequence[Batch]) -> BoundProblem:
    """The model's own problem for the first sample, checked."""
    problem = BoundProblem(model, samples[0].map(lambda x: x.to(device_of(model))))
    problem.check(audit=False)
    return problem
