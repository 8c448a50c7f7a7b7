"""``given``: tensors of a model that each sample replaces with its own."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_tensor, check_finite, with_axes
from torchbilevel._operators.blur import FixedKernel

M = TypeVar("M", bound=nn.Module)


def _tensor_in(module: nn.Module, name: str) -> Tensor | None:
    """A kernel is held by a module that returns it."""
    held = getattr(module, name, None)
    held = held() if name == "kernel" and isinstance(held, nn.Module) else held
    return held if isinstance(held, Tensor) else None


def _locate(model: nn.Module, key: str) -> tuple[list[str], Tensor]:
    """The path to the tensor that ``key`` names, and that tensor. A key is the end of a path."""
    name, found = str(key).rpartition(".")[2], {}
    for prefix, module in model.named_modules():
        if f".{prefix}.{name}".endswith(f".{key}") and (own := _tensor_in(module, name)) is not None:
            found[f"{prefix}.{name}".lstrip(".")] = own
    path = key if key in found else next(iter(found)) if len(found) == 1 else None
    if path is None:
        known = ", ".join(found or [x.replace("kernel.values", "kernel") for x in model.state_dict()])
        problem = "several tensors of the model; choose" if found else "no tensor of the model; it has"
        raise InputError(f"given[{key!r}] names {problem}: {known}")
    return path.split("."), found[path]


def batched(model: nn.Module, given: Any, z: Tensor, *, shared: bool) -> dict[str, Tensor]:
    """A user's ``given``, with one entry for each image of ``z``, and as many axes.

    Unless all are ``shared``, a tensor is for each image if its first axis has their number, and it has more axes than
    the tensor that it replaces, or as many as ``z``.
    """
    if not isinstance(given, Mapping):
        raise InputError(f"given must be a dict of tensors; got {type(given).__name__}")
    result = {}
    for key in sorted(given):
        own, x = _locate(model, key)[1], given[key]
        x = as_tensor(torch.tensor(x) if isinstance(x, int | float) else x, f"given[{key!r}]")
        check_finite(x, f"given[{key!r}]")
        if shared or x.shape[:1] != z.shape[:1] or x.ndim < min(own.ndim + 1, z.ndim):
            x = x.expand(len(z), *x.shape)
        if with_axes(x[0], z.ndim - 1).ndim >= z.ndim:
            raise InputError(
                f"given[{key!r}] of shape {tuple(given[key].shape)} does not fit {len(z)} image(s)"
            )
        x = x.reshape(len(z), *with_axes(x[0], z.ndim - 1).shape)
        result[key] = x.to(z.real.dtype) if x.is_floating_point() else x
    return result


def _replaced(module: M, path: list[str], x: Tensor) -> M:
    """A copy of ``module`` that shares all but one tensor with it. Plain attributes hide registered ones."""
    name, view = path[0], object.__new__(type(module))
    vars(view).update(vars(module), _modules=dict(vars(module)["_modules"]))
    if len(path) > 1:
        view.register_module(name, _replaced(module.get_submodule(name), path[1:], x))
    else:
        vars(view)[name] = FixedKernel(x) if isinstance(getattr(module, name), nn.Module) else x
    return view


def with_given(model: M, given: Mapping[str, Tensor]) -> M:
    """``model`` with the :func:`batched` tensors in place. The model itself is never changed."""
    for key, x in given.items():
        path, own = _locate(model, key)
        # Integers mark what is known, as the 255 of a mask from a file does.
        if own.is_floating_point() and (
            x.dtype == torch.bool or (path[-1] == "mask" and not x.is_floating_point())
        ):
            x = (x != 0).to(own.dtype)
        # Solvers run without gradients, but this view must lead back to the caller's tensor.
        with torch.enable_grad():
            model = _replaced(model, path, with_axes(x, own.ndim) if len(x) == 1 else x)
    return model
