"""Rids a traced step of writes into complex tensors, which torch 2.14 may schedule after their readers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten


def writes_to_complex(graph: fx.Graph) -> bool:
    """The derivative of ``irfft2`` doubles part of a spectrum in place."""
    return any(
        node.target._schema.is_mutable and isinstance(x := node.meta.get("val"), Tensor) and x.is_complex()
        for node in graph.nodes
        if hasattr(node.target, "_schema")
    )


def _slice_scatter(
    x: Tensor, part: Tensor, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1
) -> Any:
    if step != 1 or not x.is_complex():
        return NotImplemented
    start, end, _ = slice(start, end).indices(x.shape[dim])
    return torch.cat([x.narrow(dim, 0, start), part, x.narrow(dim, end, x.shape[dim] - end)], dim)


def _as_strided_scatter(x: Tensor, part: Tensor, *window: Any) -> Any:
    if not x.is_complex() or not x.is_contiguous():
        return NotImplemented
    # Where in `part` each entry of `x` comes from, or -1.
    origin = torch.full(x.shape, -1, device=x.device)
    origin = origin.as_strided_scatter(torch.arange(part.numel(), device=x.device).view(part.shape), *window)
    return torch.where(origin >= 0, part.flatten()[origin], x)


#: For tracing such a graph once more, functionalised. The compiler would turn a scatter back into a write.
WITHOUT_WRITES: dict[Any, Callable[..., Any]] = {
    aten.slice_scatter.default: _slice_scatter,
    aten.as_strided_scatter.default: _as_strided_scatter,
}
