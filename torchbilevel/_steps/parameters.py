"""The learned parameters as one float64 vector α, with the outer regulariser R on it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._functionals.penalties import NonNegative, Penalty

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
    penalty: Penalty | None
    non_negative: bool = False

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        if self.penalty is not None:
            x = self.penalty.prox(x.view(self.tensor.shape), step).reshape(-1)
        return x.clamp(min=0) if self.non_negative else x


def default_penalties(model: nn.Module) -> dict[str, Penalty]:
    """What the model and its submodules ask for, by full parameter name."""
    found = {}
    for prefix, module in model.named_modules():
        penalties = getattr(module, "penalties", None)
        for name, penalty in (penalties() if callable(penalties) else {}).items():
            found[f"{prefix}.{name}" if prefix else name] = penalty
    return found


def trainable_entries(model: nn.Module, penalties: Mapping[str, Penalty | None]) -> list[Entry]:
    named, defaults = dict(model.named_parameters()), default_penalties(model)
    for name, penalty in penalties.items():
        if name not in named:
            raise InputError(f"penalties names {name!r}, but the model's parameters are {', '.join(named)}")
        if penalty is not None and not isinstance(penalty, Penalty):
            raise InputError(f"the penalty on {name!r} must be a Penalty; got {type(penalty).__name__}")
    entries = []
    for name, tensor in named.items():
        default = defaults.get(name)
        if tensor.requires_grad:
            if tensor.is_complex():
                raise InputError(
                    f"the parameter {name!r} is complex; store it as its real and imaginary parts"
                )
            overridden = name in penalties and isinstance(default, NonNegative)
            entries.append(Entry(name, tensor, penalties.get(name, default), overridden))
    return entries


class Parameters:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = list(entries)
        self.tensors = [entry.tensor for entry in entries]
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.count = sum(self.sizes)

    def pieces(self, alpha: Tensor) -> Iterator[tuple[Entry, Tensor]]:
        return zip(self.entries, cut(alpha, self.sizes), strict=True)

    def read(self) -> Tensor:
        return torch.cat([tensor.detach().reshape(-1).double() for tensor in self.tensors])

    def write(self, alpha: Tensor) -> None:
        for entry, piece in self.pieces(alpha):
            entry.tensor.detach().copy_(piece.view(entry.tensor.shape))

    def prox(self, alpha: Tensor, steps: Sequence[Tensor | float]) -> Tensor:
        """The proximal map of R, with one step length for each tensor."""
        return joined(
            [entry.prox(x, step) for (entry, x), step in zip(self.pieces(alpha), steps, strict=True)]
        )

    def penalty(self, alpha: Tensor) -> Tensor:
        values = (
            e.penalty.value(x.view(e.tensor.shape)) for e, x in self.pieces(alpha) if e.penalty is not None
        )
        return sum(values, alpha.new_zeros(()))

    def spread(self, per_tensor: Sequence[Tensor]) -> Tensor:
        """One value for each tensor, repeated for each of its entries."""
        return torch.cat([value.expand(size) for value, size in zip(per_tensor, self.sizes, strict=True)])
