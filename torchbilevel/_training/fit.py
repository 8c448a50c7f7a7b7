"""``fit``: runs the loop until it has converged, and looks after everything around it."""

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch

from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.errors import ConvergenceWarning, InputError, check_number
from torchbilevel._core.modes import solving
from torchbilevel._core.precision import rough_gradients
from torchbilevel._core.result import Result
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.parameters import Penalties
from torchbilevel._steps.methods import Automatic, Method
from torchbilevel._steps.outer.stopping import Residuals
from torchbilevel._training.checkpoint import Checkpointer
from torchbilevel._training.diagnosis import findings
from torchbilevel._training.loop import Loop
from torchbilevel._training.monitor import Monitor
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.choice import choose_objective
from torchbilevel._training.objectives.clean_pairs import Loss
from torchbilevel._training.processes import Processes, choose_device
from torchbilevel._training.report import Callback, Report
from torchbilevel._training.samples import Samples
from torchbilevel._training.setup import Sampling, Setup
from torchbilevel._training.signals import HeldSignals
from torchbilevel._training.validation import Validation

_DEFAULT_EPOCHS = 10_000
_DEFAULT_STREAM_STEPS = 2000
# The inner and adjoint residuals are measured at least at every this many checks.
_THOROUGH_EVERY = 10


def fit(
    model: InnerProblem,
    data: Any,
    *,
    method: Method | None = None,
    loss: Loss | None = None,
    objective: Objective | None = None,
    penalties: Penalties | None = None,
    tolerance: float = 1e-3,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    patch_size: int | None = None,
    memory: float = 4e9,
    validation: Any = None,
    callbacks: Sequence[Callback] | Callback = (),
    progress: bool = False,
    compile: bool | None = None,
    device: str | torch.device | None = None,
    distributed: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    resume: bool = False,
    seed: int = 0,
) -> Result:
    """Learn ``model``'s parameters, in place, so that ``model(measured)`` comes close to ``clean``.

    Args:
        data: ``(measured, clean)``, or a Dataset, DataLoader or sequence of such pairs. Each is read once.
            A dict after them is that sample's ``given``, as in ``model(measured, given=...)``.
        method: ``Automatic()`` unless given; or ``FIFB``, ``FEFB``, ``AID`` or ``Implicit``.
        loss: ``loss(restored, clean)``, a scalar; by default half the sum of squared errors. It sees two tensors
            as the one batch that they are, and other data one image at a time, whose losses are added.
        objective: what to minimise in place of the distance from clean images.
        penalties: an outer regulariser for a parameter, by name, in place of the model's own.
        tolerance: the relative accuracy of the parameters, roughly.
        max_steps: by default 10,000 epochs, or 2,000 steps of a stream; no limit if ``max_seconds`` is given.
        batch_size: samples in each outer step; by default all of them, or a DataLoader's batch size.
        patch_size: train on a stream of fresh square patches, for as long as the limits say.
        memory: bytes, for each process, of images and their warm state. Data that needs more is streamed.
        validation: more data, whose loss is recorded at steps that double, and at the end.
        callbacks: called with each step's ``Record``; returning ``True`` ends the fit.
        progress: show a bar on stderr.
        compile: compile the whole step; by default only where that saves time.
        device: where to compute; by default CUDA if present. The model ends on the device that it came on.
        distributed: shard the samples over an initialised ``torch.distributed`` group.
        checkpoint: a file, rewritten every ``checkpoint_seconds``, on Ctrl-C or SIGTERM, and at a limit.
        resume: continue from ``checkpoint``, if it exists, exactly as the first run would have.
        seed: of the minibatches and the patches.

    >>> from torchbilevel import TVDenoising
    >>> clean = torch.zeros(32, 32); clean[8:24, 8:24] = 1
    >>> fit(TVDenoising(), (clean + 0.1 * torch.randn(32, 32), clean)).converged
    True
    """
    if not isinstance(model, InnerProblem):
        raise InputError(f"fit takes an InnerProblem, such as TVDenoising(); got {type(model).__name__}")
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be one such as Automatic() or FIFB(tau, theta, sigma); got {method!r}")
    sampling = Sampling(batch_size, patch_size, memory, seed)
    numbers = {
        "tolerance": tolerance,
        "max_steps": max_steps,
        "max_seconds": max_seconds,
        **sampling._asdict(),
    }
    for name, value in numbers.items():
        if value is not None:
            check_number(value, name, positive=name != "seed")
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the file to resume from")
    home = next((p.device for p in model.parameters()), torch.device("cpu"))
    processes, seconds = Processes(distributed, choose_device(device, home)), max_seconds or math.inf
    with solving(), processes.on_device, ExitStack() as stack:
        saver = (
            None if checkpoint is None else Checkpointer(checkpoint, checkpoint_seconds, resume, processes)
        )
        stack.callback(model.to, home)
        processes.share(model.to(processes.device))
        samples = Samples(model, data, memory, paired=objective is None)
        chosen = choose_objective(model, samples, objective, loss)
        setup = Setup(model, samples, chosen, method or Automatic(), penalties or {}, sampling, processes)
        pool = setup.pool
        default_steps = _DEFAULT_EPOCHS * pool.rounds if pool.complete else _DEFAULT_STREAM_STEPS
        steps = max_steps or (math.inf if max_seconds else default_steps)
        validator = (
            None
            if validation is None
            else Validation(Samples(model, validation, memory, objective is None), setup)
        )
        for group in sorted(pool.groups, key=lambda group: group.warm.inner.u.nbytes)[-1:]:
            stack.enter_context(room_for_steps(group.warm.inner.u))
        stack.enter_context(rough_gradients(not pool.complete))
        monitor = Monitor(Loop(setup.scheme, pool, processes, compile, seconds), setup.group, tolerance)
        stack.callback(monitor.finish)
        total = None if pool.complete or max_seconds else int(steps)
        callbacks = [callbacks] if callable(callbacks) else callbacks
        report = Report(setup.step.parameters, callbacks, progress and processes.rank == 0, total)
        stack.callback(report.close)
        if saver:
            saver.attach(setup, monitor, report)
        monitor.loop.expect(min(steps / pool.rounds, 1e9))
        with HeldSignals(saver is not None) as signals:
            status, residuals = _run(monitor, report, saver, signals, validator, steps, seconds)
        monitor.finish()
        causes = [] if status == "stopped" else findings(setup, monitor.loop.outer)
    if not pool.complete and status.startswith("out of"):
        status = "scheduled"
    if processes.rank == 0:
        for cause in causes:
            warnings.warn(cause, stacklevel=2)
        _warn(status, monitor.loop.step, residuals, tolerance, asked_for_stream=patch_size is not None)
    return Result(status, monitor.loop.step, report.history)


def _run(
    monitor: Monitor,
    report: Report,
    saver: Checkpointer | None,
    signals: HeldSignals,
    validation: Validation | None,
    steps: float,
    seconds: float,
) -> tuple[str, Residuals | None]:
    loop, processes = monitor.loop, monitor.loop.processes
    status, residuals, elapsed = None, None, report.seconds() if processes.count == 1 else 0.0

    def count_probe() -> bool:
        late = processes.rank == 0 and report.seconds() >= seconds
        if loop.step + loop.pool.rounds > steps or processes.sum_numbers(late)[0]:
            return False
        for _ in range(loop.pool.rounds):
            loop.step += 1
            report.note(loop.step, loop.loss, loop.outer.alpha)
        return True

    while status is None and loop.step < steps:
        loop.advance(max(loop.step / steps, elapsed / seconds))
        report.note(loop.step, loop.loss, loop.outer.alpha)
        monitor.mark()
        check, early = divmod(loop.step, monitor.interval)
        if early and loop.step < steps:
            if report.callbacks:
                report.flush()
                loop.accelerator.refresh()
            # Processes can agree to stop only where they meet, at a check.
            if processes.count > 1 or not (report.stop_requested or signals.number):
                continue
            if monitor.healthy() and saver:
                saver.save()
            return "stopped", None
        if not monitor.healthy():
            report.flush()
            continue
        clock = report.seconds() if processes.rank == 0 else 0
        elapsed, interrupted, due = processes.sum_numbers(
            clock, bool(signals.number), bool(saver and saver.due())
        )
        limit = "out of steps" if loop.step >= steps else "out of time" if elapsed >= seconds else None
        residuals = monitor.measure(thorough=bool(limit) or check % _THOROUGH_EVERY == 0)
        status = monitor.verdict(residuals, count_probe) or ("out of steps" if loop.step >= steps else limit)
        validates = status or (check >= 4 and check & (check - 1) == 0)
        report.flush(
            outer_residual=residuals.outer,
            inner_residual=residuals.inner,
            adjoint_residual=residuals.adjoint,
            validation_loss=validation.loss() if validation and validates else None,
        )
        if report.callbacks:
            loop.accelerator.refresh()
        if not early:
            monitor.adapt()
        if processes.sum_numbers(report.stop_requested)[0]:
            status = status or "stopped"
        # No verdict is stored: a resumed run reaches it again, for the energy and the loss that it is given.
        if saver and status != "converged" and (status or interrupted or due):
            saver.save()
        if interrupted:
            signals.leave()
    return status or "out of steps", residuals


def _warn(
    status: str, steps: int, residuals: Residuals | None, tolerance: float, *, asked_for_stream: bool
) -> None:
    found = residuals._asdict().items() if residuals else ()
    details = f"tolerance {tolerance:g}; " + ", ".join(f"{name} {x:.1e}" for name, x in found if x)
    if status == "scheduled" and not asked_for_stream:
        message = (
            "the data outgrew `memory` and was streamed, so the result is an estimate and no verified optimum"
        )
    elif status == "stalled":
        message = (
            f"fit stalled at step {steps} and has not converged ({details}): the parameters rest on kinks of the "
            "loss, or at the limit of their precision. Smooth the energy more, or use float64"
        )
    elif status.startswith("out of"):
        message = (
            f"fit ran {status} at step {steps} and has not converged ({details}). "
            "Raise max_steps or max_seconds, or smooth the energy more"
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
