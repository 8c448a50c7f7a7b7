"""A user's closed forms against autograd. A wrong one would converge, to the wrong answer."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.derivatives import differentiate, gradient_of, pull_back
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.base import Functional
from torchbilevel._functionals.split import bind
from torchbilevel._linear.maps import as_map
from torchbilevel._linear.power import probe_like

_TOLERANCE = 1e-2


def _compare(name: str, stated: Tensor, derived: Tensor) -> None:
    if stated.shape != derived.shape or not (stated - derived).norm() <= _TOLERANCE * derived.norm():
        raise InputError(
            f"the model's `{name}` does not agree with its energy; correct it, or leave it to autograd"
        )


def _is_users(owner: Any, method: str) -> bool:
    function = getattr(type(owner), method, None)
    return not (getattr(function, "__module__", None) or "").startswith("torchbilevel.")


@torch.no_grad()
def audit_closed_forms(model: Any, z: Tensor, names: Sequence[str]) -> None:
    names = [name for name in names if _is_users(model, name)]
    if not names:
        return
    start = model.initial(z).detach()
    v = probe_like(start)
    u = start * (1 + 0.05 * v)
    with torch.set_grad_enabled("hessian_vector" in names or "mixed" in names):
        point = u.clone().requires_grad_()
        gradient = gradient_of(lambda x: model.energy(x, z), point)
    if "gradient" in names:
        _compare("gradient", model.gradient(u, z), gradient)
    if "hessian_vector" in names:
        _compare("hessian_vector", model.hessian_vector(u, z, v), differentiate(gradient, point, v))
    if "mixed" in names:
        stated = model.mixed(u, z, v)
        trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        for name, derived in zip(
            trainable, pull_back([gradient], list(trainable.values()), [v]), strict=True
        ):
            _compare("mixed", stated.get(name, torch.zeros_like(derived)), derived)
    if "split" in names and (split := model.split(z)) is not None:
        _compare("split", split.gradient(u, z), gradient)
        for term in split.terms:
            audit_prox(term.potential, as_map(term.transform).field(u)[0])


@torch.enable_grad()
def audit_fixed_parts(model: Any, z: Tensor) -> None:
    """The primal-dual step has derivatives in the weights and the operator, but in no transform or potential."""
    if (split := model.split(z)) is None:
        return
    values = [
        term.potential.field_value(as_map(term.transform).field(model.initial(z).detach()))
        for term in split.terms
        if _is_users(term.potential, "value") or _is_users(term.transform, "adjoint")
    ]
    if split.misfit is not None and _is_users(split.misfit, "value"):
        target = bind(split, z).operator.target(z).detach()
        values.append(split.misfit.for_measurement(z).value(target))
    if any(x.requires_grad for x in values):
        warnings.warn(
            "a Potential or a Term's transform depends on a tensor that requires a gradient, but it gets none and is "
            "not learned. Freeze that tensor; or to learn it, write the model as an `energy` without `split`",
            stacklevel=3,
        )


def audit_prox(potential: Functional, t: Tensor) -> None:
    if not _is_users(potential, "prox"):
        return
    step = t.std()
    landed = potential.prox(t, step)
    here, *nearby = (
        0.5 * (x - t) ** 2 + step * potential.value(x) for x in (landed, 0.95 * landed, 1.05 * landed, t)
    )
    if any((x < here - 1e-4 * here.abs().mean()).any() for x in nearby):
        raise InputError(f"{type(potential).__name__}.prox is not the proximal map of its `value`")
