"""Input files: each is decoded once before any work starts, and later read in parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbilevel._cli.console import dimensions, inform
from torchbilevel._io.files import adapted, open_stack
from torchbilevel._io.raster import Scale
from torchbilevel._io.stack import Layout, Stack

# A time point, and slices along z, y and x.
Region = tuple[int, slice, slice, slice]
# Floats have no largest sample, so their white is a level that only noise and hot pixels pass.
_BRIGHT = 0.999


@dataclass(frozen=True)
class Input:
    """Levels are in the file's own units: its samples, or what a NIfTI header scales them to."""

    path: Path
    axes: str | None
    volumes: bool
    format: str
    layout: Layout
    shape: tuple[int, ...]  # (T, C, D, H, W)
    spacing: tuple[float, float, float] | None
    type: str  # of the values: integers that a header scales are "float32"
    bits: int | None
    own_units: Scale
    library_units: Scale  # those of `read_image` and `read_stack`
    lowest: float
    brightest: float

    @property
    def kind(self) -> str:
        """Files of one kind share a white level."""
        return (
            "float"
            if self.type.startswith("float")
            else f"{self.bits}-bit {self.type}"
            if self.bits
            else self.type
        )

    @property
    def is_volume(self) -> bool:
        return self.shape[2] > 1

    def open(self) -> Stack:
        return open_stack(self.path, self.axes, volumes=self.volumes)

    def scale(self, unit: float) -> Scale:
        """With which `unit`, in the file's own units, becomes 1."""
        return Scale(self.own_units.black, self.own_units.span * unit)

    def read(self, regions: Sequence[Region], scale: Scale) -> list[Tensor]:
        """Each as (C, D, H, W), in one pass over the file."""
        parts = [torch.empty(self.shape[1], *(s.stop - s.start for s in box)) for _, *box in regions]
        for (time, channel, depth), plane in self.open().planes():
            for part, (wanted, depths, rows, columns) in zip(parts, regions, strict=True):
                if time == wanted and depths.start <= depth < depths.stop:
                    part[channel, depth - depths.start] = scale.values(plane[rows, columns])
        return parts


def middle(size: Sequence[int], most: Sequence[int]) -> tuple[slice, ...]:
    return tuple(
        slice((start := max(0, n - m) // 2), start + min(n, m)) for n, m in zip(size, most, strict=True)
    )


def survey(path: Path, axes: str | None, *, volumes: bool, to_rewrite: bool = False) -> Input:
    """Without `volumes`, a .npy file of three axes is one image. One `to_rewrite` must suit its own extension."""
    stack = open_stack(path, axes, volumes=volumes)
    if to_rewrite:
        adapted(path, stack)
    units = stack.own_scale or Scale()
    kind = stack.dtype.name if units == Scale() else "float32"
    lowest, brightest, largest = np.inf, -np.inf, -np.inf
    for _, plane in stack.planes():
        values = plane if units == Scale() else units.values(plane).numpy()
        lowest, largest = min(lowest, float(values.min())), max(largest, float(values.max()))
        if kind.startswith("float"):
            brightest = max(brightest, float(np.quantile(values, _BRIGHT, method="higher")))
    return Input(
        *(path, axes, volumes, stack.format, stack.layout, stack.shape, stack.spacing, kind, stack.bits),
        *(units, stack.scale, lowest, brightest if brightest > 0 else largest),
    )


def announce_guesses(inputs: Iterable[Input]) -> None:
    guessed: dict[str, list[Input]] = {}
    for file in inputs:
        if file.layout.guessed:
            guessed.setdefault(file.layout.axes, []).append(file)
    for axes, (first, *others) in guessed.items():
        more = f", and so were {len(others)} more" if others else ""
        inform(
            f"{first.path} does not name its axes: its {dimensions(first.layout.sizes)} was taken as {axes}{more} "
            "(Z is depth, T time and C channels; see --axes)."
        )


def relative_spacing(inputs: Sequence[Input], given: Sequence[float] | None) -> tuple[float, ...] | None:
    """A voxel's sides in pixel widths, so that a weight means the same whatever the unit of length."""
    spacing = given or next((file.spacing for file in inputs if file.is_volume and file.spacing), None)
    if spacing is None or not any(file.is_volume for file in inputs):
        return None
    return tuple(round(step / spacing[-1], 4) for step in spacing)


def describe_spacing(spacing: Sequence[float] | None) -> str:
    if spacing is None:
        return "No voxel size is given, so voxels are taken as cubes (see --spacing)."
    return f"A voxel's sides along z, y and x are as {' : '.join(f'{step:.3g}' for step in spacing)}."
