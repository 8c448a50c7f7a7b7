"""Running a step under watch. A value that it read in Python would be frozen into the compiled code."""

from collections.abc import Hashable
from functools import partial
from numbers import Number
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_READS_A_VALUE = "it reads a tensor's value in Python"


class NoPythonReads(TorchFunctionMode):
    """Refuses the reads that a :class:`Watcher` does not see."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            raise RuntimeError(_READS_A_VALUE)
        return function(*args, **(kwargs or {}))


class Transcript(TorchFunctionMode):
    """The calls that a step makes, with the Python numbers that it passes: all that compiling freezes."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, ...]] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        numbers = (repr(x) for x in tree_leaves((args, kwargs)) if isinstance(x, Number))
        self.calls.append((getattr(function, "__name__", None), *numbers))
        return function(*args, **(kwargs or {}))


def python_values(item: Any, depth: int = 6) -> Hashable:
    """The numbers, strings and identities of tensors that ``item`` holds; equal for as long as none is replaced."""
    if isinstance(item, Number | str | None):
        return repr(item)
    if isinstance(item, nn.Module):
        plain = ([x for name, x in vars(module).items() if name[0] != "_"] for module in item.modules())
        return python_values([*plain, *item.parameters(), *item.buffers()], depth)
    children = (
        item.args if isinstance(item, partial) else list(item.values()) if isinstance(item, dict) else item
    )
    if isinstance(item, Tensor | type | ModuleType) or depth == 0:
        return id(item)
    if not isinstance(children, list | tuple):
        children = [*getattr(item, "__dict__", {}).values(), getattr(item, "__self__", None)]
    # A long list is a record of something, such as of losses, and no setting.
    return tuple(python_values(child, depth - 1) for child in children) if len(children) < 1000 else id(item)


class Watcher(TorchDispatchMode):
    """Sees each operation, those of autograd included."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # To be skipped, it would be imported, which takes seconds.
        return False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.data_dependent_output in function.tags:
            raise RuntimeError(_READS_A_VALUE)
        return self.run(function, args, kwargs or {})

    def run(self, function: Any, args: Any, kwargs: Any) -> Any:
        return function(*args, **kwargs)
