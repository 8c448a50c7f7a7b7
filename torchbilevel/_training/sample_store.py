"""The warm state of :class:`SingleLoop`: flat, named tensors for each sample, as a state dict wants them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._steps.state import State

#: Every tensor has the batch dimension first.
Stored = dict[str, Tensor]

_WHOLE_BATCH = "batch"


def keys_for(index: Tensor | Sequence[int] | int | None, count: int) -> list[str]:
    if index is None:
        return [_WHOLE_BATCH]
    indices = torch.as_tensor(index).reshape(-1)
    if len(indices) != count or indices.is_floating_point():
        raise InputError(f"index must hold one integer for each of the {count} images; got {index}")
    return [str(i) for i in indices.tolist()]


def one_for_each(keys: list[str], batch: Batch) -> list[str]:
    count = len(batch.measured)
    return keys if len(keys) == count else [f"{_WHOLE_BATCH}{i}" for i in range(count)]


def gather(entries: Sequence[Stored]) -> Stored:
    if len(entries) == 1:
        return dict(entries[0])
    return {name: torch.cat([entry[name] for entry in entries]) for name in entries[0]}


def scatter(entries: Sequence[Stored], values: Stored) -> None:
    for name, value in values.items():
        for entry, part in zip(entries, value.detach().chunk(len(entries)), strict=True):
            # A view would keep its whole batch alive.
            entry[name] = part.clone() if len(entries) > 1 else part


def state_in(stored: Stored, prefix: str) -> State:
    """The state that ``stored`` put under ``prefix``."""

    def numbered(stem: str) -> tuple[Tensor, ...]:
        length = sum(name.startswith(f"{stem}/") for name in stored)
        return tuple(stored[f"{stem}/{i}"] for i in range(length))

    count = sum(name.startswith(f"{prefix}/fields/") and name.endswith("/0") for name in stored)
    fields = tuple(numbered(f"{prefix}/fields/{j}") for j in range(count))
    return State(stored[f"{prefix}/u"], fields, numbered(f"{prefix}/tuning"))
