"""Channels as components whose noise is independent, so that each can be denoised by itself."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchbilevel._core.reductions import added
from torchbilevel._io.saving import storable
from torchbilevel._models.regularizers import Regularizer
from torchbilevel._noise.correlation_fit import COLOUR_CORRELATION
from torchbilevel._noise.model import Noise
from torchbilevel._operators.mirrored import cosine_basis

# Noise is averaged over squares of this side before the details are compared.
_DETAIL = 4
# The side of the window whose mean stands in for the signal, or for the energy of its detail.
_WINDOW = 5


@storable("PerChannel", parts=("parts",))
class PerChannel(Regularizer):
    """A regulariser of its own for each channel."""

    def __init__(self, parts: Sequence[Regularizer]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        return added(part.energy(*x) for part, *x in zip(self, u.split(1, 1), z.split(1, 1), strict=True))

    def __iter__(self) -> Iterator[Regularizer]:
        return (part for part in self.parts if isinstance(part, Regularizer))


def separating(noise: Noise, blocks: Tensor) -> Tensor:
    """The matrix from stabilised channels to components. A photograph's are its brightness and colour differences."""
    if noise.correlation is not None:
        return noise.correlation.separating()
    identity = torch.eye(blocks.shape[1], dtype=torch.float64)
    return cosine_basis(len(identity), identity) if _is_colour(blocks) else identity


def mixed(matrix: Tensor, batch: Tensor) -> Tensor:
    return torch.einsum("kc,bc...->bk...", matrix.to(batch), batch)


def window_mean(x: Tensor) -> Tensor:
    """Around each pixel, within its plane."""
    planes = x.reshape(-1, 1, *x.shape[-2:])
    return nn.functional.avg_pool2d(planes, _WINDOW, 1, _WINDOW // 2, count_include_pad=False).view(x.shape)


def _is_colour(batch: Tensor) -> bool:
    if batch.shape[1] != 3 or min(batch.shape[-2:]) < 2 * _DETAIL:
        return False
    coarse = nn.functional.avg_pool2d(batch.transpose(0, 1).flatten(1, -3).double(), _DETAIL)
    details = torch.cat([coarse.diff(dim=axis).flatten(1) for axis in (-1, -2)], 1)
    # A correlation is undefined for a constant channel, and then compares as false.
    return bool((details.corrcoef()[1] > COLOUR_CORRELATION).all())
