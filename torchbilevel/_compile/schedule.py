"""When compiling repays its time."""

import torch

# Both are rough, and only their ratio to the work ahead matters (two cores, empty compile cache).
FIRST_COMPILE_SECONDS = 20.0
NEXT_COMPILE_SECONDS = 6.0
#: A step through autograd, in primal-dual steps of TV.
SMOOTH_STEP_COST = 3
_SAVED_SECONDS_PER_STEP = 1.5e-4
_SAVED_SECONDS_PER_PIXEL = 1e-8


def first_compiled_step(
    pixels: int, device: torch.device, cost: float, expected_steps: int = 0, first: bool = True
) -> int:
    """The step from which compiling pays, for steps ``cost`` times as dear as one primal-dual step of TV.

    It is 0 if the work expected repays the compile time. Otherwise it is the step by which running eagerly has
    cost as much as compiling would, which at worst doubles the time. No clock is read, so runs repeat exactly.
    """
    per_pixel = _SAVED_SECONDS_PER_PIXEL if device.type == "cpu" else _SAVED_SECONDS_PER_PIXEL / 50
    saved = cost * (_SAVED_SECONDS_PER_STEP + per_pixel * pixels)
    break_even = int((FIRST_COMPILE_SECONDS if first else NEXT_COMPILE_SECONDS) / saved)
    return 0 if expected_steps > break_even else break_even
