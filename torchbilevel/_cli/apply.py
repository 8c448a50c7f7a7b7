"""``torchbilevel apply``."""

from argparse import Namespace
from pathlib import Path

from torchbilevel._cli.console import complain, inform, progress, say
from torchbilevel._cli.folder import make_writable
from torchbilevel._cli.group import from_leader, joined, open_device, share_files
from torchbilevel._cli.inputs import Input, announce_guesses, relative_spacing, survey
from torchbilevel._cli.levels import announce_whites, in_library_units, white_levels
from torchbilevel._cli.streaming import restore_file, tasks_for
from torchbilevel._cli.targets import plan_targets
from torchbilevel._cli.trained import Trained, open_trained
from torchbilevel._io.raster import Scale

# Voxels whose proportions differ by less than this share get much the same weight.
_ALIKE = 0.2


def _scales(files: list[Input], trained: Trained, given: float | None) -> list[Scale]:
    """For each file, from its samples to the model's units."""
    whites = white_levels(files, given, trained.file_whites)
    if trained.restorer.white is not None or given:
        announce_whites(whites)
        return [file.scale(whites[file.kind].level / (trained.restorer.white or 1)) for file in files]
    for kind, file in {file.kind: file for file in files}.items():
        if in_library_units(file, level := whites[kind].level) != 1:
            complain(
                f"warning: white seems to be {level:g} in {file.path}, and the model does not say what its own was; "
                f"if it was learned on images whose white is 1, add --white {level:g}"
            )
    return [file.library_units for file in files]


def _mention_volumes(files: list[Input], trained: Trained) -> None:
    volumes = [file for file in files if file.is_volume]
    if volumes and not trained.restorer.volumes:
        inform("The model is for flat images, so each plane of a stack is restored on its own.")
    elif trained.spacing:
        for file in volumes:
            own = relative_spacing([file], None) or trained.spacing
            if any(abs(a / b - 1) > _ALIKE for a, b in zip(own, trained.spacing, strict=True)):
                complain(
                    f"warning: the voxels of {file.path} are as {own}, and the model's as {trained.spacing}"
                )


def _plan(options: Namespace, trained: Trained) -> list[tuple[Input, Path, Scale]]:
    targets = plan_targets(options.inputs, options.out, options.overwrite)
    # Decoding twice costs little beside restoring, and finds the one bad file before the long work.
    files = [
        survey(source, options.axes, volumes=trained.learned_on_volumes, to_rewrite=True)
        for source in targets
    ]
    for file in files:
        trained.restorer.check(file.path, file.shape)
    make_writable(options.out)
    announce_guesses(files)
    _mention_volumes(files, trained)
    return list(zip(files, targets.values(), _scales(files, trained, options.white), strict=True))


def run(options: Namespace) -> None:
    device = open_device(options.device)
    trained = open_trained(options.run, device)
    with joined(device, training=False):
        plan = from_leader(lambda: _plan(options, trained))

        def restore(item: tuple[int, tuple[Input, Path, Scale]], together: bool) -> None:
            number, (file, target, scale) = item
            tasks = tasks_for(file, [trained.restorer])
            with progress(desc=f"{number}/{len(plan)}", total=len(tasks), unit="tile") as bar:
                restore_file(file, target, tasks, scale, together, bar.update)
            say(str(target))

        share_files(list(enumerate(plan, 1)), restore)
