"""The history of a fit, its callbacks and its progress bar."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.result import Record
from torchbilevel._steps.outer.parameters import FEW_PARAMETERS, Parameters

Callback = Callable[[Record], bool | None]


class Report:
    """Steps are noted on the device and fetched together, so that noting one does not wait for it."""

    def __init__(
        self, parameters: Parameters, callbacks: Sequence[Callback], bar: bool, total: int | None
    ) -> None:
        self.parameters, self.callbacks = parameters, callbacks
        self.history: list[Record] = []
        self.stop_requested = False
        self._pending: list[tuple[int, float, Tensor]] = []
        self._origin = time.perf_counter()
        self._bar: Any = None
        if bar:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, unit="step", file=sys.stderr, dynamic_ncols=True)

    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    def continue_from(self, history: list[Record]) -> None:
        self.history = history
        self._origin = time.perf_counter() - (history[-1].seconds if history else 0)

    def note(self, step: int, loss: Tensor, alpha: Tensor) -> None:
        values = [x for _, x in self.parameters.pieces(alpha) if len(x) <= FEW_PARAMETERS]
        self._pending.append((step, self.seconds(), torch.cat([loss[None], *values])))

    def flush(self, *measured: Any) -> None:
        """Turn the noted steps into records. The last one has the residuals and validation loss ``measured``."""
        pending, self._pending = self._pending, []
        if not pending:
            return
        rows = torch.stack([row for _, _, row in pending]).cpu()
        small = [entry for entry in self.parameters.entries if entry.tensor.numel() <= FEW_PARAMETERS]
        losses, *columns = rows.split([1, *(entry.tensor.numel() for entry in small)], 1)
        values = {
            e.name: x.reshape(-1, *e.tensor.shape).tolist() for e, x in zip(small, columns, strict=True)
        }
        kept, records = rows.isfinite().all(1).nonzero()[:, 0].tolist(), []
        for i, (loss,) in zip(kept, losses[kept].tolist(), strict=True):
            (step, seconds, _), parameters = pending[i], {name: column[i] for name, column in values.items()}
            records.append(Record(step, seconds, loss, parameters, *(measured if i == kept[-1] else ())))
        self.history += records
        # Every callback hears of the step, even after one has asked to stop.
        self.stop_requested |= True in [callback(x) is True for x in records for callback in self.callbacks]
        if self._bar is not None and records:
            last = records[-1]
            shown = [(name, f"{x:.4g}") for name, x in last.parameters.items() if isinstance(x, float)]
            self._bar.set_postfix({"loss": f"{last.loss:.5g}", **dict(shown[:2])}, refresh=False)
            self._bar.update(last.step - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
