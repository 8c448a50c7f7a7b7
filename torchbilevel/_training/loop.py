"""The single loop: one inner, one adjoint and one outer step."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchbilevel._accelerate.accelerator import Accelerator
from torchbilevel._steps.outer.control import OuterState
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.scheme import Scheme
from torchbilevel._steps.state import RETUNE_EVERY
from torchbilevel._training.pools import Group, Pool
from torchbilevel._training.processes import Processes


class Loop:
    """``sums`` and ``loss`` are those of the last step. ``began`` is the step at which α was last set from outside."""

    def __init__(
        self,
        scheme: Scheme,
        pool: Pool,
        processes: Processes,
        compile: bool | None = False,
        seconds: float = math.inf,
    ) -> None:
        self.scheme, self.pool, self.processes = scheme, pool, processes
        self.parameters = scheme.step.parameters
        # Beside one small group's compiled step, the outer step's few dozen scalar operations would take longer.
        counts = self.parameters.count, len(pool.groups), pool.rounds, processes.count
        self.whole = pool.complete and counts == (1, 1, 1, 1)
        step, choice = self._whole_step if self.whole else scheme.step, scheme.traceable and compile
        cost = scheme.step.traits.cost * (1 + scheme.step.adjoints)
        self.accelerator = Accelerator(step, cost, choice, (scheme.step.pose, scheme.step.evaluate), seconds)
        self.step = 0
        self.begin(self.parameters.read())

    def begin(self, alpha: Tensor, gain_factor: float = 1.0, *, cold: bool = False) -> None:
        """A descent from ``alpha``, with its gains multiplied by ``gain_factor``."""
        self.parameters.write(alpha)
        self.outer, self.began = self.scheme.outer.start(self.parameters.read(), gain_factor), self.step
        self.sums = self.pool.running = self.scheme.step.no_sums()
        self.loss = self.outer.clock
        for group in self.pool.groups:
            group.seen, group.sums = alpha, self.sums
            if cold:
                group.warm, group.age = self.scheme.step.start(group.batch), 0

    def expect(self, most_epochs: float) -> None:
        """Tell the accelerator of the work ahead, and of that which a resumed run has behind it."""
        typical, sure = self.scheme.step.traits.typical_steps, most_epochs * self.scheme.runs_to_limit
        for image in (group.warm.inner.u for group in self.pool.groups):
            self.accelerator.expect(image, typical, at_least=sure, at_most=most_epochs)
            self.accelerator.count(image, self.step // self.pool.rounds)

    def advance(self, progress: float) -> None:
        """One step. It reads no value back from the device. ``progress`` runs from 0 to 1 towards the run's limit."""
        groups = self.pool.visit(self.step)
        results = [self._step_group(group) for group in groups]
        if self.whole:
            self.sums, self.loss, self.outer = results[0]
        else:
            mine = self.pool.total(groups, [sums for (sums,) in results], self.outer.alpha)
            self.sums, share = self.processes.sum(mine), self.pool.share(self.step - self.began, progress)
            self.loss, self.outer = self._outer_step(self.sums, self.outer, share)
        self.parameters.write(self.outer.alpha)
        self.step += 1

    def _shift(self, group: Group) -> Tensor | None:
        return self.outer.alpha - group.seen if self.scheme.predicts else None

    def arguments(self, group: Group) -> tuple[Any, ...]:
        arguments = group.warm, group.batch, group.signal, self._shift(group)
        return (*arguments, self.outer) if self.whole else arguments

    def residuals(self, group: Group) -> Tensor:
        group = replace(group, warm=group.warm.predicted(self._shift(group)), seen=self.outer.alpha)
        # A resumed run knows only of the loop's own steps, and must decide to compile at the same one.
        step = partial(self.accelerator, group.warm.inner.u, *self.arguments(group), counts=False)
        return self.scheme.step.residuals(group.warm, group.batch, group.signal, lambda: step()[0])

    def probe(self, group: Group, jumped: bool) -> Tensor:
        """The first three sums of an inner step at the model's parameters, which may just have ``jumped``.

        The adjoints become meaningless.
        """
        step, group.seen = self.scheme.step, self.outer.alpha
        if jumped:
            group.warm = group.warm._replace(
                inner=step.inner(step.pose(group.batch)).after_jump(group.warm.inner)
            )
        # Where the whole step is compiled, that is sooner done than compiling or running the inner one alone.
        return self._step_group(group, step.inner_only)[0][:3]

    def _step_group(self, group: Group, eager: Callable[..., Any] | None = None) -> list[Any]:
        before, retunes = group.warm, (group.age + 1) % RETUNE_EVERY == 0
        group.warm, *results = self.accelerator(
            before.inner.u, *self.arguments(group), overwrite=not retunes, eager=eager
        )
        group.age, group.seen = group.age + 1, self.outer.alpha
        if retunes:
            group.warm = self.scheme.step.retune(before, group.warm, group.batch)
        return results

    def _outer_step(self, packed: Tensor, outer: OuterState, share: float) -> tuple[Tensor, OuterState]:
        sums = Sums.unpack(packed, self.parameters.count)
        loss = self.parameters.penalised(sums.loss, outer.alpha)
        return loss, self.scheme.outer.step(outer, sums, share) if share else outer

    def _whole_step(self, *arguments: Any) -> tuple[Any, ...]:
        warm, sums = self.scheme.step(*arguments[:-1])
        return warm, sums, *self._outer_step(sums, arguments[-1], 1.0)
