"""The learned parameters as one float64 vector α, with the outer regulariser R on it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
        pairs = zip(self.pieces(alpha), steps, strict=True)
        return joined([entry.prox(x, step) for (entry, x), step in pairs])

    def feasible(self, alpha: Tensor) -> Tensor:
        return self.prox(alpha, [0.0] * len(self.entries))

    def penalised(self, loss: Tensor, alpha: Tensor) -> Tensor:
        """``loss + R(α)``."""
        for entry, x in self.pieces(alpha):
            if entry.penalty is not None and type(entry.penalty).value is not Penalty.value:
                loss = loss + entry.penalty.value(x.view(entry.tensor.shape)).sum()
        return loss

    def spread(self, per_tensor: Sequence[Tensor]) -> Tensor:
        """One value for each tensor, repeated for each of its entries."""
        return torch.cat([value.expand(size) for value, size in zip(per_tensor, self.sizes, strict=True)])
