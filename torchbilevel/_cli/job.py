"""What ``learn`` will do: the model, the images to train on, and those to score on."""

import math
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Subset

from torchbilevel._cli.arguments import DEFAULT_BLUR, DEFAULT_KERNEL_SIZE, DEFAULT_NOISE
from torchbilevel._cli.restorer import Restorer
from torchbilevel._cli.sources import (
    Example,
    Simulation,
    blur_kernel,
    check_all,
    examples,
    open_pairs,
    reserved_samples,
)
from torchbilevel._core.errors import InputError
from torchbilevel._core.metrics import peak
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.filters import FilterBank
from torchbilevel._models.variational import Deconvolution, TVDenoising, VariationalModel
from torchbilevel._operators.kernels import FreeKernel

# How many values to train on unless --crop says otherwise. A weight or a kernel is settled long before the
# pixels of a folder of photographs run out, and every step visits all of them. Filters draw patches instead.
_TRAINING_VALUES = {"denoise": 4e6, "deblur": 1.5e5, "filters": 1e8}
_LEAST_CROP, _LARGEST_CROP = 64, 1024
_MOST_HELD_OUT = 8
_PATCH = 48


def _centre(example: Example, side: int) -> Example:
    def cut(x: Tensor) -> Tensor:
        top, left = (max(0, n - side) // 2 for n in x.shape[-2:])
        return x[:, top : top + side, left : left + side].clone()

    return Example(example.name, cut(example.measured), cut(example.clean)) if side else example


def _held_out(options: Namespace, names: list[str]) -> list[int]:
    count, wanted = len(names), options.hold_out
    if wanted is None and (reserved := reserved_samples(options, names)):
        return reserved
    if wanted is None:
        wanted = min(math.ceil(count / 5), _MOST_HELD_OUT, count - 1)
    if wanted >= count:
        raise InputError(f"--hold-out {wanted} leaves none of the {count} images to train on")
    # Spread out, because neighbours by name are often of one scene.
    return [(i + 1) * count // wanted - 1 for i in range(wanted)]


class Job:
    """Making one reads and checks all the data. ``scored`` are training images only if none is held out."""

    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.simulation = self._simulation(options)
        self.kernel_size = self._kernel_size(options)
        streams = options.regularizer.endswith("filters")
        pairs = open_pairs(options, self.simulation)
        self.held_out = _held_out(options, pairs.names)
        training = [i for i in range(len(pairs)) if i not in self.held_out]
        self.names = [pairs.names[i] for i in training]

        (first,) = examples(pairs, training[:1])
        self.channels, side = len(first.clean), options.crop
        if side is None:
            each = _TRAINING_VALUES["filters" if streams else options.task] / (len(training) * self.channels)
            side = max(min(math.isqrt(int(each)), _LARGEST_CROP), _LEAST_CROP, 4 * self.kernel_size)
        elif 0 < side < self.kernel_size:
            raise InputError(f"--crop {side} is smaller than the kernel ({self.kernel_size} pixels across)")
        self.white = peak(first.clean)
        self.model = self._model(options, first)
        restorer = Restorer(self.model, device)

        kept, shapes = [], []
        for example in examples(pairs, training):
            shapes.append(example.clean.shape[-2:])
            if side:
                kept.append(_centre(example, side))
        check_all(kept or examples(pairs, training), restorer)
        # Whole images may outgrow the memory, so fit reads them as it needs them.
        self.data: Any = [(x.measured, x.clean) for x in kept] or Subset(pairs, training)
        self.crop = side if 0 < side < max(map(max, shapes)) else None
        self.patch_size = min(_PATCH, side or _PATCH, *map(min, shapes)) if streams else None

        self.scored, self.scored_crop = [], None
        for example in examples(pairs, self.held_out or training[:_MOST_HELD_OUT]):
            self.scored.append(_centre(example, 0 if side == 0 else max(side, _LARGEST_CROP)))
            if self.scored[-1].clean.shape != example.clean.shape:
                self.scored_crop = max(side, _LARGEST_CROP)
        check_all(self.scored, restorer)

    @staticmethod
    def _simulation(options: Namespace) -> Simulation | None:
        if options.clean:
            return None
        kernel = blur_kernel(options.blur or DEFAULT_BLUR) if options.task == "deblur" else None
        return Simulation(DEFAULT_NOISE[options.task] if options.noise is None else options.noise, kernel)

    def _kernel_size(self, options: Namespace) -> int:
        if options.task != "deblur":
            return 0
        simulated = self.simulation and self.simulation.kernel
        return options.kernel_size or (DEFAULT_KERNEL_SIZE if simulated is None else max(simulated.shape))

    def _model(self, options: Namespace, first: Example) -> InnerProblem:
        if options.regularizer.endswith("filters"):
            if self.white != 1:
                raise InputError(f"{first.name} reaches {self.white:g}, and filters need images in [0, 1]")
            return VariationalModel(
                FilterBank(channels=self.channels, convex=options.regularizer == "filters")
            )
        # The models' defaults are for images in [0, 1].
        shared: dict[str, Any] = {"smoothing": 1e-4 * self.white, "isotropic": options.regularizer != "tv"}
        if options.task == "denoise":
            return TVDenoising(1e-2 * self.white, **shared)
        size, (height, width) = self.kernel_size, first.clean.shape[-2:]
        # Before the kernel is made, as a mistyped size may not fit in memory.
        if size > min(height, width):
            raise InputError(
                f"{first.name}: the kernel ({size}×{size}) is larger than the image ({height}×{width})"
            )
        return Deconvolution(FreeKernel(size), 1e-3 * self.white, **shared)

    def settings(self, options: Namespace) -> dict[str, Any]:
        """What makes two runs the same run. Folders may move, and limits may change."""
        return {
            "task": options.task,
            "regularizer": options.regularizer,
            "kernel_size": self.kernel_size or None,
            "simulation": self.simulation and self.simulation.as_json(),
            "seed": options.seed,
            "channels": self.channels,
            "crop": self.crop,
            "training_images": self.names,
        }
