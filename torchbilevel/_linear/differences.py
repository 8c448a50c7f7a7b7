"""Backward differences along any axes, and the maps that regularisers build from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.fourier import Grid, Mirrored, frequencies
from torchbilevel._core.reductions import added
from torchbilevel._linear.maps import Field, FieldMap

BOUNDARIES = ("neumann", "dirichlet", "periodic")
Spacing = tuple[float, ...] | None


def check_spacing(spacing: Sequence[float] | None) -> Spacing:
    if spacing is not None and (not hasattr(spacing, "__len__") or len(spacing) not in (2, 3)):
        raise InputError(
            f"spacing is a pixel's (height, width) or a voxel's (depth, height, width); got {spacing}"
        )
    return None if spacing is None else tuple(check_number(x, "spacing", positive=True) for x in spacing)


def check_boundary(boundary: str) -> str:
    if boundary not in BOUNDARIES:
        raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}; got {boundary!r}")
    return boundary


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return torch.constant_pad_nd(x, (0, 0) * (-dim - 1) + (before, after))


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


def _times(factor: float, x: Tensor) -> Tensor:
    return x if factor == 1 else factor * x


@dataclass(frozen=True)
class Gradient(FieldMap):
    """The backward difference along each of the negative ``axes``, over its ``spacing`` relative to the finest."""

    boundary: str = "neumann"
    axes: tuple[int, ...] = (-2, -1)
    spacing: Spacing = None

    def __post_init__(self) -> None:
        if self.spacing is not None and len(self.spacing) != len(self.axes):
            raise InputError(
                f"spacing has {len(self.spacing)} entries, but the images have {len(self.axes)} spatial axes; "
                "volumes are always (B, C, D, H, W)"
            )

    def _factor(self, axis: int) -> float:
        return min(self.spacing) / self.spacing[self.axes.index(axis)] if self.spacing else 1.0

    def along(self, u: Tensor, axis: int) -> Tensor:
        return _times(self._factor(axis), difference(u, axis, self.boundary))

    def _back(self, y: Tensor, axis: int) -> Tensor:
        return _times(self._factor(axis), difference_adjoint(y, axis, self.boundary))

    def __call__(self, u: Tensor) -> Field:
        return tuple(self.along(u, axis) for axis in self.axes)

    def adjoint(self, y: Field) -> Tensor:
        return added(self._back(x, axis) for x, axis in zip(y, self.axes, strict=True))

    @property
    def squared_norm(self) -> float:
        return sum(4 * self._factor(axis) ** 2 for axis in self.axes)

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor | float:
        if grid is None:
            return self.squared_norm
        # What a boundary adds to the Neumann differences: an edge pixel's square, or a difference of two.
        wraps_on_grid = like.shape[-len(grid) :] == grid
        edge = {"neumann": 0, "dirichlet": 1, "periodic": 0 if wraps_on_grid else 2}[self.boundary]
        waves = frequencies(grid, like)
        return added(
            self._factor(a) ** 2 * (4 * (math.pi * waves[a]).sin().square() + edge) for a in self.axes
        )


class Hessian(Gradient):
    """Second differences (yy, xx, √2·xy in a plane), so that their 2-norm is the Hessian's Frobenius norm."""

    def _second(self, u: Tensor, axis: int) -> Tensor:
        return self._back(self.along(u, axis), axis)

    def __call__(self, u: Tensor) -> Field:
        mixed = (math.sqrt(2) * self.along(self.along(u, a), b) for a, b in combinations(self.axes, 2))
        return *(self._second(u, axis) for axis in self.axes), *mixed

    def adjoint(self, y: Field) -> Tensor:
        pure = (self._second(x, axis) for x, axis in zip(y, self.axes, strict=False))
        pairs = zip(y[len(self.axes) :], combinations(self.axes, 2), strict=True)
        return added([*pure, *(math.sqrt(2) * self._back(self._back(x, b), a) for x, (a, b) in pairs)])

    @property
    def squared_norm(self) -> float:
        return super().squared_norm ** 2

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor | float:
        first = Gradient(self.boundary, self.axes, self.spacing)
        laplacian = first.bound(grid, like)
        if grid is None or self.boundary != "neumann":
            return first.squared_norm * laplacian
        # Inside, these are the periodic second differences. At an edge they are first differences.
        return laplacian * (laplacian if isinstance(grid, Mirrored) else laplacian + 1)
