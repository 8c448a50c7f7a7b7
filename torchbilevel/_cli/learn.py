"""``torchbilevel learn``."""

import math
import time
import warnings
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from torchbilevel._cli import learn_alone
from torchbilevel._cli.console import complain, counted, is_leader, progress, say
from torchbilevel._cli.deadline import Deadline
from torchbilevel._cli.folder import RunFolder, write_document
from torchbilevel._cli.group import from_leader, joined, leader_first, open_device
from torchbilevel._cli.job import Job, centre
from torchbilevel._cli.scores import score, summary, table
from torchbilevel._cli.sources import Example
from torchbilevel._core.errors import InputError
from torchbilevel._core.result import Result
from torchbilevel._io.saving import save
from torchbilevel._training.fit import fit

# A kernel's fine detail is poorly determined and settles slowly; fit's own limit would take many minutes.
_DEBLUR_STEPS = 2000
# Against a deadline, a crop of this side is always scored. It shows how much more there is time for.
_PROBE = 96
# The figure and the files need the rest of the time.
_SCORING_SHARE = 0.6


def run(options: Namespace) -> None:
    folder, device = RunFolder(options.out), open_device(options.device)
    if options.measured and not options.clean:
        if is_leader():
            learn_alone.run(options, folder, device)
        return
    try:
        with joined(device, training=True):
            job = leader_first(lambda: _prepare(options, folder, device))
            if job is None:
                say(folder.nothing_to_resume())
                return
            result = _fit(options, folder, job, device)
        if is_leader():
            _conclude(options, folder, job, result)
    except (KeyboardInterrupt, SystemExit) as stop:
        if folder.checkpoint.exists():
            stop.add_note(f"to continue from {folder.checkpoint}, run the command again with --resume")
        raise


def _prepare(options: Namespace, folder: RunFolder, device: torch.device) -> Job | None:
    if options.resume and folder.finished():
        return None
    if is_leader() and not options.resume and not options.overwrite:
        folder.check_free()
    if not is_leader() and options.resume and not folder.settings.exists():
        raise InputError(f"to resume, {folder.path} must be on a file system that all machines share")
    job = Job(options, device, as_read=options.resume and folder.begun_without_white_levels())
    if is_leader():
        folder.begin(job.settings(options), options.resume)
    return job


def _fit(options: Namespace, folder: RunFolder, job: Job, device: torch.device) -> Result:
    job.announce(options)
    noun = (
        "volume"
        if job.pairs.volumes
        else {1: "grey image", 3: "colour image"}.get(job.pairs.channels, "image")
    )
    what = counted(len(job.names), noun)
    cropped = f", cut to their central {job.crop}×{job.crop} (see --crop)" if job.crop else ""
    resumes = options.resume and folder.checkpoint.exists()
    say(f"{'Resuming' if resumes else 'Training'} on {what}{cropped}.")
    default_steps = _DEBLUR_STEPS if options.task == "deblur" and not options.max_seconds else None
    with warnings.catch_warnings():
        # Said below instead, in terms of the command's own options.
        warnings.filterwarnings("ignore", "fit ran out of")
        return fit(
            job.model,
            job.data,
            max_steps=options.max_steps or default_steps,
            max_seconds=from_leader(Deadline(options).for_training),
            patch_size=job.patch_size,
            # Also into a log, where it is the only record of how a long run is going.
            progress=True,
            compile=options.compile,
            device=device,
            checkpoint=folder.checkpoint,
            checkpoint_seconds=options.checkpoint_seconds,
            resume=options.resume,
            seed=options.seed,
        )


def _verdict(result: Result) -> str:
    steps = counted(result.steps, "step")
    if result.status == "scheduled":
        return f"Trained for {steps} on a stream of patches, which has no optimum to verify"
    if result.converged:
        return f"Converged in {steps}"
    return f"NOT CONVERGED: {'' if result.status == 'stalled' else 'ran '}{result.status} after {steps}"


def _restore_scored(job: Job, deadline: Deadline) -> tuple[list[Example], list[Tensor], int | None]:
    """The examples that there is time for, their restorations, and the side to which they were cut."""
    examples, crop, done = job.scored, job.scored_crop, []
    if deadline.left() < math.inf:
        least, start = max(_PROBE, 2 * job.kernel_size), time.monotonic()
        probe = centre(examples[0], least)
        done = [job.restorer.image(probe.measured)]
        affordable = _SCORING_SHARE * max(0, deadline.left()) / (time.monotonic() - start)
        side = max(least, int(least * math.sqrt(affordable / len(examples))))
        if any(max(example.clean.shape[-2:]) > side for example in examples):
            examples, crop = [centre(example, side) for example in examples], side
        done = done if examples[0].clean.shape == probe.clean.shape else []
    with progress(examples[len(done) :], desc="scoring", unit="image") as bar:
        for example in bar:
            if not done or deadline.left() > 0:
                done.append(job.restorer.image(example.measured))
    return examples[: len(done)], done, crop


def _conclude(options: Namespace, folder: RunFolder, job: Job, result: Result) -> None:
    # The model goes first, so that nothing which follows can cost it.
    folder.forget_outcome()
    save(job.model, folder.model)
    owner: Any = getattr(job.model, "regularizer", job.model)
    weight = owner.weight.item()
    say(f"{_verdict(result)}.\nLearned weight: {weight:.6g}")

    scored, restored, crop = _restore_scored(job, deadline := Deadline(options))
    scores = summary(list(map(score, scored, restored)))
    cropped = f" (central {crop}×{crop})" if crop else ""
    if (len(scored), crop) != (len(job.scored), job.scored_crop):
        cropped += ", as far as --max-seconds allowed"
    if job.held_out:
        say(f"\nOn {counted(len(scored), 'image')} held out from training{cropped}:")
    else:
        reason = "there is only one image" if len(job.names) == 1 else "--hold-out is 0"
        say(f"\nNothing is held out, as {reason}. These are training figures{cropped}:")
    say(table(scores))

    # Matplotlib takes a while to import, which a refusal should not wait for.
    from torchbilevel._cli.figure import write_figure

    role = "held out" if job.held_out else "a training image"
    title = f"{scored[0].name} ({role}), weight {weight:.4g}. {_verdict(result).split(',')[0]}"
    write_figure(folder.figure, job, result, scored[0], restored[0], title)
    outcome = {
        "status": result.status,
        "converged": result.converged,
        "steps": result.steps,
        "seconds": result.history[-1].seconds,
        "weight": weight,
        "scores": {"held_out": bool(job.held_out), "crop": crop, **scores},
    }
    write_document(folder.report, "report", job.settings(options) | outcome)
    say(f"\nWrote {folder.model}, {folder.figure.name} and {folder.report.name}.")

    if overrun := deadline.overrun():
        complain(overrun)
    if scores["mean"]["psnr_after"] < scores["mean"]["psnr_before"] - 0.01:
        complain("warning: the restored images are further from the clean ones than the measured images are")
    if result.converged or result.status == "scheduled":
        folder.drop_checkpoint()
    elif result.status != "stalled":
        limit = "--max-steps" if result.status == "out of steps" else "--max-seconds"
        complain(f"warning: the fit has not converged; to go on, add --resume and a larger {limit}")
