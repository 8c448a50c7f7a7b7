"""L-BFGS for each image of a batch, where the parameters stand still."""

from collections import deque
from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor

from torchbilevel._core.memo import parameters_at_rest
from torchbilevel._core.reductions import added, dot, norm, per_image, ratio
from torchbilevel._steps.problem import Problem
from torchbilevel._steps.state import State

# Steps remembered. Each costs four passes over the image at every step.
_MEMORY = 6
# A residual can be small while a poorly determined part of the image still creeps, so the last steps count too.
_CREEP = 3
# Steps without a smaller residual after which rounding is to blame.
_PATIENCE = 100
# The damping, once a step has gone too far and so shown that the energy is far from quadratic. Without it, denoising
# takes back one step in five and needs twice as many. From 3 to 6 it makes little difference.
_WARY = 4.0


class QuasiNewton:
    """Limited-memory BFGS with no energies, whose differences float32 would lose.

    The slopes at a step's two ends tell whether it went too far; then it is taken back, and the next is shorter.
    The first step is the gradient times ``length``, and ``stiffness`` is the curvature with which steps are damped.
    Each is a number, or one for each image.
    """

    def __init__(
        self,
        gradient_at: Callable[[Tensor], Tensor],
        u: Tensor,
        length: Tensor | float,
        stiffness: Tensor | float = 0.0,
    ) -> None:
        self.gradient_at, self.u = gradient_at, u
        self.trust = per_image(u.real.new_ones(len(u)), u)
        self.scale, self.stiffness = length * self.trust, stiffness * self.trust
        self.damping = self.stiffness
        self.secants: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
        self.lengths: deque[Tensor] = deque(maxlen=_CREEP)
        self.evaluate()
        self.first_residual = self.residual

    def evaluate(self) -> None:
        self.gradient = self.gradient_at(self.u)
        self.residual = norm(self.gradient)

    def _descent(self) -> Tensor:
        """Nocedal's two-loop recursion."""
        x, shares = -self.gradient, []
        for s, y, inverse in reversed(self.secants):
            shares.append(inverse * dot(s, x))
            x.addcmul_(y, -shares[-1])
        x *= self.scale
        for s, y, inverse in self.secants:
            x.addcmul_(s, shares.pop() - inverse * dot(y, x))
        return x

    def _remember(self, s: Tensor, y: Tensor) -> None:
        # Far from the solution the curvature will not last, so it is raised in proportion (Li and Fukushima).
        y.addcmul_(s, self.damping * ratio(self.residual, self.first_residual))
        bend, square = dot(s, y), dot(y, y)
        # A step along which the energy is not convex counts for nothing.
        convex = (bend > 0) & (1 / bend + 1 / square).isfinite()
        self.secants.append((s, y, torch.where(convex, 1 / bend, 0)))
        self.scale = torch.where(convex, bend / square, self.scale)

    def step(self) -> None:
        descent = self._descent()
        self.lengths.append(norm(descent))
        s, u, gradient, residual = descent.mul_(self.trust), self.u, self.gradient, self.residual
        self.u = u + s
        self.evaluate()
        # By the trapezoid rule, this is twice the change of the energy.
        kept = dot(s, gradient + self.gradient) <= 0
        y = self.gradient - gradient
        if not kept.all():
            self.u, self.gradient = self.u.where(kept, u), self.gradient.where(kept, gradient)
            self.residual, y = self.residual.where(kept, residual), y.nan_to_num(0, 0, 0)
        self.damping = torch.where(kept, self.damping, _WARY * self.stiffness)
        self._remember(s, y)
        self.trust = torch.where(kept, (2 * self.trust).clamp(max=1), self.trust / 2)


def minimise(
    problem: Problem, start: State, curvature: Tensor, allowed: Tensor | float, max_steps: int
) -> tuple[Tensor, bool]:
    """The last iterate, and whether its gradient and the last steps are within what is ``allowed``.

    It gives up once the residual has stopped falling.
    """
    with parameters_at_rest():
        shortest, stiffness = 1 / per_image(curvature, start.u), start.tuning[0]
        iteration = QuasiNewton(problem.gradient, start.u, (shortest / stiffness).sqrt(), stiffness)
        least, improved = iteration.residual, 0
        for steps in count():
            residual = iteration.residual
            settled = steps > 0 and added(iteration.lengths) <= allowed
            done = (residual == 0) | ((residual <= allowed * iteration.stiffness) & settled)
            if ((residual < least) & ~done).any():
                least, improved = least.minimum(residual), steps
            if done.all() or steps >= min(max_steps, improved + _PATIENCE):
                break
            iteration.step()
    return iteration.u, bool(done.all())
