"""What every image file is to the package: pages, and the place of each among time points, channels and depths."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._io.raster import Raster, Scale

# A day of imaging at ten planes a second. A header that promises more is refused before any list is made.
MAX_PAGES = 1_000_000
UNNAMED = "?"
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class Layout:
    """The axes of a file's array, slowest first.

    Besides Y and X they are T (time), C (channel), Z (depth) and S (the samples of a colour pixel).
    """

    axes: str
    sizes: tuple[int, ...]
    within_page: int | None = None  # the axis, other than Y and X, that every page holds whole
    guessed: bool = False

    def named(self, axes: str | None) -> "Layout":
        """With the user's names for the axes; without any, with a guess for those that the file leaves unnamed."""
        if axes is not None:
            return Layout(self._checked(axes.upper()), self.sizes, self.within_page)
        names = list(self.axes)
        unnamed = [i for i, name in enumerate(names) if name == UNNAMED]
        shortest = min(unnamed, key=self.sizes.__getitem__, default=0)
        if len(unnamed) > 1 and "C" not in names and self.sizes[shortest] <= _MOST_CHANNELS:
            names[shortest] = "C"
        for i in reversed(unnamed):
            if names[i] == UNNAMED:
                names[i] = "T" if "Z" in names else "Z"
        return Layout("".join(names), self.sizes, self.within_page, self.guessed or bool(unnamed))

    def _checked(self, axes: str) -> str:
        if len(axes) == len(self.axes) - 1 and "S" in self.axes and "S" not in axes:
            axes = f"{axes[: self.within_page]}S{axes[self.within_page :]}"
        planes_agree = all(axes.find(name) == self.axes.find(name) for name in "YX")
        if len(axes) != len(self.axes) or not planes_agree or not len(set(axes) & set("TCZSYX")) == len(axes):
            raise InputError(
                f"the axes {axes} do not fit its array of shape {self.sizes}; name each axis once, "
                f"by T, C, Z, Y and X, as in {self.named(None).axes.replace('S', 'C')}"
            )
        return axes

    def extent(self, names: str) -> int:
        return math.prod(size for name, size in zip(self.axes, self.sizes, strict=True) if name in names)

    def places(self) -> np.ndarray:
        """(pages, samples, 3): the time point, channel and depth of each sample of each page."""
        order = [i for i, name in enumerate(self.axes) if name not in "YX" and i != self.within_page]
        order += [] if self.within_page is None else [self.within_page]
        indices = np.indices([self.sizes[i] for i in order], sparse=True)
        places = np.zeros((3, *(self.sizes[i] for i in order)), np.int64)
        for i, index in zip(order, indices, strict=True):
            axis = "TCZ".index(self.axes[i].replace("S", "C"))
            places[axis] = places[axis] * self.sizes[i] + index
        samples = 1 if self.within_page is None else self.sizes[self.within_page]
        return places.reshape(3, -1, samples).transpose(1, 2, 0)


@dataclass(frozen=True)
class Stack:
    """An open file. Only its first page is in memory."""

    format: str
    layout: Layout
    first: Raster
    rest: Callable[[], Iterable[Raster]] = tuple
    order: Sequence[int] | None = None  # each page's position in the layout, where that is not its number
    header: Any = None  # what the format's writer needs to write a file like this one
    spacing: tuple[float, float, float] | None = None  # of a voxel along z, y and x, in micrometres
    bits: int | None = None  # how many of an integer's bits the file says are in use
    own_scale: Scale | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.first.pixels.dtype

    @property
    def scale(self) -> Scale:
        return self.own_scale or Scale.of(self.dtype)

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """(T, C, D, H, W)."""
        extent = self.layout.extent
        return extent("T"), extent("CS"), extent("Z"), *self.first.shape[1:]

    @cached_property
    def places(self) -> np.ndarray:
        places = self.layout.places()
        return places if self.order is None else places[self.order]

    def pages(self) -> Iterator[Raster]:
        yield self.first
        yield from self.rest()

    def planes(self) -> Iterator[tuple[tuple[int, int, int], np.ndarray]]:
        """Each (H, W) array of samples, after its (time point, channel, depth)."""
        for places, page in zip(self.places, self.pages(), strict=True):
            for sample, (time, channel, depth) in enumerate(places.tolist()):
                yield (time, channel, depth), page.pixels[..., sample]


def single_page(format: str, raster: Raster, axes: str | None = None, **details: Any) -> Stack:
    channels, height, width = raster.shape
    layout = Layout("YX", (height, width)) if channels == 1 else Layout("YXS", (height, width, channels), 2)
    return Stack(format, layout.named(axes), raster, **details)


def check_page_count(count: int) -> None:
    if count > MAX_PAGES:
        raise FileFormatError(f"{count} planes are past the limit of {MAX_PAGES}")
