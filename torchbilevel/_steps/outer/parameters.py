"""The learned parameters as one float64 vector α, with the outer regulariser R on it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchbilevel._core.reductions import wide
from torchbilevel._functionals.base import Functional, Penalty

#: Up to here, one adjoint image for each parameter costs less than the Gauss–Newton metric saves.
FEW_PARAMETERS = 8


def cut(vector: Tensor, sizes: Sequence[int]) -> Sequence[Tensor]:
    """``split``. This and :func:`joined` cost nothing for one piece, which counts beside a small image's step."""
    return (vector,) if len(sizes) == 1 else vector.split_with_sizes(list(sizes))


def joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _has_value(penalty: Functional | None) -> TypeGuard[Functional]:
    return penalty is not None and type(penalty).value is not Penalty.value


class Entry(NamedTuple):
    """One parameter tensor. ``non_negative`` keeps a weight valid beneath a penalty of the user's."""

    name: str
    tensor: Tensor
    penalty: Functional | None
    non_negative: bool = False

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        if self.penalty is not None:
            x = self.penalty.prox(x.view(self.tensor.shape), step).reshape(-1)
        return x.clamp(min=0) if self.non_negative else x


class Parameters:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = list(entries)
        self.tensors = [entry.tensor for entry in entries]
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.count = sum(self.sizes)

    def pieces(self, alpha: Tensor) -> Iterator[tuple[Entry, Tensor]]:
        return zip(self.entries, cut(alpha, self.sizes), strict=True)

    def read(self) -> Tensor:
        return torch.cat([wide(tensor.detach().reshape(-1)) for tensor in self.tensors])

    def write(self, alpha: Tensor) -> None:
        for entry, piece in self.pieces(alpha):
            entry.tensor.detach().copy_(piece.view(entry.tensor.shape).to(entry.tensor.dtype))

    def prox(self, alpha: Tensor, steps: Sequence[Tensor | float]) -> Tensor:
        """The proximal map of R, with one step length for each tensor."""
        return joined(
            [entry.prox(x, step) for (entry, x), step in zip(self.pieces(alpha), steps, strict=True)]
        )

    def feasible(self, alpha: Tensor) -> Tensor:
        return self.prox(alpha, [0.0] * len(self.entries))

    def penalised(self, loss: Tensor, alpha: Tensor) -> Tensor:
        """``loss + R(α)``."""
        values = (
            e.penalty.value(x.view(e.tensor.shape)).sum()
            for e, x in self.pieces(alpha)
            if _has_value(e.penalty)
        )
        return sum(values, loss)

    def spread(self, per_tensor: Sequence[Tensor]) -> Tensor:
        """One value for each tensor, repeated for each of its entries."""
        return torch.cat([value.expand(size) for value, size in zip(per_tensor, self.sizes, strict=True)])
