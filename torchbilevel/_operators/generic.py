"""Any linear module or callable as a forward operator."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import InputError
from torchbilevel._core.reductions import dot, norm, ratio
from torchbilevel._linear.maps import LinearMap
from torchbilevel._linear.power import probe_like
from torchbilevel._operators.base import Operator

Function = Callable[[Tensor], Tensor]

# Operators often compute in float32 inside, whatever they are given.
_TOLERANCE = 1e-3


def _call_with(module: nn.Module, parameters: Mapping[str, Tensor], u: Tensor) -> Tensor:
    return torch.func.functional_call(module, dict(parameters), (u,))


class _GenericMap(LinearMap):
    # A closure can hide parameters, so let autograd find out.
    learnable = True

    def __init__(self, function: Function, stated_adjoint: Function | None, shape: tuple[int, ...]) -> None:
        self.function, self.stated_adjoint, self.shape = function, stated_adjoint, shape

    def __call__(self, u: Tensor) -> Tensor:
        return self.function(u)

    def adjoint(self, r: Tensor) -> Tensor:
        if self.stated_adjoint is not None:
            return self.stated_adjoint(r)
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            u = r.new_zeros(self.shape).requires_grad_()
            return torch.autograd.grad(self.function(u), u, r, create_graph=keep_graph)[0]

    def start(self, z: Tensor) -> Tensor:
        back = self.adjoint(z)
        forth = self(back)
        return back * ratio(dot(back, back), dot(forth, forth))


class LinearOperator(Operator):
    """A linear module or callable from ``(B, C, H, W)`` images to real 4-D measurements.

    The adjoint comes from autograd unless it is given here or is the module's ``A_adjoint`` (as in deepinv).
    ``image_shape`` is ``(C, H, W)``; it is needed only when there is no stated adjoint and the measurement's
    shape is not the image's.
    """

    def __init__(
        self,
        function: Function,
        adjoint: Function | None = None,
        image_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise InputError(f"an operator must be a module or a callable; got {type(function).__name__}")
        self.function, self.adjoint, self.image_shape = function, adjoint, image_shape

    def _pair(self) -> tuple[Function, Function | None]:
        # Calling a deepinv physics adds noise; its `A` is the linear part.
        if hasattr(self.function, "A") and hasattr(self.function, "A_adjoint"):
            return self.function.A, self.adjoint or self.function.A_adjoint
        return self.function, self.adjoint

    def forward(self, image: Tensor) -> Tensor:
        return self._pair()[0](image)

    def bind(self, z: Tensor) -> LinearMap:
        function, stated_adjoint = self._pair()
        if isinstance(function, nn.Module) and (parameters := dict(function.named_parameters())):
            # A backward pass applies the map again, perhaps after `functional_call` has put other ones back.
            function = partial(_call_with, function, parameters)
        return _GenericMap(function, stated_adjoint, (len(z), *(self.image_shape or z.shape[1:])))

    def check_measurement(self, z: Tensor) -> None:
        function, stated_adjoint = self._pair()
        r = probe_like(z, seed=1)
        image = (
            stated_adjoint(r) if stated_adjoint else z.new_zeros(len(z), *(self.image_shape or z.shape[1:]))
        )
        u, v = probe_like(image, seed=2), probe_like(image, seed=3)
        forth = function(u)
        if forth.shape != z.shape:
            raise InputError(
                f"the operator turns images of {tuple(u.shape)} into {tuple(forth.shape)}, but the measurement is "
                f"{tuple(z.shape)}; give the image's shape, as in LinearOperator(f, image_shape=(C, H, W))"
            )
        if not (
            norm(function(2 * u - 3 * v) - 2 * forth + 3 * function(v)) <= _TOLERANCE * norm(forth)
        ).all():
            raise InputError("the operator is not linear: does it have a bias, an activation or added noise?")
        if stated_adjoint is None:
            return
        # Random vectors are nearly orthogonal, which would hide a small fault; these pairs are not.
        for x, y in ((image, r), (u, forth)):
            left, right = dot(function(x), y), dot(x, stated_adjoint(y))
            if not ((left - right).abs() <= _TOLERANCE * torch.maximum(left.abs(), right.abs())).all():
                raise InputError(
                    f"the operator's stated adjoint is wrong: <Ax, y> = {float(left.sum()):.6g} but <x, Aᵀy> = "
                    f"{float(right.sum()):.6g}. Correct it, or leave it out to have it from autograd"
                )
