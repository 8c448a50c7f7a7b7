"""Where a line search looks next. Distances are in log α, and losses are shares of the squared error."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

#: A point that is better by this much (0.04 dB) is worth going on from.
MARGIN = 0.01
#: The rises that a search may cross to find another valley: 0.1 dB, and 2 dB.
SMALL_RISE, LARGE_RISE = 2 * MARGIN, 0.5
# The usual step; the widest gap that is trusted; and the reach on a plateau, which spans data in any unit.
_STRIDE, _WIDE, _REACH = 0.8, 2.3, 24.0
# How far from the best point a search looks for another valley, by direction: down to a tenth, and up to a thousand
# times. Solves are slow at small weights. At a large one, a nearly flat image can be the best again.
_SPANS = {-1: 2.3, 1: 7.0}
# The first step on a sawtooth; and how far from a jump a solve must be to get past it.
_TOOTH, _CLEARANCE = 0.15, 0.015


@dataclass
class Line:
    """The ``losses`` found so far, by distance from the origin, on the sides that have these ``signs``.

    Near the best point, the search crosses rises of less than ``most_rise``. A loss that ``may_jump`` is a sawtooth:
    it climbs with the weight, and drops at each jump.
    """

    losses: dict[float, float]
    signs: tuple[int, ...]
    most_rise: float
    may_jump: bool

    def _rise(self, distance: float) -> float:
        return self.losses[distance] - min(self.losses.values())

    def is_open(self) -> bool:
        """Whether the loss stays low out to zero or infinity."""
        return min(self._rise(min(self.losses)), self._rise(max(self.losses))) < SMALL_RISE

    def distances(self, *, closely: bool) -> Iterator[float]:
        """The caller adds each one's loss before it asks for the next."""
        widest = 2 * _TOOTH if self.may_jump else _WIDE / (1 + closely)
        stages: list[Callable[[], float | None]] = [self._outwards, partial(self._across, widest)]
        for choose in stages + [self._closer, self._past_edge] * closely:
            yield from iter(choose, None)

    def _outwards(self) -> float | None:
        """Until, at both ends, the loss has risen too much, has levelled out, or rises far from its least."""
        losses, steps = self.losses, []
        on_plateau, best = max(map(self._rise, losses)) < SMALL_RISE, min(losses, key=losses.__getitem__)
        for sign in self.signs:
            *inner, end = sorted((x for x in losses if sign * x >= 0), key=abs)
            slope = (losses[end] - losses[inner[-1]]) / min(abs(end - inner[-1]), 1) if inner else math.inf
            # The first step up may only have crossed the bottom of this valley.
            is_level = abs(slope) < MARGIN / 2 and self._rise(end) < SMALL_RISE and len(inner) > (sign > 0)
            is_far = slope >= 0 and sign * (end - best) > _SPANS[sign]
            is_done = is_level or is_far or self._rise(end) >= self.most_rise
            if abs(end) < _REACH and (on_plateau or not is_done):
                step = abs(end) + (_TOOTH if self.may_jump else _STRIDE)
                steps.append(end + sign * (step if on_plateau else min(step, max(_STRIDE, abs(end) / 2))))
        return min(steps, key=abs, default=None)

    def _across(self, widest: float) -> float | None:
        """Into a wide gap between a low loss and a higher one, which can hide a valley or a tooth."""
        for a, b in pairwise(sorted(self.losses)):
            if b - a > widest and (self._rise(a) < SMALL_RISE) != (self._rise(b) < SMALL_RISE):
                return (a + b) / 2
        return None

    def _closer(self) -> float | None:
        """Into the gap in which the loss could fall lowest, if it kept the slope that it has beyond that gap."""
        losses, lows = self.losses, []
        for a, b in pairwise(sorted(losses)):
            # A descent sticks to the edge of a jump, which shows in a solve there that falls short of it.
            is_tooth = self.may_jump and (losses[b] < losses[a] or (a == 0 and losses[a] > SMALL_RISE))
            end, other = (b, a) if is_tooth or losses[b] < losses[a] else (a, b)
            beyond = sorted((x for x in losses if (x - end) * (end - other) > 0), key=lambda x: abs(x - end))
            # A tooth can fall all the way, and a second jump may hide its slope. A parabola falls far less.
            slopes = [(losses[x] - losses[end]) / abs(x - end) for x in beyond[: 1 + is_tooth]]
            width = b - a - _CLEARANCE if is_tooth else (b - a) / 2
            is_jump = (
                self.may_jump and not is_tooth and any(self._rise(x) > self.most_rise for x in beyond[:1])
            )
            if slopes and not is_jump and b - a > (_CLEARANCE if is_tooth else _STRIDE / 3):
                lows.append((self._rise(end) - max(slopes) * width, (a + b) / 2))
        low, middle = min(lows, default=(math.inf, None))
        return middle if low < -SMALL_RISE else None

    def _past_edge(self) -> float | None:
        """The descent's loss is zero here. If the next solve up is low and still falls short, a jump lies between."""
        above = min((x for x in self.losses if x > 0), default=0.0)
        falls_short = self._rise(above) < SMALL_RISE < min(self.losses.values())
        return _CLEARANCE if self.may_jump and above > _CLEARANCE and falls_short else None
