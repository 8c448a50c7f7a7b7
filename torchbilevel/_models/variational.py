"""Data term plus regulariser: the general model, and its two short spellings."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._functionals.potentials import SmoothAbs
from torchbilevel._functionals.split import Split, Term
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.regularizers import (
    OneWeight,
    Regularizer,
    TermRegularizer,
    TotalVariation,
    checked_energy,
    summands,
)
from torchbilevel._operators.base import LinearMap, Operator
from torchbilevel._operators.blur import (
    BlurMap,
    as_kernel,
    check_blur_boundary,
    check_kernel,
    check_kernel_fits,
)
from torchbilevel._operators.generic import LinearOperator
from torchbilevel._operators.weights import Weight, check_weight


@dataclass(frozen=True)
class SmoothL1:
    """The data term ``Σ ρ(Au - z)`` for impulse noise: the absolute value, rounded within ``smoothing``."""

    smoothing: float = 1e-2

    def __post_init__(self) -> None:
        check_number(self.smoothing, "smoothing")


class Composite(InnerProblem):
    """An energy assembled from an operator, a data term, weighted terms and other regularisers."""

    data_term: SmoothL1 | None = None

    def _map(self, z: Tensor) -> LinearMap:
        return LinearMap()

    def _weighted(self) -> list[OneWeight]:
        raise NotImplementedError

    def _others(self) -> list[Regularizer]:
        """Regularisers that are known only by their energy."""
        return []

    def _terms(self, z: Tensor) -> list[Term]:
        return [part._term(z) for part in self._weighted()]

    def _assemble(self, terms: list[Term], z: Tensor) -> Split:
        return Split(terms, self._map(z), SmoothAbs(self.data_term.smoothing) if self.data_term else None)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        parts = [checked_energy(term, u) for term in self._terms(z)]
        parts += [other.energy(u, z) for other in self._others()]
        return sum(parts, self._assemble([], z).energy(u, z))

    def gradient(self, u: Tensor, z: Tensor) -> Tensor:
        others = (other._gradient(u, z) for other in self._others())
        return sum(others, self._assemble(self._terms(z), z).gradient(u, z))

    def curvature(self, z: Tensor) -> Tensor | None:
        data = self._map(z).bound
        known = [bound for other in self._others() if (bound := other._curvature()) is not None]
        if self._weighted() or self.data_term or data is None or len(known) < len(self._others()):
            return None
        return sum(known, data.amax() if isinstance(data, Tensor) else z.real.new_full((), data))

    def split(self, z: Tensor) -> Split | None:
        return None if self._others() else self._assemble(self._terms(z), z)

    def initial(self, z: Tensor) -> Tensor:
        return self._map(z).start(z)

    def output(self, u: Tensor, z: Tensor) -> Tensor:
        return self._map(z).output(u)

    def _check(self, z: Tensor) -> None:
        for term in self._terms(z):
            check_weight(term.weight)
        super()._check(z)

    def _has_hessian(self) -> bool:
        return all(getattr(part, "smoothing", 1) > 0 for part in (*self._weighted(), self.data_term))


class VariationalModel(Composite):
    """``data_term(operator(u) - z) + regularizer(u)``.

    ``operator`` is one of the package's, any linear module or callable, or ``None`` for denoising. The data term
    is half the squared norm unless it is a :class:`SmoothL1`.
    """

    def __init__(
        self,
        regularizer: Regularizer,
        operator: Callable[[Tensor], Tensor] | None = None,
        data_term: SmoothL1 | None = None,
    ) -> None:
        super().__init__()
        summands(regularizer)
        if data_term is not None and not isinstance(data_term, SmoothL1):
            raise InputError(f"data_term must be None (squared) or a SmoothL1; got {data_term!r}")
        self.regularizer, self.data_term = regularizer, data_term
        self.operator = (
            operator if operator is None or isinstance(operator, Operator) else LinearOperator(operator)
        )

    def _map(self, z: Tensor) -> LinearMap:
        return LinearMap() if self.operator is None else self.operator._bind(z)

    def _weighted(self) -> list[OneWeight]:
        parts = summands(self.regularizer)
        return [p for p in parts if isinstance(p, OneWeight) and type(p).energy is TermRegularizer.energy]

    def _others(self) -> list[Regularizer]:
        return [
            part for part in summands(self.regularizer) if type(part).energy is not TermRegularizer.energy
        ]

    def _check(self, z: Tensor) -> None:
        if self.operator is not None:
            self.operator._check(z)
        super()._check(z)


class TVDenoising(TotalVariation, Composite):
    """``½‖u - z‖² + Σ weight·ρ(Du)``; the arguments are those of :class:`TV`.

    >>> import torch
    >>> TVDenoising(weight=0.1)(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    def _weighted(self) -> list[OneWeight]:
        return [self]


class Deconvolution(TotalVariation, Composite):
    """``½‖kernel ∗ u - z‖² + Σ weight·ρ(Du)``: :class:`Blur` with :class:`TV`.

    ``kernel`` is a :class:`RingKernel`, a :class:`FreeKernel`, any module that returns a 2-D tensor, or a tensor
    that stays fixed.
    """

    def __init__(
        self,
        kernel: Tensor | nn.Module,
        weight: Weight = 1e-3,
        smoothing: float = 1e-4,
        boundary: str = "neumann",
        isotropic: bool = False,
        blur_boundary: str = "open",
    ) -> None:
        super().__init__(weight, smoothing, boundary, isotropic)
        self.kernel = as_kernel(kernel)
        self.blur_boundary = check_blur_boundary(blur_boundary)

    def _weighted(self) -> list[OneWeight]:
        return [self]

    def _map(self, z: Tensor) -> LinearMap:
        return BlurMap(self.kernel().to(z.dtype), z.shape[-2:], self.blur_boundary == "periodic")

    def _check(self, z: Tensor) -> None:
        check_kernel(self.kernel())
        check_kernel_fits(self.kernel(), z)
        super()._check(z)
