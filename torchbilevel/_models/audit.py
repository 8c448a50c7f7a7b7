"""A user's closed forms against autograd. A wrong one would converge, to the wrong answer."""

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._functionals.potentials import Potential
from torchbilevel._linear.power import probe_like
from torchbilevel._models.base import InnerProblem

_TOLERANCE = 1e-2


def _compare(name: str, stated: Tensor, derived: Tensor) -> None:
    if stated.shape != derived.shape or not (stated - derived).norm() <= _TOLERANCE * derived.norm():
        raise InputError(
            f"the model's `{name}` does not agree with its energy; correct it, or leave it to autograd"
        )


def check_model(model: InnerProblem, z: Tensor) -> None:
    """Raise if ``model`` cannot restore ``z``, or contradicts itself."""
    model._check(z)
    audit_closed_forms(model, z)


def audit_closed_forms(model: InnerProblem, z: Tensor) -> None:
    def by_user(name: str) -> bool:
        return model._own(name) and not getattr(type(model), name).__module__.startswith("torchbilevel.")

    if not any(map(by_user, ("gradient", "hessian_vector", "mixed", "split"))):
        return
    start = model.initial(z).detach()
    v = probe_like(start)
    u = start * (1 + 0.05 * v)
    with torch.no_grad():
        gradient = InnerProblem.gradient(model, u, z)
        if by_user("gradient"):
            _compare("gradient", model.gradient(u, z), gradient)
        if by_user("hessian_vector"):
            _compare(
                "hessian_vector", model.hessian_vector(u, z, v), InnerProblem.hessian_vector(model, u, z, v)
            )
        if by_user("mixed"):
            stated = model.mixed(u, z, v)
            for name, derived in InnerProblem.mixed(model, u, z, v).items():
                _compare("mixed", stated.get(name, torch.zeros_like(derived)), derived)
        if by_user("split") and (split := model.split(z)) is not None:
            _compare("split", split.gradient(u, z), gradient)
            for term in split.terms:
                if type(term.potential).prox is not Potential.prox:
                    _audit_prox(term.potential, term.transform(u)[0], u.std())


def _audit_prox(potential: Potential, t: Tensor, step: Tensor) -> None:
    landed = potential.prox(t, step)
    here, *nearby = (
        0.5 * (x - t) ** 2 + step * potential.value(x) for x in (landed, 0.95 * landed, 1.05 * landed, t)
    )
    if any((x < here - 1e-4 * here.abs().mean()).any() for x in nearby):
        raise InputError(f"{type(potential).__name__}.prox is not the proximal map of its `value`")
