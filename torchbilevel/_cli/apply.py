"""``torchbilevel apply``."""

import unicodedata
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from torchbilevel._cli.console import say
from torchbilevel._cli.folder import make_writable, open_model
from torchbilevel._cli.group import open_device
from torchbilevel._cli.restorer import Restorer
from torchbilevel._core.errors import InputError
from torchbilevel._io.image_files import check_format, read_raster, write_raster
from torchbilevel.data._folders import list_images


def _identity(path: Path) -> tuple[int, int]:
    """The same for every link to a file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _targets(inputs: Sequence[Path], out: Path, overwrite: bool) -> dict[Path, Path]:
    sources = [file for path in inputs for file in (list_images(path) if path.is_dir() else [path])]
    originals = {_identity(source): source for source in sources}
    by_name: dict[str, Path] = {}
    for source in sources:
        # On some file systems, names that differ only in case or in the spelling of accents are one file.
        first = by_name.setdefault(unicodedata.normalize("NFC", source.name).casefold(), source)
        if not first.samefile(source):
            raise InputError(
                f"{first} and {source} would both be written to {out / source.name}; give each its own --out"
            )
    targets = {source: out / source.name for source in by_name.values()}
    # Resolved, because `new/../photos` exists only once `new` has been made.
    for target in (target for target in targets.values() if target.resolve().exists()):
        if original := originals.get(_identity(target.resolve())):
            raise InputError(f"writing {target} would overwrite the input {original}; choose another --out")
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if not overwrite:
            raise InputError(f"{target} exists; choose another --out, or add --overwrite to replace it")
    return targets


def run(options: Namespace) -> None:
    restorer = Restorer(open_model(options.run), open_device(options.device))
    targets = _targets(options.inputs, options.out, options.overwrite)
    # Decoding twice costs little beside restoring, and finds the one bad file before the long work.
    tiles = 0
    for source, target in targets.items():
        raster = read_raster(source)
        check_format(target, raster)
        tiles += restorer.check(source, raster)
        del raster
    make_writable(options.out)
    with tqdm(total=tiles, unit="tile", dynamic_ncols=True, leave=False) as bar:
        for source, target in targets.items():
            write_raster(target, restorer(read_raster(source), bar.update))
            with bar.external_write_mode():
                say(str(target))
