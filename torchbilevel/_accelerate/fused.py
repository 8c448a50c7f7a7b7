"""Whole steps, compiled: as a stencil if they are one, and otherwise by ``torch.compile``."""

import warnings
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchbilevel._accelerate import inductor
from torchbilevel._accelerate.stencil import kernel
from torchbilevel._accelerate.stencil.graph import Unsupported

_reported: set[str] = set()


def _report(error: Exception) -> None:
    lines = str(error).strip().splitlines()
    reason = f"{type(error).__name__}: {lines[0][:200] if lines else ''}"
    if reason not in _reported:
        _reported.add(reason)
        message = f"The step could not be compiled and runs eagerly: the same answer, more slowly ({reason})"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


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


class Fused:
    """``step``, compiled once for each layout of its arguments.

    ``step`` is a pure function of tensors and ``None``, nested in tuples or in dicts of fixed order. Tensors that
    it closes over, such as a module's parameters, are followed through changes in place; Python numbers are fixed
    when it is traced. If it cannot be traced or compiled, or its first results come out differently, it runs as it
    is, after one warning. A call that is not ``patient`` runs it as it is rather than wait for ``torch.compile``.
    If the first argument is ``spent``, nothing else refers to its memory, and the result may take that over.
    """

    def __init__(self, step: Callable[..., Any]) -> None:
        self.step = step
        self.failed = False
        self._built: dict[Any, tuple[Callable[..., Any], Any]] = {}
        self._no_stencil: set[Any] = set()

    def __call__(self, *arguments: Any, patient: bool = True, spent: bool = False) -> Any:
        if self.failed:
            return self.step(*arguments)
        leaves = _leaves(arguments[0])
        overwritable = spent * len(leaves)
        leaves += _leaves(arguments[1:])
        key = tuple((x.shape, x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves)
        with torch.no_grad():
            if key not in self._built and (patient or key not in self._no_stencil):
                try:
                    self._build(key, _separate(leaves), _shaped_like(arguments, repeat(None)), patient)
                except Exception as error:
                    self.failed = True
                    # A fault in the step itself surfaces here, in its own words.
                    result = self.step(*arguments)
                    _report(error)
                    return result
            if key not in self._built:
                return self.step(*arguments)
            compiled, layout = self._built[key]
            return _shaped_like(layout, iter(compiled(*_separate(leaves), spent=overwritable)))

    def _build(self, key: Any, leaves: list[Any], layout: Any, patient: bool) -> None:
        step = self.step
        returned: list[Any] = []

        def flat_step(*inputs: Any) -> list[Any]:
            result = step(*_shaped_like(layout, iter(inputs)))
            returned[:] = [_shaped_like(result, repeat(None))]
            return _leaves(result)

        if key not in self._no_stencil:
            try:
                compiled, expected = kernel.build(flat_step, leaves)
            except (Unsupported, RecursionError):
                self._no_stencil.add(key)
        if key in self._no_stencil:
            if not patient:
                return
            compiled, expected = inductor.build(flat_step, leaves)
        copies = [x.clone() if isinstance(x, Tensor) else x for x in leaves]
        _check_agreement(compiled(*copies, spent=len(copies)), expected)
        self._built[key] = compiled, returned[0]
