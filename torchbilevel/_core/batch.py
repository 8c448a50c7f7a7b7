"""The data that every layer passes around."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """Samples of one shape. Every tensor has them along its first axis.

    ``target`` is what the loss compares a restoration with. ``given`` holds what differs from sample to sample
    beside the images, such as a mask, under the name of the model's tensor that it replaces.
    """

    measured: Tensor
    target: Tensor | None = None
    given: dict[str, Tensor] = {}  # noqa: RUF012

    def tensors(self) -> list[Tensor]:
        return [self.measured, *([] if self.target is None else [self.target]), *self.given.values()]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        measured, target = function(self.measured), None if self.target is None else function(self.target)
        return Batch(measured, target, {key: function(x) for key, x in self.given.items()})

    def sample(self, index: int) -> "Batch":
        return self.map(lambda x: x[index : index + 1])

    def samples(self) -> list["Batch"]:
        return [self.sample(index) for index in range(len(self.measured))]

    def layout(self) -> Hashable:
        """Equal for batches that can be stacked."""
        return tuple(self.given), tuple((x.shape[1:], x.dtype) for x in self.tensors())


def stack(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    columns = map(torch.cat, zip(*(batch.tensors() for batch in batches), strict=True))
    return batches[0].map(lambda _: next(columns))
