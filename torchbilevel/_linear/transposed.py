"""Derivatives of a linear function that autograd cannot follow, or should not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


class _WithTranspose(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, function: Function, transpose: Function) -> Tensor:
        return function(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Function, Function], output: Tensor) -> None:
        _, ctx.function, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return with_transpose(gradient, ctx.transpose, ctx.function), None, None


def with_transpose(x: Tensor, function: Function, transpose: Function) -> Tensor:
    """``function(x)``, differentiable any number of times, since each of the two is the other's derivative."""
    return _WithTranspose.apply(x, function, transpose)
