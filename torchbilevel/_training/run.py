"""Drives the loop to its end: checks at intervals, records, limits, checkpoints and signals."""

from dataclasses import dataclass

from torchbilevel._steps.outer.stopping import Residuals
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
    residuals: Residuals | None = None

    def __post_init__(self) -> None:
        self.loop, self.processes = self.monitor.loop, self.monitor.loop.processes
        self.signals = HeldSignals(self.saver is not None)
        # Processes agree on the time only where they meet, at a check.
        self.elapsed = self.report.seconds() if self.processes.count == 1 else 0.0

    def finish(self) -> str:
        """The status that the run ends with."""
        loop, status = self.loop, None
        with self.signals:
            while status is None and loop.step < self.max_steps:
                loop.advance(max(loop.step / self.max_steps, self.elapsed / self.max_seconds))
                self._note()
                self.monitor.mark()
                due = loop.step % self.monitor.interval == 0 or loop.step >= self.max_steps
                status = self._check() if due else self._between_checks()
                if self.report.callbacks:
                    loop.accelerator.refresh()
        return status or "out of steps"

    def _note(self) -> None:
        self.report.note(self.loop.step, self.loop.loss, self.loop.outer.alpha)

    def _between_checks(self) -> str | None:
        if self.report.callbacks:
            self.report.flush()
        if self.processes.count > 1 or not (self.report.stop_requested or self.signals.number):
            return None
        if self.monitor.healthy() and self.saver:
            self.saver.save()
        return "stopped"

    def _limit(self) -> str | None:
        self.elapsed = self.processes.sum_numbers(self.report.seconds() * (self.processes.rank == 0))[0]
        if self.loop.step >= self.max_steps:
            return "out of steps"
        return "out of time" if self.elapsed >= self.max_seconds else None

    def _count_probe(self) -> bool:
        """Record an epoch of probing, if the limits allow one."""
        if self._limit() or self.loop.step + self.loop.pool.rounds > self.max_steps:
            return False
        for _ in range(self.loop.pool.rounds):
            self.loop.step += 1
            self._note()
        return True

    def _check(self) -> str | None:
        monitor, report, saver = self.monitor, self.report, self.saver
        if not monitor.healthy():
            report.flush()
            return None
        number, early = divmod(self.loop.step, monitor.interval)
        found = self.residuals = monitor.measure(
            thorough=bool(self._limit()) or number % _THOROUGH_EVERY == 0
        )
        status = (None if early else monitor.verdict(found, self._count_probe)) or self._limit()
        # Full solves are dear, so validation is at checks 4, 8, 16 and so on, and at the end.
        validates = status or (number >= 4 and number & (number - 1) == 0)
        report.flush(
            outer_residual=found.outer,
            inner_residual=found.inner,
            adjoint_residual=found.adjoint,
            validation_loss=self.validation.loss() if self.validation and validates else None,
        )
        if not early:
            monitor.adapt()
        wishes = report.stop_requested, bool(self.signals.number), bool(saver and saver.due())
        stop, interrupted, due = self.processes.sum_numbers(*wishes)
        status = status or ("stopped" if stop else None)
        # No verdict is stored: a resumed run reaches it again, for the energy and the loss that it is given.
        if saver and status != "converged" and (status or interrupted or due):
            saver.save()
        if interrupted:
            self.signals.leave()
        return status
