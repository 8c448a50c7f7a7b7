"""``model(measured)`` under ``torch.vmap`` and ``torch.func.grad``.

A solve reads values and records graphs of its own, which those transforms forbid. They hand an autograd function
plain tensors, so the whole solve runs inside one, and so does its backward pass, which solves again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbilevel._core.derivatives import pull_back


def under_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def _pulled(
    function: Callable[..., Sequence[Tensor]], wanted: Sequence[bool], *tensors: Tensor
) -> list[Tensor]:
    """The gradient in the ``wanted`` inputs of ``function``; ``tensors`` are its inputs, then the gradients."""
    with torch.enable_grad():
        inputs = [x.detach().requires_grad_(wants) for x, wants in zip(tensors, wanted, strict=False)]
        pairs = [
            (y, g.detach())
            for y, g in zip(function(*inputs), tensors[len(wanted) :], strict=True)
            if y.requires_grad
        ]
        return pull_back([y for y, _ in pairs], [x for x in inputs if x.requires_grad], [g for _, g in pairs])


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(y.detach() for y in function(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if getattr(ctx.function, "func", None) is _pulled:
            raise RuntimeError("model(measured) has no second derivative")
        wanted = ctx.needs_input_grad[1:]
        found = iter(_Opaque.apply(partial(_pulled, ctx.function, wanted), *ctx.saved_tensors, *gradients))
        return None, *(next(found) if wants else None for wants in wanted)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], function: Any, *tensors: Tensor) -> Any:
        def one(index: int) -> tuple[Tensor, ...]:
            pairs = zip(tensors, in_dims[1:], strict=True)
            return _Opaque.apply(function, *(x if dim is None else x.select(dim, index) for x, dim in pairs))

        results = tuple(map(torch.stack, zip(*map(one, range(info.batch_size)), strict=True)))
        return results, (0,) * len(results)


class _Call(nn.Module):
    """So that ``functional_call`` does not run the model's hooks, or a subclass's ``forward``, a second time."""

    def __init__(self, model: nn.Module, restore: Callable[..., Tensor]) -> None:
        super().__init__()
        self.model, self.restore = model, restore

    def forward(self, measured: Tensor, given: dict[str, Tensor]) -> Tensor:
        return self.restore(measured, given)


def transformed(
    model: nn.Module, restore: Callable[..., Tensor], measured: Tensor, given: dict[str, Tensor]
) -> Tensor:
    """``restore(measured, given)``, as a function of those and of the tensors of ``model``."""
    call = _Call(model, restore)
    own = {**dict(call.named_parameters()), **dict(call.named_buffers())}

    def function(z: Tensor, *rest: Tensor) -> list[Tensor]:
        arguments = z, dict(zip(given, rest[len(own) :], strict=True))
        return [torch.func.functional_call(call, dict(zip(own, rest, strict=False)), arguments)]

    return _Opaque.apply(function, measured, *own.values(), *given.values())[0]
