"""The one interface of linear maps: forward operators, and the differences inside regularisers."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchbilevel._core.fourier import Grid

#: One image for each direction. A tuple, because ``torch.compile`` fuses across a tuple and copies across a stack.
Field = tuple[Tensor, ...]


class LinearMap:
    """A map A between real batches, at fixed parameters. A subclass writes the call and ``adjoint``.

    A solve applies A thousands of times, so whatever depends only on the parameters (a kernel's spectrum, a
    network's output) is computed once, when an ``Operator`` makes its map.
    """

    #: Whether :meth:`bound` is AᵀA itself, or close to it.
    exact = False
    #: Whether A measures the image itself, so that the first guess is as rough as the noise.
    direct = False
    #: The grid on which A is best described by frequencies, if there is one.
    grid: Grid | None = None
    #: Whether A may depend on anything that is being learned. Where it cannot, False saves time.
    learnable = True

    def __call__(self, u: Tensor) -> Any:
        raise NotImplementedError

    def adjoint(self, y: Any) -> Tensor:
        raise NotImplementedError

    @property
    def squared_norm(self) -> Tensor | float | None:
        """An upper bound on ‖A‖², for all images or for each; ``None`` if it has to be estimated."""
        return None

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor | float | None:
        """An upper bound on AᵀA for images ``like``: by frequency of ``rfftn`` on ``grid``, or else by pixel."""
        return self.squared_norm

    def field(self, u: Tensor) -> Field:
        return (self(u),)

    def field_adjoint(self, y: Field) -> Tensor:
        return self.adjoint(y[0])

    def bind(self, z: Tensor) -> "LinearMap":
        """As an ``Operator``'s, so that a map can stand in for one."""
        return self

    def target(self, z: Tensor) -> Tensor:
        """What ``A u`` is compared with, given the measurement ``z``."""
        return z

    def squared_gradient(self, u: Tensor, target: Tensor | None = None) -> Tensor:
        """``Aᵀ(Au - target)``; ``None`` is zero."""
        return self.adjoint(self(u) if target is None else self(u) - target)

    def start(self, z: Tensor) -> Tensor:
        """A first guess at the unknown."""
        return z

    def output(self, u: Tensor) -> Tensor:
        """The restored image, as a linear function of the unknown."""
        return u

    def masked(self, mask: Tensor) -> "LinearMap":
        """``mask·A``. The mask is 0 or 1, is shaped like A's results, and is alike in all the channels that A sees."""
        return _Masked(self, mask)


class _Masked(LinearMap):
    def __init__(self, whole: LinearMap, mask: Tensor) -> None:
        self.whole, self.mask, self.grid, self.learnable = whole, mask, whole.grid, whole.learnable
        # A blur spreads each hidden value over neighbours that are kept, so AᵀA changes little.
        self.exact = whole.exact and whole.grid is not None

    def __call__(self, u: Tensor) -> Tensor:
        return self.mask * self.whole(u)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(self.mask * y)

    @property
    def squared_norm(self) -> Tensor | float | None:
        return self.whole.squared_norm

    def bound(self, grid: Grid | None, like: Tensor) -> Tensor | float | None:
        return self.whole.bound(grid, like)

    def target(self, z: Tensor) -> Tensor:
        return self.mask * self.whole.target(z)


@dataclass(frozen=True)
class Identity(LinearMap):
    exact = direct = True
    learnable = False
    squared_norm = 1.0

    def __call__(self, u: Tensor) -> Tensor:
        return u

    def adjoint(self, y: Tensor) -> Tensor:
        return y


class FieldMap(LinearMap):
    """A map whose result has several directions, as a gradient has."""

    def field(self, u: Tensor) -> Field:
        return self(u)

    def field_adjoint(self, y: Field) -> Tensor:
        return self.adjoint(y)


class _Stated(FieldMap):
    def __init__(self, transform: Any) -> None:
        self.transform = transform

    def __call__(self, u: Tensor) -> Field:
        return self.transform(u)

    def adjoint(self, y: Field) -> Tensor:
        return self.transform.adjoint(y)

    @property
    def squared_norm(self) -> float:
        return self.transform.squared_norm


def as_map(transform: Any) -> LinearMap:
    """A user's transform need only be callable, give a tuple of images, and have ``adjoint`` and ``squared_norm``."""
    return transform if isinstance(transform, LinearMap) else _Stated(transform)
