"""A look beyond a local optimum, so that no plain grid of weights does better than a fit that has converged.

It is a line search along the logarithm of each tensor. From the warm iterates that is cheap, and only proposes a
point. From scratch it is dear, and takes over where the descent has proved a poor guide: on a plateau, next to a
weight of zero, and on the edge of a jump.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

from torch import Tensor

from torchbilevel._core.reductions import ratio
from torchbilevel._steps.outer.line import MARGIN
from torchbilevel._steps.outer.stopping import SEARCH_TOLERANCE
from torchbilevel._training.probes import NEGLIGIBLE, OutOfSteps, Probes


@dataclass
class Search:
    """What outlasts a descent: where it began, the best optimum before it, and the returns to good parameters."""

    start: Tensor
    optimum: Tensor
    optimum_loss: float = math.inf
    restarts: int = 0

    def next_start(self, probes: Probes, *, settled: bool, at_rest: bool) -> Tensor | None:
        """Where to descend from next, if anywhere. Else the loop is left at the best point in sight.

        The descent has ``settled`` unless it was given up. Even then α may be ``at_rest``, with the images behind.
        """
        better = None
        with suppress(OutOfSteps):
            better = self._look(probes, settled, at_rest)
        if better is None:
            probes.adopt_best()
        probes.loop.parameters.write(probes.loop.outer.alpha)
        return better

    def _look(self, probes: Probes, settled: bool, at_rest: bool) -> Tensor | None:
        alpha = probes.here.alpha
        is_doubtful = not settled or (probes.is_slow if probes.may_jump is None else probes.may_jump)
        # Behind an operator, even the least weight decides what was not measured. Next to zero, the warm iterate
        # keeps what earlier weights gave it, and rounding moves it more than the weight does.
        start = self.start if self.start.any() else probes.loop.outer.scale
        vanished = float(ratio(alpha, start, math.inf).abs().amax()) <= NEGLIGIBLE
        origin = start if vanished else alpha
        if probes.excess(self.optimum_loss) <= MARGIN / 2:
            # The descent from the last better point has found no better optimum.
            origin = self.optimum
        elif not vanished and (not is_doubtful or probes.is_found_again()):
            better, is_flat = probes.search(warm=True)
            # A slow descent is repeated only for a tolerance that a line search cannot meet.
            if better is not None and settled and (probes.tolerance < SEARCH_TOLERANCE or not probes.is_slow):
                self.start, self.optimum, self.optimum_loss = better, alpha, probes.here.loss
                return better
            # The sawtooth of a lone tensor has been searched closely already.
            if probes.may_jump and (better is None or len(probes.loop.parameters.sizes) == 1):
                return None
            if better is None and (probes.is_found_again() if is_flat else settled or at_rest):
                return None
            origin = origin if better is None else better
        # No solve can be trusted where the descent has crept towards zero.
        _search_from_scratch(probes, origin, trusts_descent=not probes.is_slow or (settled and not vanished))
        return None


def _search_from_scratch(probes: Probes, origin: Tensor, *, trusts_descent: bool) -> None:
    """A descent that is trusted wins a tie."""
    if probes.best is None or probes.best.alpha is not origin:
        probes.best = None
        probes.cold(origin)
    probes.search(warm=False)
    if trusts_descent and origin is not probes.here.alpha and probes.best_excess() > -MARGIN / 4:
        probes.cold(probes.here.alpha, margin=-MARGIN / 4)
