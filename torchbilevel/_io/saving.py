"""Model files. A file names classes only from the table below, so loading one runs none of its author's code."""

import copy
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.storage import read_file, write_file
from torchbilevel._models.filters import FilterBank
from torchbilevel._models.regularizers import TV, SecondOrderTV, Sum, Tikhonov
from torchbilevel._models.variational import Deconvolution, SmoothL1, TVDenoising, VariationalModel
from torchbilevel._operators.blur import Blur, FixedKernel
from torchbilevel._operators.kernels import FreeKernel, RingKernel
from torchbilevel._operators.sampling import Downsample, FourierSampling, Mask

_KIND = "torchbilevel model"
FORMAT_VERSION = 1


class _Recipe(NamedTuple):
    """A class and its constructor's arguments.

    ``settings`` are plain values, and ``parts`` are submodules or tensors; both are attributes of the same
    name. ``values`` is the argument that becomes the tensor of that name.
    """

    type: type[nn.Module]
    settings: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    values: str | None = None


_TV = ("smoothing", "boundary", "isotropic")
# The keys are in users' files: they stay, whatever the classes come to be called.
_BUILT_IN = {
    "Blur": _Recipe(Blur, ("boundary",), ("kernel",)),
    "Deconvolution": _Recipe(Deconvolution, (*_TV, "blur_boundary"), ("kernel", "weight")),
    "Downsample": _Recipe(Downsample, ("factor",)),
    "FilterBank": _Recipe(FilterBank, ("filters", "size", "channels", "convex")),
    "FixedKernel": _Recipe(FixedKernel, values="values"),
    "FourierSampling": _Recipe(FourierSampling, ("complex_image",), ("weight",)),
    "FreeKernel": _Recipe(FreeKernel, values="size"),
    "Mask": _Recipe(Mask, (), ("mask",)),
    "RingKernel": _Recipe(RingKernel, ("sum_penalty",)),
    "SecondOrderTV": _Recipe(SecondOrderTV, _TV, ("weight",)),
    "Sum": _Recipe(Sum),
    "TV": _Recipe(TV, _TV, ("weight",)),
    "TVDenoising": _Recipe(TVDenoising, _TV, ("weight",)),
    "Tikhonov": _Recipe(Tikhonov, ("order", "boundary"), ("weight",)),
    "VariationalModel": _Recipe(VariationalModel, ("data_term",), ("regularizer", "operator")),
}


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write any module to a safetensors file, atomically; :func:`load` opens it."""
    if not isinstance(model, nn.Module):
        raise InputError(f"save takes a module and then a path; got {type(model).__name__} first")
    tensors: dict[str, Tensor] = {}
    roles: dict[str, dict[str, Any]] = {}
    first_names: dict[int, str] = {}
    for name, x in model.state_dict(keep_vars=True).items():
        if not isinstance(x, Tensor):
            raise InputError(f"a model file holds only tensors, and {name!r} is a {type(x).__name__}")
        role = "buffer" if not isinstance(x, nn.Parameter) else "trainable" if x.requires_grad else "frozen"
        roles[name] = {
            "role": role,
            "complex": x.is_complex(),
            "same_as": first_names.setdefault(id(x), name),
        }
        # Safetensors has no complex128.
        tensors[name] = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    contents = {
        "class": type(model).__name__,
        "standalone": _is_built_in(model),
        "modules": _describe(model),
        "tensors": roles,
    }
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_file(path, _KIND, FORMAT_VERSION, tensors, contents)


def load(path: str | os.PathLike[str], *, into: nn.Module | None = None) -> Any:
    """Open a file written by :func:`save`. A model of built-in parts comes back as it was, on the CPU.

    Any other model needs ``into``: an instance made like the saved one, which is filled and returned. It keeps
    its own device, dtype and ``requires_grad`` flags. If it does not match the file, it is left untouched.
    """
    if into is not None and not isinstance(into, nn.Module):
        raise InputError(f"into must be an instance of a module, such as Mine(); got {into!r}")
    stored, contents = read_file(path, _KIND, FORMAT_VERSION)
    try:
        name, roles = contents["class"], contents["tensors"]
        modules = {key: {**entry} for key, entry in contents["modules"].items()}
        tensors = {key: torch.view_as_complex(x) if roles[key]["complex"] else x for key, x in stored.items()}
        if into is None and contents["standalone"]:
            return _rebuild(modules, tensors, roles)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged, or from a newer release ({error!r})") from error
    if into is None:
        raise InputError(
            f"{path} holds a {name} with code of your own, which a file cannot carry; "
            "make one in Python and call tb.load(path, into=instance)"
        )
    if mismatch := _mismatch(into, modules, tensors):
        raise InputError(f"{path} holds a {name} that does not match this {type(into).__name__}: {mismatch}")
    before = copy.deepcopy(into.state_dict())
    try:
        into.load_state_dict(tensors)
    except BaseException:
        # The instance's own loading hooks can still refuse, halfway through.
        for key, x in into.state_dict().items():
            x.copy_(before[key])
        raise
    return into


def _plain(setting: Any) -> Any:
    if isinstance(setting, SmoothL1):
        return {"type": "SmoothL1", "smoothing": float(setting.smoothing)}
    return setting.item() if hasattr(setting, "item") else setting


def _describe(model: nn.Module) -> dict[str, Any]:
    """The settings of each submodule that is built in, or derives from one that is."""
    return {
        path: {"type": name, **{key: _plain(getattr(module, key)) for key in recipe.settings}}
        for path, module in model.named_modules(remove_duplicate=False)
        for name, recipe in _BUILT_IN.items()
        if isinstance(module, recipe.type)
    }


def _is_built_in(model: nn.Module) -> bool:
    """Whether the table can make this very model: no other class, no replaced method, no added tensor."""
    types = {recipe.type for recipe in _BUILT_IN.values()} | {nn.ModuleList}
    for module in model.modules():
        replaced = any(callable(getattr(type(module), name, None)) for name in vars(module))
        own_data_term = type(getattr(module, "data_term", None)) not in (SmoothL1, type(None))
        if type(module) not in types or replaced or own_data_term or module._forward_hooks:
            return False
    modules, state = _describe(model), model.state_dict()
    return "" in modules and not _mismatch(_construct("", modules, state), modules, state)


def _construct(path: str, modules: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    """A module of the right structure and shapes.

    It holds ones, because training can leave values that a constructor refuses, as in a FreeKernel.
    """
    arguments, prefix = dict(modules[path]), f"{path}." if path else ""
    recipe = _BUILT_IN[arguments.pop("type")]
    if (data_term := arguments.get("data_term")) is not None:
        arguments["data_term"] = {"SmoothL1": SmoothL1}[data_term["type"]](data_term["smoothing"])
    for name in recipe.parts:
        if prefix + name in modules:
            arguments[name] = _construct(prefix + name, modules, tensors)
        elif prefix + name in tensors:
            arguments[name] = torch.ones(tensors[prefix + name].shape)
    if recipe.values:
        arguments[recipe.values] = torch.ones(tensors[prefix + "values"].shape)
    if recipe.type is Sum:
        paths = (f"{prefix}parts.{i}" for i in range(len(modules)))
        arguments["parts"] = [_construct(part, modules, tensors) for part in paths if part in modules]
    # Saving or loading must not change the random numbers that a run draws next.
    with torch.random.fork_rng(devices=[]):
        return recipe.type(**arguments)


def _rebuild(modules: dict[str, Any], tensors: dict[str, Tensor], roles: dict[str, Any]) -> nn.Module:
    model = _construct("", modules, tensors)
    if mismatch := _mismatch(model, modules, tensors):
        raise ValueError(mismatch)
    made = {
        name: x if roles[name]["role"] == "buffer" else nn.Parameter(x, roles[name]["role"] == "trainable")
        for name, x in tensors.items()
    }
    for name in model.state_dict():
        path, _, attribute = name.rpartition(".")
        module, x = model.get_submodule(path), made[roles[name]["same_as"]]
        # Constants that a module derives for itself are not stored, and follow the tensors that are.
        for constant in module._non_persistent_buffers_set:
            if x.is_floating_point() and getattr(module, constant).is_floating_point():
                setattr(module, constant, getattr(module, constant).to(x.dtype))
        delattr(module, attribute)
        if isinstance(x, nn.Parameter):
            module.register_parameter(attribute, x)
        else:
            module.register_buffer(attribute, x)
    return model


def _mismatch(model: nn.Module, modules: dict[str, Any], tensors: dict[str, Tensor]) -> str | None:
    """The first difference between a model and a file's contents, other than in values."""

    def outline(settings: dict[str, Any], state: dict[str, Any]) -> dict[str, str]:
        facts = {
            f"{path}.{key}".lstrip("."): repr(value)
            for path, entry in settings.items()
            for key, value in entry.items()
        }
        for name, x in state.items():
            kind = "complex" if isinstance(x, Tensor) and x.is_complex() else "of shape"
            facts[name] = f"{kind} {tuple(x.shape)}" if isinstance(x, Tensor) else "no tensor"
        return facts

    theirs, ours = outline(modules, tensors), outline(_describe(model), model.state_dict())
    for name in {**theirs, **ours}:
        if theirs.get(name) != ours.get(name):
            return f"{name} is {theirs.get(name, 'absent')} in the file and {ours.get(name, 'absent')} here"
    return None
