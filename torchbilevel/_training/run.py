"""Drives the loop to its end: checks at intervals, records, limits, checkpoints and signals."""

from dataclasses import dataclass

from torchbilevel._training.checkpoint import Checkpointer
from torchbilevel._training.monitor import Monitor
from torchbilevel._training.report import Report
from torchbilevel._training.signals import HeldSignals
from torchbilevel._training.validation import Validation

# The inner and adjoint residuals are measured at least at every this many checks.
_THOROUGH_EVERY = 10


@dataclass
class Run:
    monitor: Monitor
    report: Report
    saver: Checkpointer | None
    validation: Validation | None
    max_steps: float
    max_seconds: float

    def __post_init__(self) -> None:
        self.loop, self.processes = self.monitor.loop, self.monitor.loop.processes
        self.signals = HeldSignals()
        # Processes agree on the time only where they meet, at a check.
        self.elapsed = self.report.seconds() if self.processes.count == 1 else 0.0

    def finish(self) -> str:
        """The status that the run ends with."""
        loop, status = self.loop, None
        while status is None and loop.step < self.max_steps:
            loop.advance(max(loop.step / self.max_steps, self.elapsed / self.max_seconds))
            self.report.note(loop.step, loop.loss, loop.outer.alpha)
            self.monitor.mark()
            is_due = loop.step % self.monitor.interval == 0 or loop.step >= self.max_steps
            if self.report.callbacks and not is_due:
                self.report.flush()
            if is_due or (self.processes.count == 1 and any(self._requests())):
                status = self._synchronise(self._check() if self.monitor.healthy() else None)
            if self.report.callbacks:
                loop.accelerator.refresh()
        return status or "out of steps"

    def _requests(self) -> tuple[bool, bool]:
        """Whether a callback has asked to stop, and whether a signal has come."""
        return self.report.stop_requested, bool(self.signals.number)

    def _limit(self) -> str | None:
        self.elapsed = self.processes.sum_numbers(self.report.seconds() * (self.processes.rank == 0))[0]
        if self.loop.step >= self.max_steps:
            return "out of steps"
        return "out of time" if self.elapsed >= self.max_seconds else None

    def _count_probe(self) -> bool:
        """Record an epoch of probing, if the limits allow one."""
        loop = self.loop
        if self._limit() or loop.step + loop.pool.rounds > self.max_steps:
            return False
        for _ in range(loop.pool.rounds):
            loop.step += 1
            self.report.note(loop.step, loop.loss, loop.outer.alpha)
        return True

    def _check(self) -> str | None:
        """An ``early`` check, at a limit or on request, leaves the run as it would have been without it."""
        number, early = divmod(self.loop.step, self.monitor.interval)
        found = self.monitor.measure(thorough=bool(self._limit()) or not (early or number % _THOROUGH_EVERY))
        status = (None if early else self.monitor.verdict(found, self._count_probe)) or self._limit()
        # Full solves are dear, so validation is at checks 4, 8, 16 and so on, and at the end.
        validates = status or (not early and number >= 4 and number.bit_count() == 1)
        loss = self.validation.loss() if self.validation and validates else None
        self.report.flush(found.outer, found.inner, found.adjoint, loss)
        if not early:
            self.monitor.adapt()
        return status

    def _synchronise(self, status: str | None) -> str | None:
        """The processes agree on whether to stop, and on whether to save."""
        self.report.flush()
        saver = self.saver
        stop, interrupted, due = self.processes.sum_numbers(*self._requests(), bool(saver and saver.due()))
        status = status or ("stopped" if stop else None)
        # No verdict is stored: a resumed run reaches it again, for the energy and the loss that it is given.
        if saver and status != "converged" and (status or interrupted or due):
            saver.save()
        if saver and interrupted:
            self.signals.leave()
        return status
