"""Data term plus regulariser: the general model, and its two short spellings."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._core.fourier import check_kernel
from torchbilevel._core.images import spatial_size
from torchbilevel._core.reductions import added, image_dims
from torchbilevel._functionals.base import Functional
from torchbilevel._functionals.orthant import Orthant
from torchbilevel._functionals.poisson import Poisson
from torchbilevel._functionals.split import Split, Term
from torchbilevel._io.saving import storable
from torchbilevel._linear.maps import Identity, LinearMap
from torchbilevel._linear.stacked import OnFirst
from torchbilevel._models.audit import audit_prox
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.regularizers import (
    SPACING,
    TV_SETTINGS,
    Regularizer,
    TermRegularizer,
    TotalVariation,
    Weighted,
    checked_energy,
    summands,
)
from torchbilevel._operators.base import Operator
from torchbilevel._operators.blur import as_kernel, blur_to, check_blur_boundary
from torchbilevel._operators.generic import LinearOperator
from torchbilevel._operators.weights import Weight, check_weight

# A start within the constraints has no pixel below this share of its mean size, so that every count can be explained.
_LEAST_START = 1e-3
# The constraint's step length starts low, relative to the data term's curvature, since retuning only raises it.
_CONSTRAINT_SHARE = 1e-2


def _joined(images: list[Tensor]) -> Tensor:
    return images[0] if len(images) == 1 else torch.cat(images, 1)


class Composite(InnerProblem):
    """An energy assembled from an operator, a data term, weighted terms and other regularisers."""

    data_term: Functional | None = None
    nonnegative = False

    def _map(self, z: Tensor) -> LinearMap:
        return Identity()

    def _weighted(self) -> list[Weighted]:
        raise NotImplementedError

    def _others(self) -> list[Regularizer]:
        """Regularisers that are known only by their energy."""
        return []

    def _image_count(self, z: Tensor) -> int:
        return max((part.image_count(z) for part in self._weighted()), default=1)

    def _on_image(self, linear: LinearMap, z: Tensor) -> LinearMap:
        """``linear`` as a map of the whole unknown, to which a regulariser may have added images of its own."""
        return linear if (count := self._image_count(z)) == 1 else OnFirst(linear, count, spatial_size(z))

    def weighted_terms(self, z: Tensor) -> list[Term]:
        return [
            term if part.image_count(z) > 1 else term._replace(transform=self._on_image(term.transform, z))
            for part in self._weighted()
            for term in part.terms(z)
        ]

    def data_split(self, z: Tensor) -> Split:
        """The data term alone."""
        return Split([], self._on_image(self._map(z), z), self.data_term)

    def _constraint(self, operator: LinearMap, z: Tensor) -> Term:
        """The weight sets only the step length. It is the size of the data term's gradient, roughly."""
        squared_norm = 1.0 if operator.squared_norm is None else operator.squared_norm
        size = 1.0 if self.data_term else z.detach().abs().mean(image_dims(z), keepdim=True)
        weight = z.real.new_full((), _CONSTRAINT_SHARE) * size * squared_norm**0.5
        return Term(weight.masked_fill(weight == 0, 1), self._on_image(Identity(), z), Orthant())

    def _real_images(self, other: Regularizer, u: Tensor, z: Tensor) -> Sequence[Tensor]:
        """A regulariser that is made for so many ``channels`` sees a complex image's two parts one after the other."""
        halves = u.shape[1] == 2 * getattr(other, "channels", 0) and self.output(u.detach(), z).is_complex()
        return u.chunk(2, 1) if halves else (u,)

    def energy(self, u: Tensor, z: Tensor) -> Tensor:
        parts = [checked_energy(term, u, self._image_count(z)) for term in self.weighted_terms(z)]
        parts += [
            added(other.energy(x, z) for x in self._real_images(other, u, z)) for other in self._others()
        ]
        return sum(parts, self.data_split(z).energy(u, z))

    def gradient(self, u: Tensor, z: Tensor) -> Tensor:
        others = (
            _joined([other.energy_gradient(x, z) for x in self._real_images(other, u, z)])
            for other in self._others()
        )
        return sum(others, self.data_split(z)._replace(terms=self.weighted_terms(z)).gradient(u, z))

    def curvature(self, z: Tensor) -> Tensor | None:
        data = self._map(z).squared_norm
        known = [bound for other in self._others() if (bound := other.curvature_bound()) is not None]
        if self._weighted() or self.data_term or data is None or len(known) < len(self._others()):
            return None
        return sum(known, data if isinstance(data, Tensor) else z.real.new_full((), data))

    def split(self, z: Tensor) -> Split | None:
        if self._others():
            return None
        data = self.data_split(z)
        constraints = [self._constraint(data.operator, z)] if self.nonnegative else []
        return data._replace(terms=[*self.weighted_terms(z), *constraints])

    def initial(self, z: Tensor) -> Tensor:
        u = self._map(z).start(z)
        for other in self._others():
            u = other.first_guess(u)
        if self.nonnegative or isinstance(self.data_term, Poisson):
            u = u.clamp(min=_LEAST_START * u.abs().mean(image_dims(u), keepdim=True))
        return _joined([u, *(x for part in self._weighted() for x in part.further_images(u))])

    def output(self, u: Tensor, z: Tensor) -> Tensor:
        return self.data_split(z).operator.output(u)

    def check_measurement(self, z: Tensor) -> None:
        for term in self.weighted_terms(z):
            check_weight(term.weight)
        if self.data_term is not None:
            self.data_term.check_measurement(z)
        super().check_measurement(z)
        if self.data_term is not None:
            target = self._map(z).target(z).detach()
            audit_prox(self.data_term.for_measurement(z), target - target.mean())

    def is_twice_differentiable(self, z: Tensor) -> bool:
        potentials = [term.potential for term in self.weighted_terms(z)]
        return not self.nonnegative and all(
            x is None or x.twice_differentiable for x in (*potentials, self.data_term)
        )


@storable(
    "VariationalModel",
    settings=("data_term",),
    optional={"nonnegative": False},
    parts=("regularizer", "operator"),
)
class VariationalModel(Composite):
    """The general model: it minimises ``data_term(operator(u) - z) + regularizer(u)`` for the measurement ``z``.

    Args:
        regularizer: a :class:`Regularizer`, such as :class:`TV`, or a sum of several.
        operator: one of the package's, anything that :class:`LinearOperator` takes, or ``None`` for denoising.
        data_term: a :class:`SmoothL1`, a :class:`Poisson`, a :class:`Potential` of your own, or ``None`` for half
            the squared norm.
        nonnegative: minimise over the images that have no negative pixel.

    Example:
        >>> import torch, torchbilevel as tb
        >>> model = tb.VariationalModel(tb.TV(0.0), nonnegative=True)
        >>> model(torch.tensor([[-1.0, 2.0]])).detach().round()
        tensor([[0., 2.]])
    """

    def __init__(
        self,
        regularizer: Regularizer,
        operator: Any = None,
        data_term: Functional | None = None,
        nonnegative: bool = False,
    ) -> None:
        super().__init__()
        summands(regularizer)
        if data_term is not None and not isinstance(data_term, Functional):
            raise InputError(
                f"data_term must be None (squared), a SmoothL1, a Poisson or a Potential; got {data_term!r}"
            )
        self.regularizer, self.data_term, self.nonnegative = regularizer, data_term, bool(nonnegative)
        self.operator = (
            operator if operator is None or isinstance(operator, Operator) else LinearOperator(operator)
        )

    def forward(
        self,
        measured: Tensor,
        *,
        tolerance: float | None = None,
        max_steps: int = 20_000,
        given: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """Restore ``measured``. The arguments are those of :meth:`InnerProblem.forward`."""
        restored = super().forward(measured, tolerance=tolerance, max_steps=max_steps, given=given)
        # The solver meets the constraint to its tolerance, and the gradient has already taken it into account.
        return restored - restored.detach().clamp(max=0) if self.nonnegative else restored

    def _map(self, z: Tensor) -> LinearMap:
        return Identity() if self.operator is None else self.operator.bind(z)

    def _weighted(self) -> list[Weighted]:
        parts = summands(self.regularizer)
        return [p for p in parts if isinstance(p, Weighted) and type(p).energy is TermRegularizer.energy]

    def _others(self) -> list[Regularizer]:
        return [
            part for part in summands(self.regularizer) if type(part).energy is not TermRegularizer.energy
        ]

    def as_measurement(self, measured: Any) -> Any:
        return measured if self.operator is None else self.operator.as_measurement(measured)

    def without_unmeasured(self, z: Tensor) -> Tensor:
        return z if self.operator is None else self.operator.without_unmeasured(z)

    def _check_parts(self, z: Tensor) -> None:
        widening = sum(part.image_count(z) > 1 for part in self._weighted())
        if widening > 1:
            raise InputError("a model can hold only one TGV")
        if self._others() and (widening or self.nonnegative or isinstance(self.data_term, Poisson)):
            raise InputError(
                "TGV, Poisson and nonnegative=True need the primal-dual step, which "
                f"{type(self._others()[0]).__name__} does not allow; use TV, SecondOrderTV or Tikhonov with them"
            )
        if self.nonnegative and self.output(self.initial(z), z).is_complex():
            raise InputError("nonnegative=True is for real images, and this operator's are complex")

    def check_measurement(self, z: Tensor) -> None:
        if self.operator is not None:
            self.operator.check_measurement(z)
        self._check_parts(z)
        super().check_measurement(z)


@storable("TVDenoising", settings=TV_SETTINGS, optional=SPACING, parts=("weight",))
class TVDenoising(TotalVariation, Composite):
    """Denoising by total variation: it minimises ``½‖u - z‖² + Σ weight·ρ(Du)``.

    This is ``VariationalModel(TV(...))``, with the learned weight at ``model.weight``. :class:`TV` defines D and ρ.

    Args:
        weight: where learning starts. It is a number, a tensor that broadcasts against the image, or a module that
            computes either from the measurement.
        smoothing: the absolute value is rounded within this distance of zero. Zero gives exact TV.
        boundary: ``"neumann"``, ``"dirichlet"`` or ``"periodic"``.
        isotropic: take ρ of each pixel's 2-norm over directions and channels.
        spacing: the size of a pixel or a voxel along each axis, in any unit.

    Example:
        Each side of a step moves towards the other by the weight over its width.

        >>> import torch, torchbilevel as tb
        >>> step = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
        >>> tb.TVDenoising(weight=0.2)(step).detach().round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """

    def _weighted(self) -> list[Weighted]:
        return [self]


@storable(
    "Deconvolution", settings=(*TV_SETTINGS, "blur_boundary"), optional=SPACING, parts=("kernel", "weight")
)
class Deconvolution(TotalVariation, Composite):
    """Deblurring by total variation: it minimises ``½‖kernel ∗ u - z‖² + Σ weight·ρ(Du)``.

    This is :class:`Blur` with :class:`TV`. What is learned lies at ``model.kernel`` and ``model.weight``.

    Args:
        kernel: a tensor, which stays fixed; or a :class:`RingKernel`, a :class:`FreeKernel` or any module that
            returns a 2-D or 3-D tensor, which is learned.
        weight: where learning starts. It is a number, a tensor that broadcasts against the image, or a module that
            computes either from the measurement.
        smoothing: the absolute value is rounded within this distance of zero. Zero gives exact TV.
        boundary: that of the differences: ``"neumann"``, ``"dirichlet"`` or ``"periodic"``.
        isotropic: take ρ of each pixel's 2-norm over directions and channels.
        blur_boundary: ``"open"`` or ``"periodic"``, as in :class:`Blur`.
        spacing: the size of a pixel or a voxel along each axis, in any unit.

    Example:
        >>> import torch, torchbilevel as tb
        >>> kernel, sharp = torch.ones(3, 3) / 9, torch.zeros(16, 16)
        >>> sharp[4:12, 4:12] = 1
        >>> blurred = tb.Blur(kernel, "periodic")(sharp)
        >>> model = tb.Deconvolution(kernel, blur_boundary="periodic")
        >>> torch.allclose(model(blurred, tolerance=1e-3), sharp, atol=0.02)
        True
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

    def _weighted(self) -> list[Weighted]:
        return [self]

    def _map(self, z: Tensor) -> LinearMap:
        return blur_to(z, self.kernel(), self.blur_boundary)

    def check_measurement(self, z: Tensor) -> None:
        check_kernel(self.kernel())
        super().check_measurement(z)
