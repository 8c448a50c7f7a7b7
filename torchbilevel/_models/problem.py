"""A model bound to one batch, as the steps see it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.derivatives import gradient_of
from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_batch, as_tensor, check_finite
from torchbilevel._core.modes import for_solver, solving
from torchbilevel._functionals.split import Split, bind
from torchbilevel._linear.power import probe_like
from torchbilevel._models.audit import audit_closed_forms, audit_fixed_parts
from torchbilevel._models.given import batched, with_given
from torchbilevel._steps.problem import Pose

F = TypeVar("F", bound=Callable[..., Any])

_DEFAULTS: set[Callable[..., Any]] = set()


def default(method: F) -> F:
    """Marks a method of the base class that a closed form may replace."""
    _DEFAULTS.add(method)
    return method


def has_closed_form(model: Any, name: str) -> bool:
    """Whether the method ``name`` is one of this very energy. A subclass with another outdates it."""
    for owner in type(model).__mro__:
        if name in vars(owner) or "energy" in vars(owner):
            return name in vars(owner) and vars(owner)[name] not in _DEFAULTS and "energy" not in vars(model)
    return False


class BoundProblem:
    """The ``Problem`` of an ``InnerProblem`` and a batch."""

    def __init__(self, model: Any, batch: Batch) -> None:
        self.model, self.measured = with_given(model, batch.given), batch.measured
        self._parameters = list(model.parameters()) if has_closed_form(model, "hessian_vector") else None

    def check(self, *, audit: bool = True) -> None:
        """Raise if the model cannot restore the batch or, with ``audit``, if it contradicts itself."""
        self.model.check_measurement(self.measured)
        stated = [
            name
            for name in ("gradient", "hessian_vector", "mixed", "split")
            if has_closed_form(self.model, name)
        ]
        audit_closed_forms(self.model, self.measured, stated if audit else [])
        if audit and "split" in stated:
            audit_fixed_parts(self.model, self.measured.detach())

    def initial(self) -> Tensor:
        return self.model.initial(self.measured)

    def output(self, u: Tensor) -> Tensor:
        return self.model.output(u, self.measured)

    def energy(self, u: Tensor) -> Tensor:
        return self.model.energy(u, self.measured)

    def gradient(self, u: Tensor) -> Tensor:
        if has_closed_form(self.model, "gradient"):
            return self.model.gradient(u, self.measured)
        return gradient_of(self.energy, u)

    def data_gradient(self, u: Tensor) -> Tensor:
        if self.curvature() is None or not has_closed_form(self.model, "data_split"):
            return self.gradient(u)
        return self.model.data_split(self.measured).gradient(u, self.measured)

    def split(self) -> Split | None:
        split = self.model.split(self.measured) if has_closed_form(self.model, "split") else None
        return None if split is None else bind(split, self.measured)

    def curvature(self) -> Tensor | None:
        bound = self.model.curvature(self.measured) if has_closed_form(self.model, "curvature") else None
        return None if bound is None else bound.to(self.measured.real.dtype)

    def is_twice_differentiable(self) -> bool:
        return self.model.is_twice_differentiable(self.measured)

    @property
    def hessian_vector(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        # A backward pass may come after `functional_call` has put other parameters back; only a graph remembers.
        if self._parameters is None or list(map(id, self._parameters)) != list(
            map(id, self.model.parameters())
        ):
            return None
        return lambda u, v: self.model.hessian_vector(u, self.measured, v)

    @property
    def mixed(self) -> Callable[[Tensor, Tensor, Sequence[Tensor]], list[Tensor]] | None:
        return self._mixed if has_closed_form(self.model, "mixed") else None

    def _mixed(self, u: Tensor, v: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        found = self.model.mixed(u, self.measured, v)
        names = {id(p): name for name, p in self.model.named_parameters()}
        return [found[names[id(p)]] for p in parameters]


def poser(model: Any) -> Pose:
    return partial(BoundProblem, model)


def read_batch(model: Any, measured: Any, given: Any = None, name: str = "measured") -> Batch:
    """What a user passed, checked and in the form that the steps take."""
    measured = for_solver(as_tensor(measured, name))
    z = as_batch(measured, name, finite=False)
    given = {} if given is None else batched(model, given, z, shared=measured.ndim < 4)
    z = with_given(model, given).without_unmeasured(z)
    check_finite(z, name)
    return Batch(z, None, given).map(for_solver)


def is_stackable(pose: Pose, batch: Batch) -> bool:
    """Whether each image keeps its own energy within ``batch``.

    A given tensor of several images has an axis more than the one it replaces, which a user's code may not expect.
    """
    if not batch.given or len(batch.measured) == 1:
        return True
    with solving():
        apart = [pose(batch.sample(i)) for i in (0, len(batch.measured) - 1)]
        points = [(u := problem.initial()) + (u.abs().mean() + 1) * probe_like(u) for problem in apart]
        expected = torch.cat([problem.energy(u) for problem, u in zip(apart, points, strict=True)])
        try:
            whole = pose(batch)
            found = whole.energy(torch.cat([points[0], whole.initial()[1:-1], points[1]]))
            return found.shape == batch.measured.shape[:1] and torch.allclose(
                found[[0, -1]], expected, 1e-4, 0
            )
        except (InputError, RuntimeError, ValueError, IndexError, AssertionError):
            return False
