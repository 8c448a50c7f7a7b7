"""The warm state of :class:`SingleLoop`: flat, named tensors for each sample, as a state dict wants them."""

from collections.abc import Sequence
from itertools import count, takewhile

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._steps.state import State

#: Every tensor has the batch dimension first.
Stored = dict[str, Tensor]

_WHOLE_BATCH = "batch"


def keys_for(index: Tensor | Sequence[int] | int | None, size: int) -> list[str]:
    if index is None:
        return [_WHOLE_BATCH]
    indices = torch.as_tensor(index).reshape(-1)
    if len(indices) != size or indices.is_floating_point():
        raise InputError(f"index must hold one integer for each of the {size} images; got {index}")
    return [str(i) for i in indices.tolist()]


def one_for_each(keys: list[str], batch: Batch) -> list[str]:
    size = len(batch.measured)
    return keys if len(keys) == size else [f"{_WHOLE_BATCH}{i}" for i in range(size)]


def gather(entries: Sequence[Stored]) -> Stored:
    if len(entries) == 1:
        return dict(entries[0])
    return {name: torch.cat([entry[name] for entry in entries]) for name in entries[0]}


def scatter(entries: Sequence[Stored], values: Stored) -> None:
    for name, value in values.items():
        # A view would keep its whole batch alive.
        parts = (
            map(Tensor.clone, value.detach().chunk(len(entries))) if len(entries) > 1 else [value.detach()]
        )
        for entry, part in zip(entries, parts, strict=True):
            entry[name] = part


def state_in(stored: Stored, prefix: str) -> State:
    """The state that ``stored`` put under ``prefix``."""

    def numbered(stem: str, ending: str = "") -> list[str]:
        return list(takewhile(lambda name: name + ending in stored, (f"{stem}/{i}" for i in count())))

    fields = tuple(tuple(stored[x] for x in numbered(field)) for field in numbered(f"{prefix}/fields", "/0"))
    return State(stored[f"{prefix}/u"], fields, tuple(stored[x] for x in numbered(f"{prefix}/tuning")))
