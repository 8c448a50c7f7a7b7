"""An objective as the loss of a :class:`SingleLoop`, for training loops of the user's own."""

import zlib
from collections.abc import Callable
from functools import partial
from itertools import chain

from torch import Tensor

from torchbilevel._core.batch import Batch, stack
from torchbilevel._core.errors import InputError
from torchbilevel._core.modes import solving
from torchbilevel._core.reductions import added, dot
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import is_stackable
from torchbilevel._steps.problem import Pose
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.sample_store import one_for_each


class LayerLoss:
    """The objective is prepared on the first batch. A sample's copies depend on its key alone, so they stay warm."""

    def __init__(self, objective: Objective) -> None:
        if not isinstance(objective, Objective):
            raise InputError(f"objective must be SURE() or HeldOut(); got {objective!r}")
        self.objective, self.prepared = objective, False

    def __call__(
        self,
        model: InnerProblem,
        batch: Batch,
        keys: list[str],
        restore: Callable[[Pose, Batch, list[str]], Tensor],
    ) -> Tensor:
        """``restore`` gives a problem's output, with its gradient, for a batch whose images have these keys."""
        samples, keys = batch.map(Tensor.detach).samples(), one_for_each(keys, batch)
        with solving():
            if not self.prepared:
                self.objective, self.prepared = self.objective.prepared(model, samples), True
            parts = [
                self.objective.batch(x, [zlib.crc32(key.encode())])
                for x, key in zip(samples, keys, strict=True)
            ]
        names = [
            [f"{key}.{k}" for k in range(len(part.measured))] for key, part in zip(keys, parts, strict=True)
        ]
        pose, whole = partial(self.objective.pose, model), stack(parts)
        if not batch.given or is_stackable(pose, whole):
            parts, names = [whole], [list(chain(*names))]
        return added(self._loss(restore(pose, x, own), x) for x, own in zip(parts, names, strict=True))

    def _loss(self, output: Tensor, batch: Batch) -> Tensor:
        found = self.objective.evaluate(output.detach(), batch)
        # Zero, with the loss's gradient.
        carrier = found.unit * dot(found.slope, output - output.detach()).sum()
        return found.loss.to(carrier) + carrier
