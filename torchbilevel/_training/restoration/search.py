"""The minimum of a function of one positive number, from very few of its values."""

import math
from collections.abc import Callable
from functools import cache

# The logarithms of the points, relative to the start. They lie close together where the minimum is expected, since a
# denoiser's error is a parabola only nearby: it rises far more steeply towards too small a weight.
_OUTWARDS = (0.18, 0.45, 0.8, 1.25, 1.8, 2.4)
_POINTS = (*(-x for x in reversed(_OUTWARDS)), 0.0, *_OUTWARDS)


def least_near(function: Callable[[float], float], start: float) -> float:
    """Walk downhill until three points enclose a minimum. Return the vertex of their parabola."""

    @cache
    def at(k: int) -> float:
        return function(start * math.exp(_POINTS[k]))

    k = len(_OUTWARDS)
    direction = -1 if at(k - 1) < at(k) else 1
    while at(k + direction) < at(k):
        k += direction
        if k in (0, len(_POINTS) - 1):
            return start * math.exp(_POINTS[k])
    left, x, right = _POINTS[k - 1 : k + 2]
    before, after = (at(k) - at(k - 1)) / (x - left), (at(k + 1) - at(k)) / (right - x)
    bend = (after - before) / (right - left)
    slope = before + bend * (x - left)
    shift = -slope / (2 * bend) if bend else 0.0
    return start * math.exp(x + shift)
