"""How ``--max-seconds`` is divided between training and what follows it."""

import math
import time
from argparse import Namespace

# Scoring, the figure and the files get the rest.
_TRAINING_SHARE = 0.8
# An overrun of less than this share needs no explanation.
_GRACE = 0.1


class Deadline:
    def __init__(self, options: Namespace) -> None:
        self._started, self._limit = options.started, options.max_seconds or math.inf

    def left(self) -> float:
        return self._started + self._limit - time.monotonic()

    def for_training(self) -> float | None:
        """Never nothing: a fit takes a few steps in any case."""
        return None if self._limit == math.inf else max(_TRAINING_SHARE * self.left(), 0.01 * self._limit)

    def overrun(self) -> str | None:
        if self.left() >= -_GRACE * self._limit:
            return None
        return (
            f"the command took {self._limit - self.left():.0f} s: --max-seconds cannot shorten loading PyTorch, "
            "reading the files, the first steps, a compilation under way, the scoring of one small crop or the figure"
        )
