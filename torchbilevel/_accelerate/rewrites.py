"""Changes to a traced step that keep its values, and let the compiler make few and short CPU loops of it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import _disable_current_modes

aten = torch.ops.aten

# Narrower tensors are parameters or kernels rather than images, and are left alone.
_LEAST_SIDE = 8
# A shifted read repeats the operations that led up to it. Beyond this many, storing their result is cheaper.
_MOST_REPEATED_WORK = 3
_SHIFTS = (aten.slice.Tensor, aten.constant_pad_nd.default, aten._unsafe_masked_index.default)


def _is_rewritten(x: Any) -> bool:
    # In float64 a loaded mask takes two registers, and the loops ran out of them: PDPAP's step took twice as long.
    return (
        isinstance(x, Tensor)
        and x.dtype == torch.float32
        and x.ndim >= 2
        and min(x.shape[-2:]) >= _LEAST_SIDE
    )


@cache
def _inside(before: int, width: int, after: int) -> Tensor:
    """1 where a padded row has entries of its own. Made behind the tracer's back, so that it is a constant."""
    with _disable_current_modes():
        position = torch.arange(-before, width + after, device="cpu")
        return ((position >= 0) & (position < width)).float()


def _pad(x: Tensor, padding: Sequence[int], value: Any = 0) -> Any:
    """The compiler would assemble a row's edge mask from 64-bit integers, lane by lane. This one is loaded."""
    if not _is_rewritten(x) or max(padding[:2], default=0) <= 0 or min(padding[:2]) <= -x.shape[-1]:
        return NotImplemented
    (before, after, *others), width = padding, x.shape[-1]
    inside = (_inside(before, width, after) > 0).expand(*x.shape[:-1], -1)
    position = torch.arange(-before, width + after, device=x.device)
    rows = aten._unsafe_masked_index(x, inside, [*[None] * (x.ndim - 1), position], value)
    return aten.constant_pad_nd(rows, [0, 0, *others], value) if any(others) else rows


def _slice_backward(gradient: Tensor, sizes: Sequence[int], dim: int, start: int, end: int, step: int) -> Any:
    if step != 1 or not _is_rewritten(gradient):
        return NotImplemented
    before = slice(start, end).indices(sizes[dim])[0]
    padding = [0, 0] * (len(sizes) - 1 - dim % len(sizes)) + [
        before,
        sizes[dim] - before - gradient.shape[dim],
    ]
    return aten.constant_pad_nd(gradient, padding)


def _sum(x: Tensor, dims: list[int] | None, keepdim: bool = False, *, dtype: Any = None) -> Any:
    """Rows first. The sum can then join the loop that makes its terms, which runs row by row."""
    if not _is_rewritten(x) or not {dim % x.ndim for dim in dims or ()} >= {x.ndim - 2, x.ndim - 1}:
        return NotImplemented
    return x.sum(-1, keepdim=True, dtype=dtype).sum(dims, keepdim)


#: For the tracer. ``NotImplemented`` keeps an operation as it is.
DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    aten.constant_pad_nd.default: _pad,
    aten.slice_backward.default: _slice_backward,
    aten.sum.dim_IntList: _sum,
}


def _stored(x: Tensor) -> Tensor:
    """``x``, which the compiler must keep in memory; it would otherwise compute it anew wherever it is read."""
    return x.as_strided(x.shape, x.stride())


def _stored_for_each_row(x: Tensor, rows: int) -> Tensor:
    """An image's one number, as a column.

    That takes its divisions out of the pixel loop. It also makes every loop run row by row, like those with an
    edge mask: the compiler merges loops only if they are nested alike.
    """
    return _stored(x + x.new_zeros(rows, 1))


def _is_pointwise(node: fx.Node) -> bool:
    return torch.Tag.pointwise in getattr(node.target, "tags", ())


def _reroute(node: fx.Node, readers: list[fx.Node], function: Callable[..., Tensor], *arguments: int) -> None:
    with node.graph.inserting_before(min(readers)):
        new = node.graph.call_function(function, (node, *arguments))
    for reader in readers:
        reader.replace_input_with(node, new)


def store_reused(graph: fx.Graph) -> None:
    """Have the compiler store what is read many times over: shifted images, and numbers that scale an image."""
    work: dict[fx.Node, int] = {}
    for node in list(graph.nodes):
        value = node.meta.get("val")
        if _is_rewritten(value) and (_is_pointwise(node) or node.target in _SHIFTS):
            work[node] = _is_pointwise(node) + sum(work.get(x, 0) for x in node.all_input_nodes)
            shifted = any(user.target in _SHIFTS for user in node.users)
            if shifted and _is_pointwise(node) and work[node] > _MOST_REPEATED_WORK:
                _reroute(node, list(node.users), _stored)
        # A float64 scalar leaves a float32 image as it is, but as a column it would promote it.
        elif isinstance(value, Tensor) and value.dtype == torch.float32 and value.shape[-2:].numel() == 1:
            by_rows = defaultdict(list)
            for user in filter(_is_pointwise, node.users):
                if _is_rewritten(result := user.meta.get("val")):
                    by_rows[result.shape[-2]].append(user)
            for rows, readers in by_rows.items():
                _reroute(node, readers, _stored_for_each_row, rows)
