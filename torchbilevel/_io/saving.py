"""Model files. A file names only ``storable`` classes, so loading one runs none of its author's code."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.storage import read_file, write_file

_KIND = "torchbilevel model"
FORMAT_VERSION = 1

T = TypeVar("T", bound=type)


class _Recipe(NamedTuple):
    type: type
    settings: tuple[str, ...]
    optional: Mapping[str, Any]
    parts: tuple[str, ...]
    values: str | None


STORABLE: dict[str, _Recipe] = {}


def storable(
    key: str,
    *,
    settings: tuple[str, ...] = (),
    optional: Mapping[str, Any] | None = None,
    parts: tuple[str, ...] = (),
    values: str | None = None,
) -> Callable[[T], T]:
    """Let files hold a class under ``key``, which stays whatever the class comes to be called.

    The rest names the constructor's arguments. ``settings`` are plain values or storable dataclasses, and ``parts``
    are submodules, lists of them or tensors; both are attributes of the same name. ``optional`` settings are left out
    while they have the default given here, so older files lack nothing. ``values`` is the argument that becomes the
    tensor of that name.
    """

    def register(cls: T) -> T:
        STORABLE[key] = _Recipe(cls, settings, optional or {}, parts, values)
        return cls

    return register


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write any module to a safetensors file, atomically; :func:`load` opens it.

    The file holds the module's tensors and the settings of its built-in parts. It holds no code and no pickle.

    Args:
        model: a model, or a part of one such as a regulariser.
        path: the file. Missing folders are made.

    Example:
        >>> import tempfile, torchbilevel as tb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.save(tb.TVDenoising(weight=0.25), f"{folder}/tv.safetensors")
        ...     tb.load(f"{folder}/tv.safetensors").weight.item()
        0.25
    """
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

    A file that is damaged, or from a newer release, raises :class:`FileFormatError`.

    Args:
        path: the file.
        into: for a model with code of your own, an instance made like the saved one, which is filled and returned.
            It keeps its own device, dtype and ``requires_grad`` flags. If it does not match the file, it is left
            untouched, and :class:`InputError` names the first difference.

    Example:
        >>> import tempfile, torch, torchbilevel as tb
        >>> mine = torch.nn.Linear(2, 1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tb.save(mine, f"{folder}/mine.safetensors")
        ...     again = tb.load(f"{folder}/mine.safetensors", into=torch.nn.Linear(2, 1))
        >>> torch.equal(again.weight, mine.weight)
        True
    """
    if into is not None and not isinstance(into, nn.Module):
        raise InputError(f"into must be an instance of a module, such as Mine(); got {into!r}")
    stored, contents, _ = read_file(path, _KIND, FORMAT_VERSION)
    try:
        name, roles = contents["class"], contents["tensors"]
        modules = {key: {**entry} for key, entry in contents["modules"].items()}
        tensors = {key: torch.view_as_complex(x) if roles[key]["complex"] else x for key, x in stored.items()}
        if into is None and contents["standalone"]:
            return _rebuild(modules, tensors, roles)
    except _UnknownClass as error:
        raise FileFormatError(
            f"{path} holds the unknown class {error}. It is from a newer release, or from a module that has not been "
            "imported, or the file is damaged"
        ) from None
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
    if isinstance(setting, tuple | list):
        return [_plain(x) for x in setting]
    if entry := _entry(setting):
        return entry
    if hasattr(setting, "item"):
        return setting.item()
    return setting if isinstance(setting, str | int | float | None) else type(setting).__name__


def _entry(item: Any) -> dict[str, Any] | None:
    """The settings of something that is storable, or derives from a class that is."""
    for cls in type(item).__mro__:
        for key, recipe in STORABLE.items():
            if recipe.type is cls:
                changed = [
                    name for name, default in recipe.optional.items() if getattr(item, name) != default
                ]
                return {"type": key, **{x: _plain(getattr(item, x)) for x in (*recipe.settings, *changed)}}
    return None


def _describe(model: nn.Module) -> dict[str, Any]:
    return {path: x for path, module in model.named_modules(remove_duplicate=False) if (x := _entry(module))}


def _is_built_in(model: nn.Module) -> bool:
    """Whether the recipes can make this very model: no other class, no replaced method, no added tensor."""
    types = {recipe.type for recipe in STORABLE.values()} | {nn.ModuleList, type(None)}
    for module in model.modules():
        replaced = any(callable(getattr(type(module), name, None)) for name in vars(module))
        parts = module, getattr(module, "data_term", None)
        if not types.issuperset(map(type, parts)) or replaced or module._forward_hooks:
            return False
    modules, state = _describe(model), model.state_dict()
    return "" in modules and not _mismatch(_construct("", modules, state), modules, state)


class _UnknownClass(Exception):
    pass


def _recipe(entry: dict[str, Any]) -> _Recipe:
    if entry["type"] not in STORABLE:
        raise _UnknownClass(entry["type"])
    return STORABLE[entry["type"]]


def _arguments(entry: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _recipe(x).type(**_arguments(x)) if isinstance(x, dict) else x
        for name, x in entry.items()
        if name != "type"
    }


def _construct(path: str, modules: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    """A module of the right structure and shapes.

    It holds stand-in values, because training can leave ones that a constructor refuses, as in a FreeKernel.
    """

    def stand_in(name: str) -> Tensor:
        x = tensors[name]
        return torch.full(x.shape, 1 / max(1, x.numel()), dtype=x.dtype if x.is_complex() else None)

    recipe, prefix = _recipe(modules[path]), f"{path}." if path else ""
    arguments = _arguments(modules[path])
    for name in recipe.parts:
        if prefix + name in modules:
            arguments[name] = _construct(prefix + name, modules, tensors)
        elif prefix + name in tensors:
            arguments[name] = stand_in(prefix + name)
        elif listed := [x for i in range(len(modules)) if (x := f"{prefix}{name}.{i}") in modules]:
            arguments[name] = [_construct(part, modules, tensors) for part in listed]
    if recipe.values:
        arguments[recipe.values] = stand_in(prefix + "values")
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
