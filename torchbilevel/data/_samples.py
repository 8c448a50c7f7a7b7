"""The photographs that are installed with scikit-image."""

import importlib.util
from pathlib import Path

from torchbilevel._core.errors import InputError

# Each is a file inside scikit-image's wheel. Published figures depend on this split: never change it.
_SAMPLES = {
    "train": ("astronaut.png", "coffee.png", "coins.png", "rocket.jpg"),
    "test": ("camera.png", "chelsea.png"),
}


def sample_paths(split: str) -> list[Path]:
    names = {**_SAMPLES, "all": _SAMPLES["train"] + _SAMPLES["test"]}.get(split)
    if names is None:
        raise InputError(f"split must be 'train', 'test' or 'all', not {split!r}")
    # The loaders in skimage.data would download a missing file, and are slow to import.
    spec = importlib.util.find_spec("skimage")
    paths = [Path(spec.origin).parent / "data" / name for name in names] if spec and spec.origin else []
    if not paths or not all(path.is_file() for path in paths):
        raise InputError("the sample photographs are missing; install scikit-image from its wheel")
    return paths
