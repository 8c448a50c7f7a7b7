"""Derivatives by autograd, in the few forms that the package needs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class _Seed(torch.autograd.Function):
    """A number whose gradient in ``outputs`` is ``vectors``.

    Given the vectors itself, ``torch.autograd.grad`` first imports SymPy, which takes longer than most solves.
    """

    @staticmethod
    def forward(ctx: Any, vectors: Sequence[Tensor], *outputs: Tensor) -> Tensor:
        ctx.vectors = vectors
        return outputs[0].real.new_zeros(())

    @staticmethod
    def backward(ctx: Any, one: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.vectors


def _grad(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], vectors: Sequence[Tensor], keep_graph: bool
) -> list[Tensor]:
    with torch.enable_grad():
        seed = _Seed.apply(vectors, *outputs)
    found = torch.autograd.grad(seed, inputs, None, True, keep_graph, allow_unused=True)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]


def differentiate(y: Tensor, x: Tensor, v: Tensor | None = None, *, keep_graph: bool = False) -> Tensor:
    """``vᵀ ∂y/∂x``, which is zero where ``y`` does not depend on ``x``."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    if v is not None:
        return _grad([y], [x], [v], keep_graph)[0]
    return torch.autograd.grad(y, x, retain_graph=True, create_graph=keep_graph, materialize_grads=True)[0]


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of ``function(x).sum()``; itself differentiable, unless gradients are switched off."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x if keep_graph and x.requires_grad else x.detach().requires_grad_()
        return differentiate(function(x).sum(), x, keep_graph=keep_graph)


def pull_back(outputs: Sequence[Tensor], inputs: Sequence[Tensor], vectors: Sequence[Tensor]) -> list[Tensor]:
    """``Σ vectorᵀ ∂output/∂input`` for each input; differentiable in the vectors."""
    if not outputs:
        return [torch.zeros_like(x) for x in inputs]
    return _grad(outputs, inputs, vectors, any(v.requires_grad for v in vectors))


def columns(
    transpose: Callable[[list[Tensor]], list[Tensor]], like: Sequence[Tensor]
) -> list[Sequence[Tensor | None]]:
    """The columns of a Jacobian, one for each entry of each parameter, from its ``transpose``.

    The transpose is linear, so differentiating it once more gives the Jacobian back. This needs no forward-mode
    rules, which users' own functions often lack. ``None`` stands for zero.
    """
    with torch.enable_grad():
        vectors = [torch.zeros_like(x).requires_grad_() for x in like]
        entries = [entry for gradient in transpose(vectors) for entry in gradient.reshape(-1).unbind()]
        return [
            torch.autograd.grad(entry, vectors, retain_graph=True, allow_unused=True)
            if entry.requires_grad
            else [None] * len(vectors)
            for entry in entries
        ]


def leaves_of(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors whose ``.grad`` a backward pass from ``tensors`` would fill."""
    leaves = [x for x in tensors if x.is_leaf and x.requires_grad]
    pending, seen = [x.grad_fn for x in tensors], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            leaves += [node.variable] if hasattr(node, "variable") else []
    return leaves
