"""Find the images in a folder, and match measured files with clean ones."""

import re
import unicodedata
from pathlib import Path

from torchbilevel._core.errors import InputError
from torchbilevel._io.files import FORMATS, StrPath, extension

# Of the figure that `torchbilevel restore` puts beside each result.
FIGURE_SUFFIX = ".before-after.png"
_MEASURED_SUFFIX = re.compile(r"[-_. ](real|noisy|noise|measured|blur|blurred|blurry|degraded|input|lq)$")
_CLEAN_SUFFIX = re.compile(r"[-_. ](mean|clean|gt|sharp|truth|target|reference|hq)$")


def list_images(folder: StrPath) -> list[Path]:
    """The image files directly in a folder, by name, without hidden files and our own figures. Never empty."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
    entries = [path for path in entries if not path.name.endswith(FIGURE_SUFFIX)]
    # A broken link stays in the list, to be reported when it is read.
    images = [path for path in entries if extension(path) and not path.is_dir()]
    if not images:
        hint = "; subfolders are not searched" if any(path.is_dir() for path in entries) else ""
        raise InputError(f"{folder}: no images in this folder ({', '.join(FORMATS)}){hint}")
    return sorted(images, key=lambda path: (_composed(path.name), path.name))


def match_pairs(
    measured_root: StrPath, clean_root: StrPath, suffixes: tuple[str, str] | None
) -> dict[str, tuple[Path, Path]]:
    """Map each pair's name to its (measured, clean) files. The two folders may be the same one."""
    measured, clean = list_images(measured_root), list_images(clean_root)
    together = measured[0].parent.samefile(clean[0].parent)
    given = suffixes is not None
    if suffixes is None:
        suffixes = _detect_suffixes(measured, clean, together)
    if isinstance(suffixes, str) or len(suffixes) != 2:
        raise InputError(f"suffixes must be (measured, clean), such as ('_real', '_mean'), not {suffixes!r}")
    first, second = (_composed(suffix).lower() for suffix in suffixes)
    if together and first == second:
        raise InputError(
            f"{measured_root}: cannot tell measured files from clean ones; "
            "use two folders, or suffixes such as _real and _mean"
        )
    left = _by_name(measured, first, second if together else "")
    right = _by_name(clean, second, first if together else "")
    lonely = [(path, "clean", name + suffixes[1]) for name, path in left.items() if name not in right]
    lonely += [(path, "measured", name + suffixes[0]) for name, path in right.items() if name not in left]
    if lonely:
        path, role, stem = lonely[0]
        folder = clean_root if role == "clean" else measured_root
        more = f" ({len(lonely)} files have none)" if len(lonely) > 1 else ""
        raise InputError(f"{path} has no {role} partner: expected {stem}.* in {folder}{more}")
    if not left:
        raise InputError(f"{measured_root}: no file name ends in {suffixes[0]!r} or {suffixes[1]!r}")
    if not given:  # A guess must account for every file.
        used = {path.name for path in (*left.values(), *right.values())}
        for path in measured + clean:
            if path.name not in used:
                raise InputError(f"{path} has no partner: its name ends in neither {first} nor {second}")
    return {name: (left[name], right[name]) for name in sorted(left)}


def _detect_suffixes(measured: list[Path], clean: list[Path], together: bool) -> tuple[str, str]:
    if not together and {_stem(p) for p in measured} & {_stem(p) for p in clean}:
        return "", ""
    return _only_suffix(measured, _MEASURED_SUFFIX), _only_suffix(clean, _CLEAN_SUFFIX)


def _only_suffix(paths: list[Path], pattern: re.Pattern[str]) -> str:
    found = sorted({match[0] for path in paths if (match := pattern.search(_stem(path).lower()))})
    if len(found) > 1:
        raise InputError(f"{paths[0].parent}: names end in {' and '.join(found)}; say which suffixes to pair")
    return found[0] if found else ""


def _by_name(paths: list[Path], suffix: str, rival: str) -> dict[str, Path]:
    """The files that end in `suffix`, by the rest of their names. A longer `rival` suffix wins a file."""
    files: dict[str, Path] = {}
    for path in paths:
        stem = _stem(path)
        if not stem.lower().endswith(suffix) or (len(rival) > len(suffix) and stem.lower().endswith(rival)):
            continue
        name = stem[: len(stem) - len(suffix)]
        if name in files:
            raise InputError(f"{files[name]} and {path.name} have the same name; keep one of them")
        files[name] = path
    return files


def _stem(path: Path) -> str:
    return _composed(path.name[: -len(extension(path) or "")]).removesuffix(".ome")


def _composed(name: str) -> str:
    """macOS spells an accented letter as two code points, and other systems as one."""
    return unicodedata.normalize("NFC", name)
