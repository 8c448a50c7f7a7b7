"""A recorded step: buffers in memory, and images that exist only as formulas.

Every image is a volume (B, C, D, H, W) here; a flat one has one slice.
``after`` is how many sweeps over the images must end before a value is known. It grows where a sum is used.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

Shape = tuple[int, ...]
TYPES = {torch.float32: "float", torch.float64: "double", torch.bool: "bool"}


class Unsupported(Exception):
    """The step is no stencil."""


def contiguous_strides(shape: Shape) -> Shape:
    return tuple(math.prod(shape[i + 1 :]) for i in range(len(shape)))


class Shift(NamedTuple):
    """So many slices further back, rows further down and columns further right."""

    slices: int = 0
    rows: int = 0
    columns: int = 0

    def plus(self, other: "Shift") -> "Shift":
        return Shift(*(a + b for a, b in zip(self, other, strict=True)))

    def __neg__(self) -> "Shift":
        return Shift(*(-a for a in self))

    def __bool__(self) -> bool:
        return any(self)


@dataclass(eq=False)
class Buffer:
    """Contiguous memory. It is filled by ``loops``, by ``sinks``, or from outside."""

    shape: Shape
    dtype: torch.dtype
    after: int = 0
    loops: list["Loop"] = field(default_factory=list, repr=False)
    sinks: list["Sink"] = field(default_factory=list, repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self, shape: Shape | None = None) -> "View":
        shape = self.shape if shape is None else shape
        return View(self, shape, contiguous_strides(shape), 0)

    def fill(self, code: str, *operands: "View", part: "View | None" = None) -> "Buffer":
        self.loops.append(Loop(part or self.whole(), code, operands))
        self.after = max([self.after, *(operand.buffer.after for operand in operands)])
        return self


class View(NamedTuple):
    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int

    def expand(self, shape: Shape) -> "View":
        own = tuple(stride if size > 1 else 0 for size, stride in zip(self.shape, self.strides, strict=True))
        return self._replace(shape=shape, strides=(0,) * (len(shape) - len(own)) + own)

    def narrow(self, dim: int, start: int, length: int) -> "View":
        shape = (*self.shape[:dim], length, *self.shape[dim + 1 :])
        return self._replace(shape=shape, offset=self.offset + start * self.strides[dim])


class Loop(NamedTuple):
    """``target = code.format(*operands)``, entry by entry; for the few numbers that are not images."""

    target: View
    code: str
    operands: tuple[View, ...]


@dataclass(eq=False)
class Plane:
    """One channel of an image, as a function of the slice, the row and the column.

    It is ``code`` of its ``reads``; or the entries of ``view``; or true inside ``box``, a corner and a size.
    A ``uniform`` one is the same at every pixel of an image. A ``cheap`` one is computed anew wherever it is read.
    """

    code: str = ""
    reads: tuple["Read", ...] = field(default=(), repr=False)
    view: View | None = None
    box: tuple[Shift, Shape] | None = None
    boolean: bool = False
    uniform: bool = False
    cheap: bool = False
    after: int = 0


class Read(NamedTuple):
    plane: Plane
    shift: Shift = Shift()

    def shifted(self, shift: Shift) -> "Read":
        return self if self.plane.uniform else Read(self.plane, self.shift.plus(shift))


class Image(NamedTuple):
    shape: Shape
    channels: tuple[Read, ...]


class Sink(NamedTuple):
    """``plane`` is written to ``target``; or, given their ``summed`` width, the sums of its rows are."""

    plane: Plane
    target: View
    summed: int = 0


class Graph(NamedTuple):
    """Unless the channels are ``coupled``, the first one's formulas serve them all.

    ``extent`` is the depth, the height and the width that hold every image along the way.
    """

    outputs: list[Buffer]
    real: torch.dtype
    coupled: bool
    extent: Shape
