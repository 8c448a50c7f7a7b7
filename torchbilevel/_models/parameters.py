"""Which of a model's tensors are learned, and under what penalty."""

from collections.abc import Mapping

import torch
from torch import nn

from torchbilevel._core.derivatives import leaves_of
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.base import Functional
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._steps.outer.parameters import Entry, Parameters
from torchbilevel._steps.problem import Problem

Penalties = Mapping[str, Functional | None]


def _default_penalties(model: nn.Module) -> dict[str, Functional]:
    """What the model and its submodules ask for, by full parameter name."""
    found = {}
    for prefix, module in model.named_modules():
        penalties = getattr(module, "penalties", None)
        for name, penalty in (penalties() if callable(penalties) else {}).items():
            found[f"{prefix}.{name}" if prefix else name] = penalty
    return found


def trainable(model: nn.Module, penalties: Penalties) -> Parameters:
    named, defaults = dict(model.named_parameters()), _default_penalties(model)
    for name, penalty in penalties.items():
        if name not in named:
            raise InputError(f"penalties names {name!r}, but the model's parameters are {', '.join(named)}")
        if penalty is not None and not isinstance(penalty, Functional):
            raise InputError(f"the penalty on {name!r} must be a Penalty; got {type(penalty).__name__}")
    entries = []
    for name, tensor in named.items():
        default = defaults.get(name)
        if tensor.requires_grad:
            if tensor.is_complex():
                raise InputError(
                    f"the parameter {name!r} is complex; store it as its real and imaginary parts"
                )
            overridden = name in penalties and isinstance(default, NonNegative)
            entries.append(Entry(name, tensor, penalties.get(name, default), overridden))
    return Parameters(entries)


def learned(model: nn.Module, problem: Problem, penalties: Penalties) -> Parameters:
    """The trainable parameters that the energy of ``problem`` depends on."""
    with torch.enable_grad():
        used = set(map(id, leaves_of([problem.energy(problem.initial().detach())])))
    if entries := [entry for entry in trainable(model, penalties).entries if id(entry.tensor) in used]:
        return Parameters(entries)
    raise InputError(
        "the model has nothing to learn: its energy depends on no nn.Parameter with requires_grad=True"
    )
