"""Regularisers that are weighted terms, and sums of regularisers."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from torchbilevel._core.derivatives import gradient_of
from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.images import check_broadcasts, spatial_axes
from torchbilevel._core.reductions import added
from torchbilevel._functionals.base import Penalty
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._functionals.potentials import HalfSquare, SmoothAbs, SmoothNorm
from torchbilevel._functionals.split import Term
from torchbilevel._io.saving import storable
from torchbilevel._linear.differences import Gradient, Hessian, check_boundary, check_spacing
from torchbilevel._linear.maps import Identity
from torchbilevel._operators.weights import Weight, register_weight, weight_for

#: What a model file holds of a :class:`TotalVariation`, beside its weight.
TV_SETTINGS, SPACING = ("smoothing", "boundary", "isotropic"), {"spacing": None}


class Regularizer(nn.Module):
    """The prior of a :class:`VariationalModel`. A subclass writes ``energy``; ``a + b`` is their sum."""

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        """One value per image, shape ``(B,)``."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(u, z)")

    def energy_gradient(self, u: Tensor, z: Tensor) -> Tensor:
        return gradient_of(lambda x: self.energy(x, z), u)

    def curvature_bound(self) -> Tensor | None:
        return None

    def __add__(self, other: "Regularizer") -> "Regularizer":
        return Sum([*summands(self), *summands(other)])


@storable("Sum", parts=("parts",))
class Sum(Regularizer):
    def __init__(self, parts: Iterable[Regularizer]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def __getitem__(self, index: int) -> nn.Module:
        return self.parts[index]

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        return added(part.energy(u, z) for part in summands(self))


def summands(regularizer: object) -> list[Regularizer]:
    if not isinstance(regularizer, Regularizer):
        raise InputError(f"expected a Regularizer, such as TV(); got {type(regularizer).__name__}")
    if isinstance(regularizer, Sum):
        return [part for child in regularizer.parts for part in summands(child)]
    return [regularizer]


class Weighted(nn.Module):
    """A module whose energy is a sum of terms, each with a non-negative weight."""

    def terms(self, z: Tensor) -> list[Term]:
        raise NotImplementedError

    def image_count(self, z: Tensor) -> int:
        """How many images the terms' unknown holds, side by side as channels. The first is the restored one."""
        return 1

    def penalties(self) -> dict[str, Penalty]:
        return {"weight": NonNegative()}


def checked_energy(term: Term, u: Tensor, image_count: int) -> Tensor:
    check_broadcasts(term.weight, u[:, : u.shape[1] // image_count], "the weight")
    if isinstance(term.potential, SmoothNorm):
        check_broadcasts(term.weight, u[:, :1], "an isotropic term couples the channels, so its weight")
    return term.energy(u)


class TermRegularizer(Weighted, Regularizer):
    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        return added(checked_energy(term, u, self.image_count(z)) for term in self.terms(z))


class TotalVariation(Weighted):
    """What the TV regularisers and the models named after them have in common."""

    _transform: type[Gradient] = Gradient

    def __init__(
        self,
        weight: Weight = 0.01,
        smoothing: float = 1e-4,
        boundary: str = "neumann",
        isotropic: bool = False,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        register_weight(self, weight)
        self.smoothing = check_number(smoothing, "smoothing")
        self.boundary = check_boundary(boundary)
        self.isotropic, self.spacing = isotropic, check_spacing(spacing)

    def terms(self, z: Tensor) -> list[Term]:
        potential = (SmoothNorm if self.isotropic else SmoothAbs)(self.smoothing)
        return [
            Term(
                weight_for(self, z), self._transform(self.boundary, spatial_axes(z), self.spacing), potential
            )
        ]

    def extra_repr(self) -> str:
        spacing = f", spacing={self.spacing}" if self.spacing else ""
        return (
            f"smoothing={self.smoothing:g}, boundary={self.boundary!r}, isotropic={self.isotropic}{spacing}"
        )


@storable("TV", settings=TV_SETTINGS, optional=SPACING, parts=("weight",))
class TV(TotalVariation, TermRegularizer):
    """``Σ weight·ρ(Du)``: backward differences D, and the absolute value rounded within ``smoothing`` of zero.

    ``weight`` is a number, a map that broadcasts against the image, or a module that computes either from the
    measurement. ``isotropic`` takes ρ of each pixel's 2-norm over directions and channels. ``smoothing=0`` is
    exact TV. ``spacing`` is a pixel's or a voxel's size along each axis, in any unit: a difference across a
    step twice as long as the shortest counts half.
    """


@storable("SecondOrderTV", settings=TV_SETTINGS, optional=SPACING, parts=("weight",))
class SecondOrderTV(TotalVariation, TermRegularizer):
    """:class:`TV` on second differences: it favours ramps where TV favours steps."""

    _transform = Hessian


@storable("Tikhonov", settings=("order", "boundary"), optional=SPACING, parts=("weight",))
class Tikhonov(TermRegularizer):
    """``½ weight·‖Ku‖²``, where K takes differences of the given ``order``: 0 (none), 1 or 2."""

    def __init__(
        self,
        weight: Weight = 0.01,
        order: int = 1,
        boundary: str = "neumann",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if order not in (0, 1, 2):
            raise InputError(f"order must be 0, 1 or 2; got {order}")
        register_weight(self, weight)
        self.order, self.boundary, self.spacing = order, check_boundary(boundary), check_spacing(spacing)

    def terms(self, z: Tensor) -> list[Term]:
        where = self.boundary, spatial_axes(z), self.spacing
        return [
            Term(
                weight_for(self, z), (Identity(), Gradient(*where), Hessian(*where))[self.order], HalfSquare()
            )
        ]
