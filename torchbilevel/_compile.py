"""Whole steps fused by ``torch.compile``.

Dynamo cannot follow ``torch.autograd.grad`` through a user's energy. So a step is first run once under
``make_fx``, which records it, derivatives included, as one flat graph; that graph is what gets compiled.
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Both are rough, and only their ratio to the work ahead matters (two cores, empty compile cache).
FIRST_COMPILE_SECONDS = 20.0
NEXT_COMPILE_SECONDS = 6.0
#: A step through autograd, in primal-dual steps of TV.
SMOOTH_STEP_COST = 3
_SAVED_SECONDS_PER_STEP = 1.5e-4
_SAVED_SECONDS_PER_PIXEL = 1e-8

_reported: set[str] = set()


def first_compiled_step(
    pixels: int, device: torch.device, cost: float, expected_steps: int = 0, first: bool = True
) -> int:
    """The step from which compiling pays, for steps ``cost`` times as dear as one primal-dual step of TV.

    It is 0 if the work expected repays the compile time. Otherwise it is the step by which running eagerly has
    cost as much as compiling would, which at worst doubles the time. No clock is read, so runs repeat exactly.
    """
    per_pixel = _SAVED_SECONDS_PER_PIXEL if device.type == "cpu" else _SAVED_SECONDS_PER_PIXEL / 50
    saved = cost * (_SAVED_SECONDS_PER_STEP + per_pixel * pixels)
    break_even = int((FIRST_COMPILE_SECONDS if first else NEXT_COMPILE_SECONDS) / saved)
    return 0 if expected_steps > break_even else break_even


def _report(error: Exception) -> None:
    lines = str(error).strip().splitlines()
    reason = f"{type(error).__name__}: {lines[0][:200] if lines else ''}"
    if reason not in _reported:
        _reported.add(reason)
        message = f"The step could not be compiled and runs eagerly: the same answer, more slowly ({reason})"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


_READS_A_VALUE = "it reads a tensor's value in Python"


class _NoPythonReads(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            raise RuntimeError(_READS_A_VALUE)
        return function(*args, **(kwargs or {}))


class _NoScalarReads(TorchDispatchMode):
    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.data_dependent_output in function.tags:
            raise RuntimeError(_READS_A_VALUE)
        return function(*args, **(kwargs or {}))


def _leaves(tree: Any) -> list[Any]:
    tree = list(tree.values()) if isinstance(tree, dict) else tree
    return [leaf for child in tree for leaf in _leaves(child)] if isinstance(tree, tuple | list) else [tree]


def _shaped_like(tree: Any, leaves: Iterator[Any]) -> Any:
    """These two do what PyTorch's pytrees do with less overhead, which counts beside a small fused step."""
    if isinstance(tree, dict):
        return {name: _shaped_like(child, leaves) for name, child in tree.items()}
    if not isinstance(tree, tuple | list):
        return next(leaves)
    children = [_shaped_like(child, leaves) for child in tree]
    return type(tree)(*children) if hasattr(tree, "_fields") else type(tree)(children)


def _separate(leaves: list[Any]) -> list[Any]:
    """Contiguous, and no tensor twice: a change in either would make the step compile again."""
    seen: set[int] = set()
    for i, leaf in enumerate(leaves):
        if isinstance(leaf, Tensor):
            leaves[i] = (leaf.clone() if id(leaf) in seen else leaf).contiguous()
            seen.add(id(leaf))
    return leaves


class Fused:
    """``step``, compiled once for each layout of its arguments.

    ``step`` is a pure function of tensors and ``None``, nested in tuples or in dicts of fixed order. Tensors that
    it closes over, such as a module's parameters, are followed through changes in place; Python numbers are fixed
    when it is traced. If it cannot be traced or compiled, it runs as it is, after one warning.
    """

    def __init__(self, step: Callable[..., Any]) -> None:
        self.step = step
        self.failed = False
        self._graphs: dict[Any, tuple[Callable[..., Any], Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if self.failed:
            return self.step(*arguments)
        leaves = _separate(_leaves(arguments))
        key = tuple((x.shape, x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves)
        with torch.no_grad():
            if key in self._graphs:
                graph, layout = self._graphs[key]
                return _shaped_like(layout, iter(graph(*leaves)))
            try:
                with warnings.catch_warnings():
                    # The compiler's remarks on its own internals are nothing that a user can act on.
                    warnings.simplefilter("ignore")
                    graph, layout = self._build(leaves, arguments)
                    result = _shaped_like(layout, iter(graph(*leaves)))
            except Exception as error:
                self.failed = True
                # A fault in the step itself surfaces here, in its own words.
                result = self.step(*arguments)
                _report(error)
                return result
        self._graphs[key] = graph, layout
        return result

    def _build(self, leaves: list[Any], arguments: Any) -> tuple[Callable[..., Any], Any]:
        from torch.fx.experimental.proxy_tensor import make_fx

        # It would report a missing CUDA runtime while compiling for the CPU.
        logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)

        def flat_step(*inputs: Any) -> list[Any]:
            return _leaves(self.step(*_shaped_like(arguments, iter(inputs))))

        # A value read in Python would be frozen into the graph, and the tracer does not always say so.
        with _NoPythonReads(), _NoScalarReads():
            layout = _shaped_like(self.step(*arguments), repeat(None))
        graph = make_fx(flat_step)(*leaves)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        return torch.compile(graph, fullgraph=True, dynamic=False), layout
