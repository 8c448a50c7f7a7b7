"""Datasets of image files."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchbilevel._core.errors import InputError
from torchbilevel._io.image_files import StrPath, read_raster
from torchbilevel._io.raster import Raster
from torchbilevel.data._folders import list_images, match_pairs

Transform = Callable[[Tensor], Tensor]

_CACHE_BYTES = 256 * 2**20
# ITU-R BT.601, as in Pillow's mode "L".
_LUMA = (0.299, 0.587, 0.114)
# Each is a file inside scikit-image's wheel. Published figures depend on this split: never change it.
_SAMPLES = {
    "train": ("astronaut.png", "coffee.png", "coins.png", "rocket.jpg"),
    "test": ("camera.png", "chelsea.png"),
}


class _Images:
    """Files that come out with one number of channels.

    Each is decoded once at the start, so that a bad one stops a run before it begins and not an hour in.
    Those that fit in the cache are never decoded again.
    """

    def __init__(self, paths: Sequence[Path], grey: bool) -> None:
        self._cache: dict[Path, Raster] = {}
        self.sizes: dict[Path, str] = {}
        examples: dict[int, Path] = {}
        room = _CACHE_BYTES
        for path in paths:
            raster = read_raster(path)
            channels, height, width = raster.shape
            self.sizes[path] = f"{width}x{height}"
            examples.setdefault(channels, path)
            if (size := raster.pixels.nbytes + getattr(raster.alpha, "nbytes", 0)) <= room:
                self._cache[path] = raster
                room -= size
        if (others := examples.keys() - {1, 3}) and (grey or len(examples) > 1):
            count = min(others)
            reason = "cannot be made grey" if grey else "other images have another number"
            raise InputError(f"{examples[count]} has {count} channels, and {reason}")
        self._channels = 1 if grey else max(examples)

    def read(self, path: Path) -> Tensor:
        image = (self._cache.get(path) or read_raster(path)).tensor()
        if len(image) > self._channels:
            return torch.tensordot(image.new_tensor([_LUMA]), image, dims=1)
        return image.expand(self._channels, -1, -1).contiguous()


class ImageFiles(Dataset[Tensor]):
    """Clean images from a list of files, as float32 (C, H, W) tensors."""

    def __init__(self, paths: Sequence[Path], *, transform: Transform | None = None, grey: bool = False):
        self.paths = list(paths)
        self.names = [path.name for path in self.paths]
        self.transform = transform
        self._images = _Images(self.paths, grey)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        image = self._images.read(self.paths[index])
        return image if self.transform is None else self.transform(image)


class ImageFolder(ImageFiles):
    """The images directly in `root`, by name, as float32 (C, H, W) tensors.

    `grey` turns colour into one channel. Otherwise a grey image among colour ones is repeated into three.
    `names` and `paths` list the items.
    """

    def __init__(self, root: StrPath, *, transform: Transform | None = None, grey: bool = False) -> None:
        super().__init__(list_images(root), transform=transform, grey=grey)


class Samples(ImageFiles):
    """Photographs that are installed with scikit-image: four in "train", two in "test", or "all" six."""

    def __init__(
        self,
        split: Literal["train", "test", "all"] = "train",
        *,
        transform: Transform | None = None,
        grey: bool = False,
    ) -> None:
        names = {**_SAMPLES, "all": _SAMPLES["train"] + _SAMPLES["test"]}.get(split)
        if names is None:
            raise InputError(f"split must be 'train', 'test' or 'all', not {split!r}")
        # The loaders in skimage.data would download a missing file, and are slow to import.
        spec = importlib.util.find_spec("skimage")
        paths = [Path(spec.origin).parent / "data" / name for name in names] if spec and spec.origin else []
        if not paths or not all(path.is_file() for path in paths):
            raise InputError("the sample photographs are missing; install scikit-image from its wheel")
        super().__init__(paths, transform=transform, grey=grey)


class PairedFolder(Dataset[tuple[Tensor, Tensor]]):
    """Real `(measured, clean)` pairs, matched by name whatever their extensions.

    With `clean_root`, `root` holds the measured files. Without it, `root` holds both, told apart by
    `suffixes=(measured, clean)`; common ones such as `_real` and `_mean` are found unasked.
    `transform` gets a pair as one (2, C, H, W) tensor, so that a random crop or flip is the same in both.
    `names` and `paths` list the items.
    """

    def __init__(
        self,
        root: StrPath,
        clean_root: StrPath | None = None,
        *,
        suffixes: tuple[str, str] | None = None,
        transform: Transform | None = None,
        grey: bool = False,
    ) -> None:
        pairs = match_pairs(root, root if clean_root is None else clean_root, suffixes)
        self.names = list(pairs)
        self.paths = list(pairs.values())
        self.transform = transform
        self._images = _Images([path for pair in self.paths for path in pair], grey)
        sizes = self._images.sizes
        for measured, clean in self.paths:
            if sizes[measured] != sizes[clean]:
                raise InputError(
                    f"a pair's sizes differ: {measured} is {sizes[measured]} and {clean} is {sizes[clean]}"
                )

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        measured, clean = map(self._images.read, self.paths[index])
        if self.transform is not None:
            measured, clean = self.transform(torch.stack([measured, clean]))
        return measured, clean
