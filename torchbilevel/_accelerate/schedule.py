"""When compiling repays its time."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch

# All are rough, and only their ratio to the work ahead matters (two cores, empty compile cache).
FIRST_COMPILE_SECONDS = 20.0
NEXT_COMPILE_SECONDS = 6.0
_STENCIL_SECONDS = 0.5
#: A step through autograd, in primal-dual steps of TV.
SMOOTH_STEP_COST = 3
_SAVED_SECONDS_PER_STEP = 1.5e-4
_SAVED_SECONDS_PER_PIXEL = 1e-8


class Switch(NamedTuple):
    """The step from which a stencil is compiled, and that from which any other step is."""

    stencil: float
    patient: float


AT_ONCE, NEVER = Switch(0, 0), Switch(math.inf, math.inf)


def sharing_a_stencil(shapes: Iterable[torch.Size], shape: torch.Size) -> list[torch.Size]:
    """Those ``shapes`` that one build serves along with ``shape``: it takes any height and width."""
    return [other for other in shapes if other[:2] == shape[:2]]


def first_compiled_step(
    pixels: int, device: torch.device, cost: float, expected_steps: int = 0, first: bool = True
) -> Switch:
    """When compiling pays, for steps ``cost`` times as dear as one primal-dual step of TV.

    That is at once if the work expected repays the compile time. Otherwise it is when running eagerly has
    cost as much as compiling would, which at worst doubles the time. No clock is read, so runs repeat exactly.
    """
    per_pixel = _SAVED_SECONDS_PER_PIXEL if device.type == "cpu" else _SAVED_SECONDS_PER_PIXEL / 50
    saved = cost * (_SAVED_SECONDS_PER_STEP + per_pixel * pixels)
    general = FIRST_COMPILE_SECONDS if first else NEXT_COMPILE_SECONDS
    stencil = min(general, cost * _STENCIL_SECONDS) if device.type == "cpu" else general
    return Switch(*(0 if expected_steps * saved > x else int(x / saved) for x in (stencil, general)))
