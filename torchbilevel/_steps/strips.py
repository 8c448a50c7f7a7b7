"""An eager step of a large image, taken one strip at a time.

A step has some twenty temporaries. Those of a strip take next to no memory, and stay in the cache.
"""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.overrides import has_torch_function
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbilevel._core.images import spatial_axes
from torchbilevel._functionals.potentials import HalfSquare, SmoothAbs
from torchbilevel._functionals.split import Term
from torchbilevel._linear.differences import Gradient
from torchbilevel._steps.inner.primal_dual import PrimalDual
from torchbilevel._steps.state import InnerStep, State

Step = Callable[[InnerStep, Sequence[State]], Sequence[State]]

# The values in a strip, and the fewest strips that repay putting them together.
_VALUES, _FEWEST = 2**17, 6
# The rows that a step reads beyond those that it writes, on each side, with first or second differences.
_REACH = 2


def _is_local(term: Term) -> bool:
    """Whether the term is the same in all parts of the image, and joins only neighbours."""
    near = isinstance(term.transform, Gradient) and term.transform.boundary != "periodic"
    return near and term.weight.ndim == 0 and isinstance(term.potential, SmoothAbs | HalfSquare)


def _divisible(inner: InnerStep, u: Tensor) -> bool:
    return (
        u.is_cpu
        and u.numel() >= _FEWEST * _VALUES
        and isinstance(inner, PrimalDual)
        and inner.denoises
        and not inner.target.requires_grad
        and all(map(_is_local, inner.terms))
        # A compiler that is watching must see the step of the whole image.
        and not (has_torch_function((u,)) or is_in_torch_dispatch_mode())
    )


def _images(state: State) -> list[Tensor]:
    return [state.u, *(x for field in state.fields for x in field)]


def _mapped(function: Callable[[Tensor], Tensor], state: State) -> State:
    return State(function(state.u), tuple(tuple(map(function, x)) for x in state.fields), state.tuning)


def in_strips(step: Step, inner: InnerStep, states: Sequence[State]) -> Sequence[State]:
    """``step(inner, states)``, which takes one step from each of the ``states`` and sums over no pixels."""
    if not _divisible(inner, u := states[0].u):
        return step(inner, states)
    assert isinstance(inner, PrimalDual)
    axis = max(spatial_axes(u)[:-1], key=u.size)
    rows = u.shape[axis]
    height = max(_VALUES * rows // u.numel(), 8 * _REACH)
    # The copies inherit the step lengths.
    inner.lengths(states[0])
    results = [_mapped(torch.empty_like, state) for state in states]
    for first in range(0, rows, height):
        top, last = max(first - _REACH, 0), min(first + height, rows)

        def cut(x: Tensor, top: int = top, bottom: int = min(last + _REACH, rows)) -> Tensor:
            return x.narrow(axis, top, bottom - top)

        part = copy.copy(inner)
        part.target = cut(inner.target)
        for result, strip in zip(results, step(part, [_mapped(cut, x) for x in states]), strict=True):
            for whole, x in zip(_images(result), _images(strip), strict=True):
                whole.narrow(axis, first, last - first).copy_(x.narrow(axis, first - top, last - first))
    return results


def inner_step(inner: InnerStep, state: State) -> State:
    """The inner step alone."""
    return in_strips(lambda part, states: [part.step(states[0])[0]], inner, [state])[0]
