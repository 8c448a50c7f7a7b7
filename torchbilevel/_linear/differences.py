"""Backward differences, and the transforms that regularisers build from them.

A transform maps an image to a tuple of images, one per direction. Tuples, not a stacked tensor, because
``torch.compile`` fuses across a tuple and copies across a stack.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._core.errors import InputError

BOUNDARIES = ("neumann", "dirichlet", "periodic")
Field = tuple[Tensor, ...]


def check_boundary(boundary: str) -> str:
    if boundary not in BOUNDARIES:
        raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}; got {boundary!r}")
    return boundary


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return F.pad(x, (0, 0) * (-dim - 1) + (before, after))


def difference(u: Tensor, dim: int, boundary: str) -> Tensor:
    """``u[i] - u[i-1]`` along the negative ``dim``; before the edge lies u[0], zero, or u[-1]."""
    if boundary == "periodic":
        return u - u.roll(1, dim)
    if boundary == "dirichlet":
        return u - _pad(u, dim, 1, -1)
    n = u.shape[dim] - 1
    return _pad(u.narrow(dim, 1, n) - u.narrow(dim, 0, n), dim, 1, 0)


def difference_adjoint(y: Tensor, dim: int, boundary: str) -> Tensor:
    if boundary == "periodic":
        return y - y.roll(-1, dim)
    inner = y.narrow(dim, 1, y.shape[dim] - 1)
    return (y if boundary == "dirichlet" else _pad(inner, dim, 1, 0)) - _pad(inner, dim, 0, 1)


@dataclass(frozen=True)
class Gradient:
    """The vertical and the horizontal backward difference."""

    boundary: str = "neumann"
    squared_norm = 8.0

    def __call__(self, u: Tensor) -> Field:
        return difference(u, -2, self.boundary), difference(u, -1, self.boundary)

    def adjoint(self, y: Field) -> Tensor:
        return difference_adjoint(y[0], -2, self.boundary) + difference_adjoint(y[1], -1, self.boundary)


@dataclass(frozen=True)
class Hessian:
    """Second differences (yy, xx, √2·xy), so that their 2-norm is the Hessian's Frobenius norm."""

    boundary: str = "neumann"
    squared_norm = 64.0

    def _second(self, u: Tensor, dim: int) -> Tensor:
        return difference_adjoint(difference(u, dim, self.boundary), dim, self.boundary)

    def __call__(self, u: Tensor) -> Field:
        mixed = difference(difference(u, -2, self.boundary), -1, self.boundary)
        return self._second(u, -2), self._second(u, -1), math.sqrt(2) * mixed

    def adjoint(self, y: Field) -> Tensor:
        mixed = difference_adjoint(difference_adjoint(y[2], -1, self.boundary), -2, self.boundary)
        return self._second(y[0], -2) + self._second(y[1], -1) + math.sqrt(2) * mixed


@dataclass(frozen=True)
class Identity:
    """The image itself, as a field of one direction."""

    squared_norm = 1.0

    def __call__(self, u: Tensor) -> Field:
        return (u,)

    def adjoint(self, y: Field) -> Tensor:
        return y[0]


class Transform(Protocol):
    """A fixed linear map K from an image to a field, with an upper bound on ‖K‖²."""

    @property
    def squared_norm(self) -> float: ...

    def __call__(self, u: Tensor) -> Field: ...

    def adjoint(self, y: Field) -> Tensor: ...


def fourier_bound(transform: Transform, grid: tuple[int, int], like: Tensor) -> Tensor | float:
    """An upper bound on KᵀK for each frequency of ``rfft2``; far below ‖K‖² at the low ones."""
    if not isinstance(transform, Gradient | Hessian):
        return transform.squared_norm
    rows = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)[:, None]
    columns = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    laplacian = 4 * (math.pi * rows).sin().square() + 4 * (math.pi * columns).sin().square()
    # What a boundary adds to the Neumann differences: an edge pixel's square, or a difference of two.
    edges = {"neumann": 0, "dirichlet": 2, "periodic": 0 if like.shape[-2:] == grid else 4}[
        transform.boundary
    ]
    return (laplacian + edges) * (transform.squared_norm / Gradient.squared_norm)
