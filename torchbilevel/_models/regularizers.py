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
    """The prior of a :class:`VariationalModel`. A subclass writes :meth:`energy`, and its parameters are learned.

    ``a + b`` is the sum of two regularisers. Its parts are ``[0]``, ``[1]`` and so on.

    Example:
        >>> import torch, torchbilevel as tb
        >>> class Ridge(tb.Regularizer):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.weight = torch.nn.Parameter(torch.tensor(3.0))
        ...     def energy(self, u, z):
        ...         return self.weight * u.square().sum((1, 2, 3)) / 2
        >>> round(tb.VariationalModel(Ridge())(torch.ones(4, 4)).mean().item(), 3)
        0.25
        >>> (Ridge() + tb.TV())[0].weight.item()
        3.0
    """

    # Whether a stream solves each fresh patch roughly, and does not wait for single steps to settle it.
    starts_patches_warm = False

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        """The value for each image of the batch ``u``, of shape ``(B,)``. ``z`` is the measurement."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(u, z)")

    def energy_gradient(self, u: Tensor, z: Tensor) -> Tensor:
        """The gradient of :meth:`energy` in ``u``. Autograd supplies it; an override must itself be differentiable."""
        return gradient_of(lambda x: self.energy(x, z), u)

    def curvature_bound(self) -> Tensor | None:
        """An upper bound on the Hessian's eigenvalues, if one is known; otherwise it is estimated."""
        return None

    def first_guess(self, u: Tensor) -> Tensor:
        """Where a solve starts, given the operator's own guess ``u``."""
        return u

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

    def further_images(self, image: Tensor) -> Sequence[Tensor]:
        """Where the unknown's other images start, given the first."""
        return ()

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
    """Total variation, ``Σ weight·ρ(Du)``. It removes noise and keeps edges.

    D takes backward differences along each axis. ρ is the absolute value, rounded within γ = ``smoothing`` of zero:
    ``ρ(t) = t²/γ - |t|³/(3γ²)`` for ``|t| ≤ γ``, and ``|t| - γ/3`` beyond.

    Args:
        weight: where learning starts. It is a number, a tensor that broadcasts against the image, or a module that
            computes either from the measurement.
        smoothing: γ, in the image's units. Zero gives exact TV.
        boundary: ``"neumann"`` takes no difference across the image's edge, ``"dirichlet"`` takes the image as zero
            beyond it, and ``"periodic"`` wraps around.
        isotropic: take ρ of each pixel's 2-norm over directions and channels.
        spacing: the size of a pixel or a voxel along each axis, in any unit. A difference across a step twice as
            long as the shortest counts half.

    Example:
        >>> import torch, torchbilevel as tb
        >>> u = torch.tensor([[[[0.0, 1.0, 3.0]]]])
        >>> tb.TV(weight=0.5, smoothing=0).energy(u, u).item()
        1.5
    """


@storable("SecondOrderTV", settings=TV_SETTINGS, optional=SPACING, parts=("weight",))
class SecondOrderTV(TotalVariation, TermRegularizer):
    """Total variation of second differences, ``Σ weight·ρ(D²u)``. It favours ramps where :class:`TV` favours steps.

    Args:
        weight: where learning starts. It is a number, a tensor that broadcasts against the image, or a module that
            computes either from the measurement.
        smoothing: the absolute value ρ is rounded within this distance of zero, as in :class:`TV`.
        boundary: ``"neumann"``, ``"dirichlet"`` or ``"periodic"``.
        isotropic: take ρ of each pixel's 2-norm over directions and channels.
        spacing: the size of a pixel or a voxel along each axis, in any unit.

    Example:
        A ramp costs only its slope at the two ends, beyond which the default boundary takes it as flat.

        >>> import torch, torchbilevel as tb
        >>> ramp = torch.arange(100.0).view(1, 1, 1, 100)
        >>> tb.SecondOrderTV(weight=1.0, smoothing=0).energy(ramp, ramp).item()
        2.0
    """

    _transform = Hessian


@storable("Tikhonov", settings=("order", "boundary"), optional=SPACING, parts=("weight",))
class Tikhonov(TermRegularizer):
    """The quadratic regulariser ``½ weight·‖Ku‖²``. It smooths edges along with the noise.

    Args:
        weight: where learning starts. It is a number, a tensor that broadcasts against the image, or a module that
            computes either from the measurement.
        order: K takes differences of this order: 0 (the image itself), 1 or 2.
        boundary: ``"neumann"``, ``"dirichlet"`` or ``"periodic"``, as in :class:`TV`.
        spacing: the size of a pixel or a voxel along each axis, in any unit.

    Example:
        >>> import torch, torchbilevel as tb
        >>> u = torch.tensor([[[[0.0, 1.0, 3.0]]]])
        >>> tb.Tikhonov(weight=2.0).energy(u, u).item()
        5.0
    """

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
