"""Whole steps, compiled: as a stencil if they are one, and otherwise by ``torch.compile``."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel._accelerate import inductor
from torchbilevel._accelerate.stencil import kernel
from torchbilevel._accelerate.stencil.graph import Unsupported
from torchbilevel._accelerate.watching import Transcript

# From so many entries on, a step is checked on a corner of its batches of images or of volumes.
_LARGE, _CORNER_SIDES = 2**20, {4: 250, 5: 40}
_BRANCHES = (tuple, list, dict)

_reported: set[str] = set()


def _report(error: Exception) -> None:
    lines = str(error).strip().splitlines()
    reason = f"{type(error).__name__}: {lines[0][:200] if lines else ''}"
    if reason not in _reported:
        _reported.add(reason)
        message = f"The step could not be compiled and runs eagerly: the same answer, more slowly ({reason})"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _leaves(tree: Any) -> list[Any]:
    if not isinstance(tree, _BRANCHES):
        return [tree]
    leaves = []
    for child in tree.values() if isinstance(tree, dict) else tree:
        leaves += _leaves(child) if isinstance(child, _BRANCHES) else [child]
    return leaves


def _shaped_like(tree: Any, leaves: Iterator[Any]) -> Any:
    """These two do what PyTorch's pytrees do with less overhead, which counts beside a small fused step."""
    if isinstance(tree, dict):
        return {name: _shaped_like(child, leaves) for name, child in tree.items()}
    if not isinstance(tree, _BRANCHES):
        return next(leaves)
    children = [next(leaves) if child is None else _shaped_like(child, leaves) for child in tree]
    return type(tree)(*children) if hasattr(tree, "_fields") else type(tree)(children)


def _separate(leaves: list[Any]) -> list[Any]:
    """Contiguous, and no tensor twice: a change in either would make the step compile again."""
    seen: set[int] = set()
    for i, leaf in enumerate(leaves):
        if isinstance(leaf, Tensor):
            leaves[i] = (leaf.clone() if id(leaf) in seen else leaf).contiguous()
            seen.add(id(leaf))
    return leaves


def _key(leaves: list[Any]) -> Any:
    return tuple((x.shape, x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves)


def _is_image(x: Tensor) -> bool:
    return x.ndim >= 2 and x.shape[-2:].numel() > 1


def _corner(leaves: list[Any]) -> list[Any]:
    return [
        x[:, :, *(slice(_CORNER_SIDES[x.ndim]),) * (x.ndim - 2)].clone(memory_format=torch.contiguous_format)
        if isinstance(x, Tensor) and x.ndim in _CORNER_SIDES
        else x
        for x in leaves
    ]


def _gaps(found: list[Any], expected: list[Any]) -> list[Tensor]:
    """For each image and each sum, how far it is from the one expected, less what is allowed."""
    pairs = [
        (a, b)
        for a, b in zip(found, expected, strict=True)
        if isinstance(b, Tensor) and b.is_floating_point()
    ]
    images = [(a, b) for a, b in pairs if _is_image(b)]
    # Step lengths, one for each image, are left out: they can hang on a threshold, and do not move the answer.
    gaps = [(a - b).abs() - 1e-2 * b.abs() for a, b in pairs if b.ndim < 2]
    for a, b in images:
        # A velocity at rest is mere rounding of its iterate.
        rounding = 1e-5 * max(other.norm() for _, other in images if other.shape == b.shape)
        gaps.append((a - b).norm() - 1e-2 * b.norm() - rounding)
    return gaps


def _shaken(x: Any) -> Any:
    """``x``, changed by a hundred times its rounding if it is an image."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and _is_image(x)):
        return x
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype, device="cpu")
    return x * (1 + 100 * torch.finfo(x.dtype).eps * noise.to(x.device))


class _Build(NamedTuple):
    compiled: Callable[..., list[Any]]
    eager: Callable[..., list[Any]]
    layout: Any
    calls: list[Any]
    #: The same code for a corner of the images, which is checked in this one's place.
    corner: "_Build | None" = None

    def agrees(self, leaves: list[Any], expected: list[Any]) -> bool:
        """The compiler is not always right, and a wrong step can still converge."""
        copies = [x.clone() if isinstance(x, Tensor) else x for x in leaves]
        found = self.compiled(*copies, overwritable=len(copies))
        if not any((gap > 0).any() for gap in _gaps(found, expected)):
            return True
        # A sum can be all cancellation. Then rounding moves the eager one as much.
        shaken = self.eager(*map(_shaken, leaves))
        nearest = [
            a.clamp(b - 10 * (c - b).abs(), b + 10 * (c - b).abs())
            if isinstance(b, Tensor) and b.ndim < 2
            else b
            for a, b, c in zip(found, expected, shaken, strict=True)
        ]
        return not any((gap > 0).any() for gap in _gaps(found, nearest))


class Fused:
    """``step``, compiled once for each layout of its arguments.

    ``step`` is a pure function of tensors and ``None``, nested in tuples or in dicts of fixed order. Tensors that
    it closes over, such as a module's parameters, are followed through changes in place; Python numbers are fixed
    when it is traced. If it cannot be traced or compiled, or its first results come out differently, it runs as it
    is, after one warning. With ``stencil_only`` it runs as it is rather than wait for ``torch.compile``. With
    ``overwrite``, nothing else refers to the first argument's memory, and the result may take that over.
    """

    def __init__(self, step: Callable[..., Any]) -> None:
        self.step = step
        self.failed = False
        self._built: dict[Any, _Build] = {}
        self._no_stencil: set[Any] = set()

    def __call__(
        self,
        *arguments: Any,
        stencil_only: bool = False,
        overwrite: bool = False,
        eager: Callable[..., Any] | None = None,
    ) -> Any:
        eager = eager or self.step
        if self.failed:
            return eager(*arguments)
        leaves = _leaves(arguments[0])
        overwritable = overwrite * len(leaves)
        leaves += _leaves(arguments[1:])
        key = _key(leaves)
        with torch.no_grad():
            if key not in self._built and not (stencil_only and key in self._no_stencil):
                try:
                    self._build(key, _separate(leaves), _shaped_like(arguments, repeat(None)), stencil_only)
                except Exception as error:
                    self.failed = True
                    # A fault in the step itself surfaces here, in its own words.
                    result = eager(*arguments)
                    _report(error)
                    return result
            if key not in self._built:
                return eager(*arguments)
            build = self._built[key]
            return _shaped_like(
                build.layout, iter(build.compiled(*_separate(leaves), overwritable=overwritable))
            )

    @torch.no_grad()
    def differs(self, *arguments: Any) -> bool:
        """Whether the step, as it is now, is no longer the compiled one."""
        leaves = _separate(_leaves(arguments))
        build = None if self.failed else self._built.get(_key(leaves))
        if build is None:
            return False
        if build.corner:
            build, leaves = build.corner, _corner(leaves)
        with Transcript() as transcript:
            expected = build.eager(*leaves)
        return transcript.calls != build.calls or not build.agrees(leaves, expected)

    def _build(self, key: Any, leaves: list[Any], layout: Any, stencil_only: bool) -> None:
        if key not in self._no_stencil:
            try:
                self._built[key] = self._on_corner(leaves, layout) or self._checked(
                    kernel.build, leaves, layout
                )
            except (Unsupported, RecursionError):
                self._no_stencil.add(key)
        if key in self._no_stencil and not stencil_only:
            self._built[key] = self._checked(inductor.build, leaves, layout)

    def _on_corner(self, leaves: list[Any], layout: Any) -> _Build | None:
        """A stencil for large images, whose code is checked on a corner of them: an eager step of the whole would
        take as long as twenty compiled ones, and ten times their memory."""
        if all(x.numel() < _LARGE for x in leaves if isinstance(x, Tensor)):
            return None
        # The step may hold a tensor as large as the image, such as a mask.
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            small = self._checked(kernel.build, _corner(leaves), layout)
            whole = kernel.build(small.eager, leaves, dry=True)[0]
            if isinstance(small.compiled, kernel.Kernel) and whole.text == small.compiled.text:
                return small._replace(compiled=whole, corner=small)
        return None

    def _checked(self, compiler: Callable[..., Any], leaves: list[Any], layout: Any) -> _Build:
        step = self.step
        first: list[Any] = []

        def eager(*inputs: Any) -> list[Any]:
            return _leaves(step(*_shaped_like(layout, iter(inputs))))

        def watched(*inputs: Any) -> list[Any]:
            if first:
                return eager(*inputs)
            with Transcript() as transcript:
                result = step(*_shaped_like(layout, iter(inputs)))
            first[:] = _shaped_like(result, repeat(None)), transcript.calls
            return _leaves(result)

        compiled, expected = compiler(watched, leaves)
        build = _Build(compiled, eager, *first)
        if not build.agrees(leaves, expected):
            raise RuntimeError("the compiled step's results differ from the step's own")
        return build
