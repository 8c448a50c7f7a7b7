"""What the solvers need to know about a forward operator."""

from torch import Tensor, nn


class LinearMap:
    """An operator A at fixed parameters and image size. The base class is the identity.

    A solve applies A thousands of times, so whatever depends only on the parameters (a kernel's spectrum, a
    network's output) is computed once, when an :class:`Operator` makes its map.
    """

    #: An upper bound on AᵀA, pixel by pixel, or ``None`` if it has to be estimated.
    bound: Tensor | float | None = 1.0
    #: Whether ``bound`` is AᵀA itself, or close to it.
    exact = True
    #: If set, ``bound`` is instead a multiplier of ``rfft2`` on a grid of this size.
    grid: tuple[int, int] | None = None
    #: Whether A or its data depend on anything that is being learned.
    learnable = False

    def __call__(self, u: Tensor) -> Tensor:
        return u

    def adjoint(self, r: Tensor) -> Tensor:
        return r

    def squared_gradient(self, u: Tensor, target: Tensor | None = None) -> Tensor:
        """``Aᵀ(Au - target)``; ``None`` is zero."""
        return self.adjoint(self(u) if target is None else self(u) - target)

    def target(self, z: Tensor) -> Tensor:
        """What ``A u`` is compared with."""
        return z

    def start(self, z: Tensor) -> Tensor:
        """A first guess at the unknown."""
        return z

    def output(self, u: Tensor) -> Tensor:
        """The restored image, as a linear function of the unknown."""
        return u

    def is_identity(self) -> bool:
        return type(self) is LinearMap


class Operator(nn.Module):
    """A linear forward model: ``operator(image)`` measures an image."""

    def _bind(self, z: Tensor) -> LinearMap:
        """The map whose results are shaped like the measurement ``z``."""
        raise NotImplementedError

    def _check(self, z: Tensor) -> None:
        """Raise if ``z`` cannot have come from this operator. Unlike ``_bind``, it may read values."""
