"""Where results go, and the checks that none of them takes the place of something else."""

import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from torchbilevel._core.errors import InputError
from torchbilevel.data._folders import list_images


def _identity(path: Path) -> tuple[int, int]:
    """The same for every link to a file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def plan_targets(
    inputs: Sequence[Path],
    out: Path,
    overwrite: bool,
    *,
    beside: Callable[[Path], Path] | None = None,
    also_read: Sequence[Path] = (),
) -> dict[Path, Path]:
    """Each input file and its result. `beside` names one more file that is written with each result."""
    sources = [file for path in inputs for file in (list_images(path) if path.is_dir() else [path])]
    originals = {_identity(source): source for source in (*sources, *also_read)}
    by_name: dict[str, Path] = {}
    for source in sources:
        # On some file systems, names that differ only in case or in the spelling of accents are one file.
        first = by_name.setdefault(unicodedata.normalize("NFC", source.name).casefold(), source)
        if not first.samefile(source):
            raise InputError(
                f"{first} and {source} would both be written to {out / source.name}; give each its own --out"
            )
    targets = {source: out / source.name for source in by_name.values()}
    written = [*targets.values(), *(map(beside, targets.values()) if beside else ())]
    # Resolved, because `new/../photos` exists only once `new` has been made.
    for target in (target for target in written if target.resolve().exists()):
        if original := originals.get(_identity(target.resolve())):
            raise InputError(f"writing {target} would overwrite the input {original}; choose another --out")
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if not overwrite:
            raise InputError(f"{target} exists; choose another --out, or add --overwrite to replace it")
    return targets
