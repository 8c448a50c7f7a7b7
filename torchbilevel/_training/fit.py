"""``fit``: runs the loop until it has converged, and looks after everything around it."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch

from torchbilevel._accelerate.heap import keeping_all_freed_memory
from torchbilevel._core.errors import ConvergenceWarning, InputError, check_number
from torchbilevel._functionals.penalties import Penalty
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.methods import Automatic, Method
from torchbilevel._steps.single import Loss
from torchbilevel._steps.solve import autograd_available
from torchbilevel._training.checkpoint import Checkpointer
from torchbilevel._training.loop import Loop, Residuals
from torchbilevel._training.plan import Plan, Sampling
from torchbilevel._training.processes import Processes, choose_device
from torchbilevel._training.report import Callback, Report
from torchbilevel._training.result import Result
from torchbilevel._training.samples import Samples
from torchbilevel._training.validation import Validation

_DEFAULT_EPOCHS = 10_000
_DEFAULT_STREAM_STEPS = 2000
# The inner and adjoint residuals are measured at least at every this many reviews.
_THOROUGH_EVERY = 10


def fit(
    model: InnerProblem,
    data: Any,
    *,
    method: Method | None = None,
    loss: Loss | None = None,
    penalties: Mapping[str, Penalty | None] | None = None,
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
        method: ``Automatic()`` unless given; or ``FIFB``, ``FEFB``, ``AID`` or ``Implicit``.
        loss: ``loss(restored, clean)``, a scalar; by default half the sum of squared errors. It sees two tensors
            as the one batch that they are, and other data one image at a time, whose losses are added.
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
    limits = {
        "max_steps": max_steps,
        "max_seconds": max_seconds,
        "batch_size": batch_size,
        "patch_size": patch_size,
    }
    for name, value in {**limits, "tolerance": tolerance, "memory": memory}.items():
        if value is not None:
            check_number(value, name, positive=True)
    check_number(seed, "seed")
    home = next((p.device for p in model.parameters()), torch.device("cpu"))
    processes = Processes(distributed, choose_device(device, home))
    with ExitStack() as stack:
        stack.enter_context(autograd_available())
        stack.enter_context(keeping_all_freed_memory())
        saver = Checkpointer(checkpoint, checkpoint_seconds, resume, processes)
        stack.callback(model.to, home)
        processes.share(model.to(processes.device))
        sampling = Sampling(batch_size, patch_size, memory, seed)
        plan = Plan(
            model, Samples(data, memory), method or Automatic(), loss, penalties or {}, sampling, processes
        )
        default_steps = _DEFAULT_STREAM_STEPS if plan.pool.streams else _DEFAULT_EPOCHS * plan.pool.rounds
        steps = max_steps or (math.inf if max_seconds else default_steps)
        validator = Validation(validation, plan)
        loop = Loop(plan, plan.compile_schedule(compile, steps, max_seconds or math.inf))
        stack.callback(loop.finish)
        total = int(steps) if plan.pool.streams and not max_seconds else None
        callbacks = [callbacks] if callable(callbacks) else callbacks
        report = Report(plan.parameters, callbacks, progress and processes.rank == 0, total)
        stack.callback(report.close)
        stack.enter_context(saver.watching(loop, report))
        status, residuals = _run(loop, report, saver, validator, tolerance, steps, max_seconds or math.inf)
    if processes.rank == 0:
        _warn(status, loop.step, residuals, tolerance, asked_for_stream=patch_size is not None)
    return Result(status, loop.step, report.history)


def _run(
    loop: Loop,
    report: Report,
    saver: Checkpointer,
    validation: Validation,
    tolerance: float,
    steps: float,
    seconds: float,
) -> tuple[str, Residuals | None]:
    processes, streams = loop.plan.processes, loop.pool.streams
    out_of_steps, out_of_time = ("scheduled", "scheduled") if streams else ("out of steps", "out of time")
    status, residuals, elapsed = None, None, report.seconds() if processes.count == 1 else 0.0
    while status is None and loop.step < steps:
        loop.advance(max(loop.step / steps, elapsed / seconds))
        report.note(loop.step, loop.loss, loop.alpha)
        due = loop.step % loop.interval == 0
        if not due and loop.step < steps:
            if report.callbacks:
                report.flush()
            # Processes can agree to stop only where they meet, at a review.
            if processes.count > 1 or not (report.stop_requested or saver.interrupted):
                continue
            if loop.healthy():
                saver.save_and_leave_if(saver.interrupted)
            return "stopped", None
        if not loop.healthy():
            report.flush()
            continue
        clock = report.seconds() if processes.rank == 0 else 0
        elapsed, interrupted, save = processes.sum_numbers(clock, saver.interrupted, saver.due())
        last = loop.step >= steps or elapsed >= seconds
        residuals = loop.measure(
            tolerance, thorough=last or loop.step % (_THOROUGH_EVERY * loop.interval) == 0
        )
        if due and not streams and residuals.meet(tolerance):
            status = "converged"
        elif loop.stalled(residuals, tolerance):
            status = "stalled"
        elif last:
            status = out_of_steps if loop.step >= steps else out_of_time
        report.flush(
            outer_residual=residuals.outer,
            inner_residual=residuals.inner,
            adjoint_residual=residuals.adjoint,
            validation_loss=validation.loss(loop.step // loop.interval, last=status is not None),
        )
        if due:
            loop.review()
        if processes.sum_numbers(report.stop_requested)[0]:
            status = status or "stopped"
        # No verdict is stored: a resumed run reaches it again, for the energy and the loss that it is given.
        if status != "converged" and (status or interrupted or save):
            saver.save_and_leave_if(bool(interrupted))
    return status or out_of_steps, residuals


def _warn(
    status: str, steps: int, residuals: Residuals | None, tolerance: float, *, asked_for_stream: bool
) -> None:
    found = residuals._asdict().items() if residuals else ()
    details = f"tolerance {tolerance:g}; " + ", ".join(
        f"{name} {x:.1e}" for name, x in found if x is not None
    )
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
