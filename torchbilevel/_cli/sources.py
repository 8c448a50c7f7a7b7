"""From the data options to (measured, clean) pairs."""

import math
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel import data
from torchbilevel._cli.restorer import Restorer, as_raster
from torchbilevel._core.errors import InputError
from torchbilevel._training.objectives.clean_pairs import check_scales
from torchbilevel.data._degradations import Degradation

# Far wider than any blur that can be undone; it keeps a slip of the finger from filling the memory.
_WIDEST_GAUSSIAN = 100


class Example(NamedTuple):
    name: str
    measured: Tensor
    clean: Tensor


class Simulation(NamedTuple):
    """How measurements are made from clean images."""

    noise: float
    kernel: Tensor | None

    def as_json(self) -> dict[str, Any]:
        return {"noise": self.noise, "kernel": None if self.kernel is None else self.kernel.tolist()}


def blur_kernel(text: str) -> Tensor:
    """What ``--blur`` names, with a sum of 1."""
    try:
        width = float(text)
    except ValueError:
        planes = data.read_image(Path(text).expanduser())
        kernel = planes.mean(0)
        if not kernel.sum() > 0:
            raise InputError(f"{text}: a blur kernel's entries must have a positive sum") from None
    else:
        if not 0 < width <= _WIDEST_GAUSSIAN:
            raise InputError(f"--blur must be a file, or above 0 and at most {_WIDEST_GAUSSIAN}; got {text}")
        radius = math.ceil(3 * width)
        profile = torch.exp(-0.5 * (torch.arange(-radius, radius + 1, dtype=torch.float64) / width) ** 2)
        kernel = torch.outer(profile, profile).float()
    return kernel / kernel.sum()


def open_pairs(options: Namespace, simulation: Simulation | None) -> Any:
    """A dataset of pairs with ``names``. Every file has been decoded once."""
    if simulation is None:
        suffixes = options.suffixes and tuple(options.suffixes)
        return data.PairedFolder(options.measured, options.clean, suffixes=suffixes, grey=options.grey)
    images: Any
    if options.images is None:
        images = data.Samples("all", grey=True)
    elif options.images == "kodak" and not Path("kodak").is_dir():
        images = data.Kodak(download=True, grey=options.grey)
    else:
        images = data.ImageFolder(options.images, grey=options.grey)
    steps: list[Degradation] = [] if simulation.kernel is None else [data.KernelBlur(simulation.kernel)]
    return data.Degraded(images, *steps, data.GaussianNoise(simulation.noise), seed=options.seed)


def reserved_samples(options: Namespace, names: list[str]) -> list[int] | None:
    """If the images are the sample photographs, those of them that are kept for scoring."""
    if options.images is None and options.clean is None:
        return [names.index(name) for name in data.Samples("test").names]
    return None


def examples(pairs: Any, indices: Iterable[int]) -> Iterable[Example]:
    for index in indices:
        try:
            yield Example(pairs.names[index], *pairs[index])
        except InputError as error:
            raise InputError(f"{pairs.names[index]}: {error}") from None


def check_all(found: Iterable[Example], restorer: Restorer) -> None:
    """Raise what restoring or training on these would raise later."""
    total = torch.zeros(2, dtype=torch.float64)
    for example in found:
        restorer.check(example.name, as_raster(example.measured))
        total += torch.stack([torch.linalg.vector_norm(x).double() ** 2 for x in example[1:]])
    check_scales(total)
