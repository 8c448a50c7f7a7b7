"""Whole steps fused by ``torch.compile``.

Dynamo cannot follow ``torch.autograd.grad`` through a user's energy. So a step is first run once under
``make_fx``, which records it, derivatives included, as one flat graph; that graph is what gets compiled.
"""

import gc
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchbilevel._compile import rewrites

_reported: set[str] = set()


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


def _is_image(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point() and x.ndim >= 2 and x.shape[-2:].numel() > 1


def _check_agreement(found: list[Any], expected: list[Any]) -> None:
    """The compiler is not always right, and a wrong step can still converge."""
    # Only images are compared: single numbers can hang on a threshold, or be all cancellation.
    pairs = [(a, b) for a, b in zip(found, expected, strict=True) if _is_image(b)]
    for a, b in pairs:
        # A velocity at rest is mere rounding of its iterate.
        rounding = 1e-5 * max(other.norm() for _, other in pairs if other.shape == b.shape)
        if (a - b).norm() > 1e-2 * b.norm() + rounding:
            raise RuntimeError("the compiled step's results differ from the step's own")


@torch.no_grad()
def trace(function: Callable[..., Any], inputs: list[Any]) -> fx.GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))
    traced = make_fx(function, rewrites.DECOMPOSITIONS if on_cpu else None)(*inputs)
    if rewrites.writes_to_complex(traced.graph):
        traced = make_fx(torch.func.functionalize(traced), rewrites.WITHOUT_WRITES)(*inputs)
    traced.graph.eliminate_dead_code()
    if on_cpu:
        rewrites.store_reused(traced.graph)
    traced.recompile()
    return traced


@contextmanager
def _compiling() -> Iterator[None]:
    from torch._dynamo import config

    # It would report a missing CUDA runtime while compiling for the CPU.
    logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)
    # The compiler makes objects by the million, and the garbage collector would go through them again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        # Otherwise an infinity in the graph has it traced twice.
        with warnings.catch_warnings(), config.patch(specialize_float=True):
            # The compiler's remarks on its own internals are nothing that a user can act on.
            warnings.simplefilter("ignore")
            yield
    finally:
        if collecting:
            gc.enable()


class Fused:
    """``step``, compiled once for each layout of its arguments.

    ``step`` is a pure function of tensors and ``None``, nested in tuples or in dicts of fixed order. Tensors that
    it closes over, such as a module's parameters, are followed through changes in place; Python numbers are fixed
    when it is traced. If it cannot be traced or compiled, or its first results come out differently, it runs as it
    is, after one warning.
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
                with _compiling():
                    graph, expected = self._build(leaves, arguments)
                    found = graph(*leaves)
                _check_agreement(found, _leaves(expected))
            except Exception as error:
                self.failed = True
                # A fault in the step itself surfaces here, in its own words.
                result = self.step(*arguments)
                _report(error)
                return result
        self._graphs[key] = graph, _shaped_like(expected, repeat(None))
        return _shaped_like(expected, iter(found))

    def _build(self, leaves: list[Any], arguments: Any) -> tuple[Callable[..., Any], Any]:
        """The compiled step, and what the step itself returns."""

        def flat_step(*inputs: Any) -> list[Any]:
            return _leaves(self.step(*_shaped_like(arguments, iter(inputs))))

        # A value read in Python would be frozen into the graph, and the tracer does not always say so.
        with _NoPythonReads(), _NoScalarReads():
            expected = self.step(*arguments)
        return torch.compile(trace(flat_step, leaves).forward, fullgraph=True, dynamic=False), expected
