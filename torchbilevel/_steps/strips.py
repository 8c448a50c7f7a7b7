"""An eager step of a large image, taken one strip at a time.

A step has some twenty temporaries. Those of a strip take next to no memory, and stay in the cache.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.overrides import has_torch_function
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbilevel._core.images import spatial_axes
from torchbilevel._steps.state import InnerStep, State

Step = Callable[[InnerStep, Sequence[State]], Sequence[State]]

# The values in a strip, and the fewest strips that repay putting them together.
_VALUES, _FEWEST = 2**17, 6
# The rows that a step reads beyond those that it writes, on each side, with first or second differences.
_REACH = 2


def _images(state: State) -> list[Tensor]:
    return [state.u, *(x for field in state.fields for x in field)]


def in_strips(step: Step, inner: InnerStep, states: Sequence[State]) -> Sequence[State]:
    """``step(inner, states)``, which takes one step from each of the ``states`` and sums over no pixels."""
    u = states[0].u
    # A compiler that is watching must see the step of the whole image.
    is_watched = has_torch_function((u,)) or is_in_torch_dispatch_mode()
    cropper = u.is_cpu and u.numel() >= _FEWEST * _VALUES and not is_watched and inner.cropper(states[0])
    if not cropper:
        return step(inner, states)
    axis = max(spatial_axes(u)[:-1], key=u.size)
    rows = u.shape[axis]
    height = max(_VALUES * rows // u.numel(), 8 * _REACH)
    results = [x.map(torch.empty_like) for x in states]
    for first in range(0, rows, height):
        top, last = max(first - _REACH, 0), min(first + height, rows)

        def cut(x: Tensor, top: int = top, bottom: int = min(last + _REACH, rows)) -> Tensor:
            return x.narrow(axis, top, bottom - top)

        strips = step(cropper(cut), [x.map(cut) for x in states])
        for result, strip in zip(results, strips, strict=True):
            for whole, x in zip(_images(result), _images(strip), strict=True):
                whole.narrow(axis, first, last - first).copy_(x.narrow(axis, first - top, last - first))
    return results


def inner_step(inner: InnerStep, state: State) -> State:
    """The inner step alone."""
    return in_strips(lambda part, states: [part.step(states[0])[0]], inner, [state])[0]
