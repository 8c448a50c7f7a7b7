"""Weights as users give them: a number, a map, a tensor with a graph, or a network."""

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import InputError

Weight = float | Tensor | nn.Module


def check_weight(weight: Tensor) -> None:
    if not weight.is_meta and not (weight.isfinite() & (weight >= 0)).all():
        raise InputError(f"a weight must be finite and not negative; got {float(weight.detach().min()):g}")


def register_weight(module: nn.Module, weight: Weight, name: str = "weight") -> None:
    """Set ``module.weight``. Numbers and plain tensors are starting values, and become parameters."""
    if not isinstance(weight, nn.Module):
        weight = torch.as_tensor(weight)
        check_weight(weight)
        if weight.requires_grad and not isinstance(weight, nn.Parameter):
            module.register_buffer(name, weight)
            return
        if not isinstance(weight, nn.Parameter):
            weight = nn.Parameter(weight.clone() if weight.is_floating_point() else weight.float())
    setattr(module, name, weight)


def weight_for(module: nn.Module, z: Tensor, name: str = "weight") -> Tensor:
    """``module.weight``; a network is called on the measurement."""
    weight = getattr(module, name)
    return weight(z) if isinstance(weight, nn.Module) else weight
