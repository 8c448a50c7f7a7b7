"""What a model assumes about its measurement: read from its parts if it has them, else probed in its energy."""

import torch
from torch import Tensor

from torchbilevel._core.derivatives import differentiate, leaves_of
from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import norm
from torchbilevel._functionals.poisson import Poisson
from torchbilevel._functionals.split import Split, bind
from torchbilevel._linear.power import probe_like
from torchbilevel._models.problem import BoundProblem, has_closed_form
from torchbilevel._models.variational import VariationalModel

# Operators often compute in float32 inside, whatever they are given.
_TOLERANCE = 1e-3


def data_term(problem: BoundProblem) -> Split | None:
    """The operator and the misfit, without the regularisers; ``None`` for an energy that does not state them."""
    model = problem.model
    if (split := problem.split()) is not None:
        return split._replace(terms=[])
    if isinstance(model, VariationalModel) and has_closed_form(model, "gradient"):
        return bind(model.data_split(problem.measured), problem.measured)
    return None


def photon_background(problem: BoundProblem) -> float | None:
    """If the measurement is taken as counts: how far their mean lies above ``Au``."""
    term = getattr(problem.model, "data_term", None)
    return term.background if isinstance(term, Poisson) else None


def measurement_derivatives(problem: BoundProblem, u: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The energy and its first two derivatives in ``z``. Under ``½Σ c·|Au - z|²`` they are ``c·(z - Au)`` and ``c``."""
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        energy = problem.model.energy(u, z)
        slope = differentiate(energy.sum(), z, keep_graph=True)
        return energy, slope, differentiate(slope.real.sum(), z, keep_graph=True).real


def over_precision(x: Tensor, precision: Tensor) -> Tensor:
    """Zero for what the energy ignores, with a finite derivative there too."""
    return x / precision.masked_fill(precision == 0, torch.inf)


def predicted(problem: BoundProblem, u: Tensor) -> Tensor:
    """``Au``, from an energy whose data term is squared."""
    _, slope, precision = measurement_derivatives(problem, u, torch.zeros_like(problem.measured))
    return -over_precision(slope, precision)


def is_squared(problem: BoundProblem) -> bool:
    """Whether the measurement enters the energy only as ``½Σ c·|Au - z|²``, with a linear A."""
    u, z = _probe(problem, 1), problem.measured
    _, slope, precision = measurement_derivatives(problem, u, z)
    v = _probe(problem, 2)
    forth = predicted(problem, u)
    return (
        bool(precision.any())
        and _close(slope, precision * (z - forth))
        and _close(predicted(problem, u + 2 * v), forth + 2 * predicted(problem, v))
    )


def denoises(problem: BoundProblem) -> bool:
    """Whether each pixel of the image is tied to the same pixel of the measurement, and to no other."""
    z, u = problem.measured, _probe(problem, 1)
    if z.is_complex() or problem.output(u).shape != z.shape:
        return False
    if (data := data_term(problem)) is not None:
        return _close(data.operator(u), problem.output(u))
    if u.shape != z.shape:
        return is_squared(problem) and _close(predicted(problem, u), problem.output(u))
    with torch.enable_grad():
        # No regulariser pulls at a flat image, so one whose weights depend on z does not show here.
        u, z = (x.detach().clone().requires_grad_() for x in (z.mean().expand_as(z), z))
        gradient = differentiate(problem.model.energy(u, z).sum(), u, keep_graph=True)
        diagonal, v = differentiate(gradient, z, torch.ones_like(z)), probe_like(z)
        return bool(diagonal.all()) and _close(differentiate(gradient, z, v), diagonal * v)


def known_pixels(problem: BoundProblem) -> Tensor | None:
    """If the operator only keeps some pixels and drops the others: which it keeps."""
    u, data = _probe(problem, 1), data_term(problem)
    forth, image = (predicted(problem, u) if data is None else data.operator(u)).detach(), problem.output(u)
    if forth.shape != image.shape or problem.measured.is_complex():
        return None
    return forth != 0 if _close(forth, image * (forth != 0)) else None


def check_operator_is_fixed(problem: BoundProblem) -> None:
    with torch.enable_grad():
        u, data = _probe(problem, 1), data_term(problem)
        forth = predicted(problem, u) if data is None else data.operator(u)
        used = set(map(id, leaves_of([forth])))
        learned = [
            name
            for name, p in problem.model.named_parameters()
            # A learned weight of the data term is in the graph too, but cancels.
            if id(p) in used and (data is not None or _moves(forth, p))
        ]
    if learned:
        raise InputError(
            f"{', '.join(learned)} is part of the forward operator, and cannot be learned without clean images: any "
            "blurred image is explained as well by a sharp scene and a wide kernel as by a blurred scene and none. "
            "Give the operator as fixed tensors, freeze it with .requires_grad_(False), or fit on (measured, clean)"
        )


def _moves(forth: Tensor, parameter: Tensor) -> bool:
    slope = differentiate(forth, parameter, probe_like(forth.real).to(forth.dtype))
    return bool(
        slope.norm() * (parameter.norm() + _TOLERANCE) > _TOLERANCE * forth.abs().square().mean().sqrt()
    )


def _probe(problem: BoundProblem, seed: int) -> Tensor:
    start = problem.initial().detach()
    size = start.abs().mean()
    return start + size.masked_fill(size == 0, 1) * probe_like(start, seed=seed)


def _close(a: Tensor, b: Tensor) -> bool:
    return bool((norm(a - b) <= _TOLERANCE * norm(b)).all())
