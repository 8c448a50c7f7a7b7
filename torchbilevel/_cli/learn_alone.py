"""``torchbilevel learn`` with measured images alone."""

from argparse import Namespace
from typing import Any

import torch

from torchbilevel._cli.console import complain, counted, inform, say
from torchbilevel._cli.deadline import Deadline
from torchbilevel._cli.folder import RunFolder, make_writable, write_document
from torchbilevel._cli.inputs import announce_guesses, describe_spacing, middle, relative_spacing, survey
from torchbilevel._cli.levels import announce_whites, white_levels
from torchbilevel._cli.psf import read_psf
from torchbilevel._cli.restorer import NoiseAwareRestorer
from torchbilevel._cli.sampling import draw_sample
from torchbilevel._cli.self_supervised import SHOWN, check_measurable, describe, estimates, learn_from
from torchbilevel._cli.sources import check_alike
from torchbilevel._io.saving import save
from torchbilevel._models.pretrained import pretrained
from torchbilevel._models.regularizers import TV
from torchbilevel._training.restoration.components import WORKING_NOISE
from torchbilevel.data._channels import common_channels, with_channels
from torchbilevel.data._folders import list_images


def run(options: Namespace, folder: RunFolder, device: torch.device) -> None:
    """It takes seconds, so it keeps no checkpoint."""
    if options.resume and folder.finished():
        return say(folder.nothing_to_resume())
    if not options.resume and not options.overwrite:
        folder.check_free()
    files = [survey(path, options.axes, volumes=True) for path in list_images(options.measured)]
    for file in files:
        check_measurable(file)
    volumes, whites = check_alike(files), white_levels(files, options.white)
    channels = common_channels({file.path: file.shape[1] for file in files}, options.grey)
    smallest = [min(file.shape[axis] for file in files) for axis in (2, 3, 4)]
    psf, spacing = (
        read_psf(options.psf, smallest) if options.psf else None,
        relative_spacing(files, options.spacing),
    )
    make_writable(folder.path)
    announce_guesses(files)
    announce_whites(whites)
    for note in filter(None, (psf, volumes and describe_spacing(spacing))):
        inform(str(note))

    # In the first file's own units, so that the noise is told in its counts.
    white = whites[files[0].kind].level
    scales = [file.scale(whites[file.kind].level / white) for file in files]
    sample = [
        with_channels(piece, channels)
        for piece in draw_sample(files, scales, psf.kernel.shape if psf else ())
    ]
    say(f"Learning from {counted(len(files), 'volume' if volumes else 'image')}, with no clean one.")
    more: dict[str, Any] = {
        "max_seconds": (deadline := Deadline(options)).for_training(),
        "seed": options.seed,
    }
    if options.regularizer in ("tv", "isotropic-tv"):
        more["regularizer"] = TV(isotropic=options.regularizer != "tv", spacing=spacing)
    elif options.regularizer == "pretrained":
        more["regularizer"] = pretrained(WORKING_NOISE, 3 if channels == 3 else 1)
    learned = learn_from(sample, options, psf, spacing, device, **more)
    # What lies beyond the frame of these files says nothing of others.
    learned.levels = learned.levels and learned.levels._replace(boundaries=())
    say("\n".join(lines := describe(learned, white)))

    result = learned.result
    report = {
        "task": options.task,
        "regularizer": options.regularizer or learned.description,
        "kernel_size": psf and max(psf.kernel.shape[-2:]),
        "simulation": None,
        "seed": options.seed,
        "channels": channels,
        "crop": None,
        "training_images": [file.path.name for file in files],
        "white": {"model": white, "files": {kind: found.level for kind, found in whites.items()}},
        "volumes": volumes,
        "spacing": spacing,
        "restoration": learned.settings(),
        "status": result and result.status,
        "converged": result and result.converged,
        "steps": result.steps if result else 0,
        "seconds": result.history[-1].seconds if result else 0,
        "weight": learned.weight,
        "scores": {
            "estimated": True,
            "held_out": False,
            "crop": None,
            "images": [],
            "mean": estimates(learned, white),
        },
    }
    # The model means nothing without its report, so it is the last to come and the first to go.
    folder.model.unlink(missing_ok=True)
    folder.forget_outcome()
    write_document(folder.report, "report", report)
    save(learned.stored_model(), folder.model)
    folder.drop_checkpoint()

    # Matplotlib takes a while to import, which a refusal should not wait for.
    from torchbilevel._cli.figure import write_before_and_after

    size = sample[0].shape[1:]
    box: Any = (..., *middle(size, SHOWN[-len(size) :]))
    shown = sample[0][box]
    restored = NoiseAwareRestorer(learned.model, learned.settings(), device).image(shown)
    before, after = (x if volumes else x[:, None] for x in (shown, restored))
    write_before_and_after(
        folder.figure, before, after, "" if psf else lines[-1], spacing[0] if spacing else 1, bool(psf)
    )
    say(f"\nWrote {folder.model}, {folder.figure.name} and {folder.report.name}.")
    if overrun := deadline.overrun():
        complain(overrun)
