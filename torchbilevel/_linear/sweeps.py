"""Single sweeps of iterative solvers for ``A x = b``, for loops in which A changes after every sweep.

Tensors are shaped ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)``, and each image is its own system.
Equation and example numbers are those of Jensen and Valkonen, "A nonsmooth primal-dual method with
interwoven PDE constraint solver".
"""

import torch
from torch import Tensor

from torchbilevel._core.images import spatial_axes
from torchbilevel._core.reductions import added, dot, ratio
from torchbilevel._linear.krylov import Matvec


def jacobi(matvec: Matvec, b: Tensor, x: Tensor, diagonal: Tensor) -> Tensor:
    """One Jacobi sweep (Example 4.9). ``diagonal`` is A's, or any positive bound above it."""
    return x + (b - matvec(x)) / diagonal


def chessboard(x: Tensor) -> Tensor:
    """True at the red pixels."""
    steps = (torch.arange(x.shape[a], device=x.device).view(-1, *(1,) * (-a - 1)) for a in spatial_axes(x))
    return added(steps) % 2 == 0


def gauss_seidel(matvec: Matvec, b: Tensor, x: Tensor, diagonal: Tensor) -> Tensor:
    """One Gauss–Seidel sweep (Example 4.10): the red pixels of a chessboard, then the black ones.

    This is Gauss–Seidel proper when A couples a pixel to its four neighbours only. Pixels of one colour that
    are coupled (by a wider stencil, or across an odd periodic edge) take a Jacobi sweep among themselves.
    """
    red = chessboard(x)
    x = torch.where(red, jacobi(matvec, b, x, diagonal), x)
    return torch.where(red, x, jacobi(matvec, b, x, diagonal))


def over_relax(x: Tensor, swept: Tensor, r: Tensor | float) -> Tensor:
    """Turn a sweep from ``x`` with the splitting N into one with (1 + r)·N (Example 4.11).

    Despite the name, r > 0 shortens the sweep.
    """
    return x + (swept - x) / (1 + r)


def quasi_cg(matvec: Matvec, b: Tensor, x: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """One quasi-conjugate-gradient sweep (4.6) for a symmetric positive definite A.

    Returns the new iterate and the new direction. Start with a zero direction.
    """
    residual = b - matvec(x)
    pushed = matvec(direction)
    direction = residual - ratio(dot(pushed, residual), dot(pushed, direction)) * direction
    length = ratio(dot(direction, residual), dot(direction, matvec(direction)))
    return x + length * direction, direction
