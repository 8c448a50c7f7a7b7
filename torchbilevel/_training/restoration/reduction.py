"""Denoise on a coarser grid. An image that is much smoother than its pixels looks more like a photograph there."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbilevel._operators.mirrored import cosine_basis
from torchbilevel._training.restoration.components import window_mean

# Finer detail is kept where a window holds so many times the energy of the noise in it. White noise
# alone practically never does.
_CONSPICUOUS = 4.0


@lru_cache(maxsize=16)
def _resampling(short: int, long: int) -> Tensor:
    """Its rows are orthonormal, and span the lowest cosines."""
    like = torch.empty(0, dtype=torch.float64)
    return cosine_basis(short, like).T @ cosine_basis(long, like)[:short]


class View(Protocol):
    """A linear map that makes an image easier to denoise, at ``zoom`` times its size."""

    @property
    def zoom(self) -> float: ...

    def shown(self, x: Tensor) -> Tensor: ...

    def undone(self, u: Tensor, size: Sequence[int]) -> Tensor:
        """The inverse of :meth:`shown`, as far as there is one."""

    def restored(self, denoised: Tensor, measured: Tensor) -> Tensor:
        """The final image, from what became of the view of ``measured``."""


class Reduction(NamedTuple):
    """Planes are denoised at ``zoom`` times their size. ``variance`` is that of the noise which this leaves out."""

    zoom: float = 1.0
    variance: float = 0.0

    @staticmethod
    def for_noise(zoom: float, draw: Tensor) -> "Reduction":
        """For the loudest component of ``draw``."""
        variances = Reduction(zoom).left_out(draw).square().transpose(0, 1).flatten(1).mean(1)
        return Reduction(zoom, float(variances.max()))

    def shown(self, x: Tensor) -> Tensor:
        """The lower frequencies of ``x``, on fewer pixels. White noise keeps its variance."""
        if self.zoom == 1:
            return x
        down, across = (_resampling(math.ceil(self.zoom * n), n).to(x) for n in x.shape[-2:])
        return down @ x @ across.T

    def undone(self, u: Tensor, size: Sequence[int]) -> Tensor:
        """The adjoint of :meth:`shown`, and its inverse for images without finer detail."""
        if self.zoom == 1:
            return u
        down, across = (_resampling(u.shape[axis], size[axis]).to(u) for axis in (-2, -1))
        return down.T @ u @ across

    def left_out(self, x: Tensor) -> Tensor:
        """The finer detail of ``x``, which :meth:`shown` loses."""
        return x - self.undone(self.shown(x), x.shape)

    def restored(self, denoised: Tensor, measured: Tensor) -> Tensor:
        """``denoised`` at the size of ``measured``, with what stands out of the finer detail.

        The zoom is chosen on a sample, which can miss something rare and sharp, such as a bead or a star.
        """
        if self.zoom == 1:
            return denoised
        detail = self.left_out(measured)
        energy = window_mean(detail.square())
        share = (1 - _CONSPICUOUS * self.variance / energy).nan_to_num().clamp(min=0)
        return self.undone(denoised, measured.shape) + share * detail


FULL_SIZE = Reduction()
