"""The minimum of a function of one positive number, from very few of its values."""

from collections.abc import Callable

# The ratio of neighbouring points. Over two such steps a denoiser's error is close to a parabola in the logarithm.
_RATIO = 1.4
# The search ends this many steps from its start. Noise so far from its estimate is no noise, or there is no image.
_MOST_STEPS = 6


def least_near(function: Callable[[float], float], start: float) -> tuple[float, float]:
    """Walk downhill until three points enclose a minimum. Return the vertex of their parabola, and its value."""
    values: dict[int, float] = {}

    def at(k: int) -> float:
        if k not in values:
            values[k] = function(start * _RATIO**k)
        return values[k]

    k, direction = 0, 1 if at(1) < at(0) else -1
    while at(k + direction) < at(k):
        k += direction
        if abs(k) == _MOST_STEPS:
            return start * _RATIO**k, at(k)
    slope, bend = (at(k + 1) - at(k - 1)) / 2, at(k + 1) - 2 * at(k) + at(k - 1)
    shift = -slope / bend if bend else 0.0
    return start * _RATIO ** (k + shift), at(k) + slope * shift / 2
