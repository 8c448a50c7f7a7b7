"""Data term plus regulariser: the general model, and its two short spellings."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._core.fourier import check_kernel
from torchbilevel._functionals.base import Functional
from torchbilevel._functionals.split import Split, Term
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import Identity, LinearMap
from torchbilevel._models.audit import audit_prox
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.regularizers import (
    SPACING,
    TV_SETTINGS,
    OneWeight,
    Regularizer,
    TermRegularizer,
    TotalVariation,
    checked_energy,
    summands,
)
from torchbilevel._operators.base import Operator
from torchbilevel._operators.blur import as_kernel, blur_to, check_blur_boundary
from torchbilevel._operators.generic import LinearOperator
from torchbilevel._operators.weights import Weight, check_weight


class Composite(InnerProblem):
    """An energy assembled from an operator, a data term, weighted terms and other regularisers."""

    data_term: Functional | None = None

    def _map(self, z: Tensor) -> LinearMap:
        return Identity()

    def _weighted(self) -> list[OneWeight]:
        raise NotImplementedError

    def _others(self) -> list[Regularizer]:
        """Regularisers that are known only by their energy."""
        return []

    def weighted_terms(self, z: Tensor) -> list[Term]:
        return [part.weighted_term(z) for part in self._weighted()]

    def _assemble(self, terms: list[Term], z: Tensor) -> Split:
        return Split(terms, self._map(z), self.data_term)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        parts = [checked_energy(term, u) for term in self.weighted_terms(z)]
        parts += [other.energy(u, z) for other in self._others()]
        return sum(parts, self._assemble([], z).energy(u, z))

    def gradient(self, u: Tensor, z: Tensor) -> Tensor:
        others = (other.energy_gradient(u, z) for other in self._others())
        return sum(others, self._assemble(self.weighted_terms(z), z).gradient(u, z))

    def curvature(self, z: Tensor) -> Tensor | None:
        data = self._map(z).squared_norm
        known = [bound for other in self._others() if (bound := other.curvature_bound()) is not None]
        if self._weighted() or self.data_term or data is None or len(known) < len(self._others()):
            return None
        return sum(known, data if isinstance(data, Tensor) else z.real.new_full((), data))

    def split(self, z: Tensor) -> Split | None:
        return None if self._others() else self._assemble(self.weighted_terms(z), z)

    def initial(self, z: Tensor) -> Tensor:
        return self._map(z).start(z)

    def output(self, u: Tensor, z: Tensor) -> Tensor:
        return self._map(z).output(u)

    def check_measurement(self, z: Tensor) -> None:
        for term in self.weighted_terms(z):
            check_weight(term.weight)
        super().check_measurement(z)
        if self.data_term is not None:
            target = self._map(z).target(z).detach()
            audit_prox(self.data_term.for_measurement(z), target - target.mean())

    def is_twice_differentiable(self, z: Tensor) -> bool:
        potentials = [term.potential for term in self.weighted_terms(z)]
        return all(x is None or x.twice_differentiable for x in (*potentials, self.data_term))


@storable("VariationalModel", settings=("data_term",), parts=("regularizer", "operator"))
class VariationalModel(Composite):
    """``data_term(operator(u) - z) + regularizer(u)``.

    ``operator`` is one of the package's, any linear module or callable, or ``None`` for denoising. ``data_term`` is
    a :class:`SmoothL1`, a :class:`Potential` of your own, or ``None`` for half the squared norm.
    """

    def __init__(
        self,
        regularizer: Regularizer,
        operator: Callable[[Tensor], Tensor] | None = None,
        data_term: Functional | None = None,
    ) -> None:
        super().__init__()
        summands(regularizer)
        if data_term is not None and not isinstance(data_term, Functional):
            raise InputError(
                f"data_term must be None (squared), a SmoothL1 or a Potential; got {data_term!r}"
            )
        self.regularizer, self.data_term = regularizer, data_term
        self.operator = (
            operator if operator is None or isinstance(operator, Operator) else LinearOperator(operator)
        )

    def _map(self, z: Tensor) -> LinearMap:
        return Identity() if self.operator is None else self.operator.bind(z)

    def _weighted(self) -> list[OneWeight]:
        parts = summands(self.regularizer)
        return [p for p in parts if isinstance(p, OneWeight) and type(p).energy is TermRegularizer.energy]

    def _others(self) -> list[Regularizer]:
        return [
            part for part in summands(self.regularizer) if type(part).energy is not TermRegularizer.energy
        ]

    def without_unmeasured(self, z: Tensor) -> Tensor:
        return z if self.operator is None else self.operator.without_unmeasured(z)

    def check_measurement(self, z: Tensor) -> None:
        if self.operator is not None:
            self.operator.check_measurement(z)
        super().check_measurement(z)


@storable("TVDenoising", settings=TV_SETTINGS, optional=SPACING, parts=("weight",))
class TVDenoising(TotalVariation, Composite):
    """``½‖u - z‖² + Σ weight·ρ(Du)``; the arguments are those of :class:`TV`.

    >>> import torch
    >>> TVDenoising(weight=0.1)(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    def _weighted(self) -> list[OneWeight]:
        return [self]


@storable(
    "Deconvolution", settings=(*TV_SETTINGS, "blur_boundary"), optional=SPACING, parts=("kernel", "weight")
)
class Deconvolution(TotalVariation, Composite):
    """``½‖kernel ∗ u - z‖² + Σ weight·ρ(Du)``: :class:`Blur` with :class:`TV`.

    ``kernel`` is a :class:`RingKernel`, a :class:`FreeKernel`, any module that returns a 2-D or 3-D tensor, or a
    tensor that stays fixed.
    """

    def __init__(
        self,
        kernel: Tensor | nn.Module,
        weight: Weight = 1e-3,
        smoothing: float = 1e-4,
        boundary: str = "neumann",
        isotropic: bool = False,
        blur_boundary: str = "open",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight, smoothing, boundary, isotropic, spacing)
        self.kernel = as_kernel(kernel)
        self.blur_boundary = check_blur_boundary(blur_boundary)

    def _weighted(self) -> list[OneWeight]:
        return [self]

    def _map(self, z: Tensor) -> LinearMap:
        return blur_to(z, self.kernel(), self.blur_boundary)

    def check_measurement(self, z: Tensor) -> None:
        check_kernel(self.kernel())
        super().check_measurement(z)
