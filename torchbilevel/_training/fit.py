"""``fit``: runs the loop until it has converged, and looks after everything around it."""

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch

from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.errors import ConvergenceWarning, InputError, check_number
from torchbilevel._core.modes import solving
from torchbilevel._core.result import Result
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.parameters import Penalties
from torchbilevel._steps.methods import Automatic, Method
from torchbilevel._training.checkpoint import Checkpointer
from torchbilevel._training.diagnosis import findings
from torchbilevel._training.loop import Loop
from torchbilevel._training.monitor import Monitor
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.choice import choose_objective
from torchbilevel._training.objectives.clean_pairs import Loss
from torchbilevel._training.processes import Processes, choose_device
from torchbilevel._training.report import Callback, Report
from torchbilevel._training.run import Run
from torchbilevel._training.samples import Samples
from torchbilevel._training.setup import Sampling, Setup
from torchbilevel._training.validation import Validation

_DEFAULT_EPOCHS = 10_000
_DEFAULT_STREAM_STEPS = 2000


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
    r"""Learn ``model``'s parameters, in place, so that ``model(measured)`` comes close to ``clean``.

    With the model's energy :math:`F`, the loss :math:`J` and the penalties :math:`R`, this solves

    .. math:: \min_\alpha J(u(\alpha)) + R(\alpha), \qquad u(\alpha) = \arg\min_u F(u; \alpha, z).

    Each step advances :math:`u`, its derivative and :math:`\alpha` once. A fit that ends without having converged
    says so with a :class:`ConvergenceWarning`.

    Args:
        model: the :class:`InnerProblem` whose trainable parameters are learned.
        data: ``(measured, clean)`` or ``measured`` alone, or a Dataset, DataLoader or sequence of either. Each
            sample is read once. A dict after its images is its ``given``, as in ``model(measured, given=...)``.
        method: ``Automatic()`` unless given; or ``FIFB``, ``FEFB``, ``AID`` or ``Implicit``.
        loss: ``loss(restored, clean)``, a scalar; by default half the sum of squared errors. It sees two tensors
            as the one batch that they are, and other data one image at a time, whose losses are added.
        objective: ``SURE()`` or ``HeldOut()``, which need no clean image. Without one, they are the defaults for
            denoising and for a model with an operator.
        penalties: an outer regulariser for a parameter, by name, in place of the model's own.
        tolerance: the relative accuracy of the parameters, roughly.
        max_steps: by default 10,000 epochs, or 2,000 steps of a stream; no limit if ``max_seconds`` is given.
        max_seconds: a limit on the time spent in steps, which is checked every ten epochs.
        batch_size: samples in each outer step; by default all of them, or a DataLoader's batch size.
        patch_size: train on a stream of fresh square patches, for as long as the limits say.
        memory: bytes, for each process, of images and their warm state. Data that needs more is streamed.
        validation: more data, whose loss is recorded at doubling intervals, and at the end.
        callbacks: called with each step's ``Record``; returning ``True`` ends the fit.
        progress: show a bar on stderr.
        compile: compile the whole step; by default only where that saves time.
        device: where to compute; by default CUDA if present. The model ends on the device that it came on.
        distributed: shard the samples over an initialised ``torch.distributed`` group.
        checkpoint: a file, rewritten at intervals, on Ctrl-C or SIGTERM, and at a limit.
        checkpoint_seconds: the time between two checkpoints.
        resume: continue from ``checkpoint``, if it exists, exactly as the first run would have.
        seed: of the minibatches and the patches.

    Returns:
        A :class:`Result`: how the fit ended, and a :class:`Record` of each step.

    Raises:
        InputError: if the data or an argument cannot be used.
        DivergenceError: if the iteration diverges even with far shorter steps.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean = torch.zeros(32, 32); clean[8:24, 8:24] = 1
        >>> noisy, model = clean + 0.1 * torch.randn(32, 32), tb.TVDenoising()
        >>> tb.fit(model, (noisy, clean)).converged
        True
        >>> bool((model(noisy) - clean).norm() < (noisy - clean).norm() / 2)
        True
    """
    sampling = Sampling(batch_size, patch_size, memory, seed)
    limits = {"tolerance": tolerance, "max_steps": max_steps, "max_seconds": max_seconds}
    _check(model, method, limits | sampling._asdict())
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
        read = partial(Samples, model, most_bytes=memory, paired=objective is None)
        objective = choose_objective(model, samples := read(data), objective, loss)
        setup = Setup(model, samples, objective, method or Automatic(), penalties or {}, sampling, processes)
        validator = None if validation is None else Validation(read(validation), setup)
        pool = setup.pool
        default_steps = _DEFAULT_EPOCHS * pool.rounds if pool.complete else _DEFAULT_STREAM_STEPS
        steps = max_steps or (math.inf if max_seconds else default_steps)
        if pool.groups:
            largest = max((group.warm.inner.u for group in pool.groups), key=torch.numel)
            stack.enter_context(room_for_steps(largest, bands=setup.step.traits.bands))
        loop = Loop(setup.scheme, pool, processes, compile, seconds)
        monitor = Monitor(loop, tolerance)
        stack.callback(monitor.finish)
        callbacks = [callbacks] if callable(callbacks) else callbacks
        total = None if pool.complete or max_seconds else int(steps)
        report = Report(loop.parameters, callbacks, progress and processes.rank == 0, total)
        stack.callback(report.close)
        if saver:
            saver.attach(setup, monitor, report)
        loop.expect(min(steps / pool.rounds, 1e9))
        run = Run(monitor, report, saver, validator, steps, seconds)
        with run.signals if saver else nullcontext():
            status = run.finish()
        causes = [] if status == "stopped" else findings(setup, loop.outer)
    if not pool.complete and status.startswith("out of"):
        status = "scheduled"
    if processes.rank == 0:
        for cause in causes:
            warnings.warn(cause, stacklevel=2)
        if status not in ("converged", "stopped") and patch_size is None:
            warnings.warn(_shortfall(status, monitor), ConvergenceWarning, stacklevel=2)
    return Result(status, loop.step, report.history)


def _check(model: Any, method: Any, numbers: dict[str, float | None]) -> None:
    if not isinstance(model, InnerProblem):
        raise InputError(f"fit takes an InnerProblem, such as TVDenoising(); got {type(model).__name__}")
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be one such as Automatic() or FIFB(tau, theta, sigma); got {method!r}")
    for name, value in numbers.items():
        if value is not None:
            check_number(value, name, positive=name != "seed")


def _shortfall(status: str, monitor: Monitor) -> str:
    if status == "scheduled":
        return (
            "the data outgrew `memory` and was streamed, so the result is an estimate and no verified optimum"
        )
    found = monitor.found._asdict().items() if monitor.found else ()
    details = ", ".join(f"{name.replace('_', ' ')} {x:.1e}" for name, x in found if x)
    end = f"at step {monitor.loop.step} and has not converged (tolerance {monitor.tolerance:g}; {details})"
    if status == "stalled":
        return (
            f"fit stalled {end}: the parameters rest on a plateau or on kinks of the loss, or at the limit of their "
            "precision. Raise the tolerance, smooth the energy more, or use float64"
        )
    return f"fit ran {status} {end}. Raise max_steps or max_seconds, or smooth the energy more"
