"""The fits of one restoration, which share its options and its time."""

import math
import time
import warnings
from typing import Any

import torch

from torchbilevel._core.errors import ConvergenceWarning
from torchbilevel._core.result import Result
from torchbilevel._models.base import InnerProblem
from torchbilevel._training.fit import fit
from torchbilevel._training.objectives.base import Objective

# Closer than this, a weight gains less than a hundredth of a decibel.
_TOLERANCE = 0.03
_MOST_STEPS = 2000
# A fit that begins after the deadline still takes its first steps.
_LEAST_SECONDS = 1e-3


class Trainer:
    def __init__(self, device: torch.device, progress: bool, max_seconds: float | None, seed: int) -> None:
        self.device, self.seed, self.progress = device, seed, progress
        self.deadline = time.monotonic() + (max_seconds or math.inf)

    def converge(self, model: InnerProblem, data: Any, objective: Objective) -> Result:
        return self._fit(model, data, objective, tolerance=_TOLERANCE, max_steps=_MOST_STEPS, compile=False)

    def improve(self, model: InnerProblem, data: Any, objective: Objective, **options: int) -> Result:
        """Many parameters are not meant to converge on so little data."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return self._fit(model, data, objective, compile=False, **options)

    def _fit(self, model: InnerProblem, data: Any, objective: Objective, **options: Any) -> Result:
        if self.deadline < math.inf:
            options["max_seconds"] = max(self.deadline - time.monotonic(), _LEAST_SECONDS)
        shared: dict[str, Any] = {"device": self.device, "progress": self.progress, "seed": self.seed}
        with warnings.catch_warnings():
            # Several regularisers are tried, and it is no fault if one does not help.
            warnings.filterwarnings("ignore", ".* ended at zero")
            return fit(model, data, objective=objective, distributed=False, **shared, **options)
