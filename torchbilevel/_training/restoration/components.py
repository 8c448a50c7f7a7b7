"""Channels as components whose noise is independent, so that each can have its own weight."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchbilevel._core.reductions import added
from torchbilevel._io.saving import storable
from torchbilevel._models.regularizers import Regularizer
from torchbilevel._noise.correlation_fit import COLOUR_CORRELATION
from torchbilevel._noise.model import Noise
from torchbilevel._operators.mirrored import cosine_basis

#: The standard deviation of the noise that a denoising model sees. Untrained regularisers start out suited to it.
WORKING_NOISE = 0.1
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


@storable("OnComponents", parts=("prior",))
class OnComponents(Regularizer):
    """A regulariser of RGB images, for their brightness and two colour differences."""

    def __init__(self, prior: Regularizer) -> None:
        super().__init__()
        self.prior = prior

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        return self.prior.energy(mixed(_opponents().T, u), z)

    def energy_gradient(self, u: Tensor, z: Tensor) -> Tensor:
        return mixed(_opponents(), self.prior.energy_gradient(mixed(_opponents().T, u), z))

    def curvature_bound(self) -> Tensor | None:
        return self.prior.curvature_bound()

    def first_guess(self, u: Tensor) -> Tensor:
        return self.prior.first_guess(u)


def _opponents() -> Tensor:
    return cosine_basis(3, torch.empty(0, dtype=torch.float64))


def separating(noise: Noise, blocks: Tensor, photograph: bool) -> Tensor:
    """The matrix from stabilised channels to components. A photograph's are its brightness and colour differences."""
    if noise.correlation is None:
        return _opponents() if photograph else torch.eye(blocks.shape[1], dtype=torch.float64)
    matrix = noise.correlation.separating()
    if not photograph:
        return matrix
    # They are equally loud, so they can be turned until the first holds as much of the detail as it can.
    details = _details(mixed(matrix, noise.stabilise(blocks))).cpu()
    return torch.linalg.eigh(details @ details.T)[1].T.flip(0) @ matrix


def is_photograph(noise: Noise, blocks: Tensor) -> bool:
    """Whether these are three colours that share their detail or their noise, unlike three stains of a specimen."""
    if blocks.shape[1] != 3 or min(blocks.shape[-2:]) < 2 * _DETAIL:
        return False
    if noise.correlation is not None and noise.correlation.mixes:
        return True
    # A correlation is undefined for a constant channel, and then compares as false.
    return bool((_details(blocks).corrcoef()[1] > COLOUR_CORRELATION).all())


def _details(batch: Tensor) -> Tensor:
    coarse = nn.functional.avg_pool2d(batch.transpose(0, 1).flatten(1, -3).double(), _DETAIL)
    return torch.cat([coarse.diff(dim=axis).flatten(1) for axis in (-1, -2)], 1)


def mixed(matrix: Tensor, batch: Tensor) -> Tensor:
    return torch.einsum("kc,bc...->bk...", matrix.to(batch), batch)


def window_mean(x: Tensor) -> Tensor:
    """Around each pixel, within its plane."""
    planes = x.reshape(-1, 1, *x.shape[-2:])
    return nn.functional.avg_pool2d(planes, _WINDOW, 1, _WINDOW // 2, count_include_pad=False).view(x.shape)
