"""Images as formulas: reading them from memory, cropping, padding and combining them, and writing them back."""

from collections.abc import Sequence
from typing import Any

import torch

from torchbilevel._accelerate.stencil.formulas import literal
from torchbilevel._accelerate.stencil.graph import (
    Buffer,
    Image,
    Plane,
    Read,
    Shape,
    Shift,
    Sink,
    Unsupported,
    View,
    contiguous_strides,
)


def expanded(image: Image, shape: Shape) -> Image:
    if image.shape[2:] != shape[2:]:
        raise Unsupported("a slice, a row or a column that is computed and then repeated")
    return Image(shape, image.channels * (shape[1] // len(image.channels)))


def cropped(image: Image, shape: Shape, corner: Shift) -> Image:
    channels = tuple(read.shifted(corner) for read in image.channels)
    return expanded(Image((*image.shape[:2], *shape[2:]), channels), shape)


class Planes:
    """Makes each distinct plane once, so that what a step computes twice is computed once.

    The step's own tensors have so many spatial ``axes``.
    """

    def __init__(self, real: torch.dtype, axes: int) -> None:
        self.real, self.axes, self.coupled = real, axes, False
        self.extent: Shape = (1, 1, 1)
        self._made: dict[Any, Plane] = {}

    def volume(self, shape: Sequence[int], missing: int = 1) -> Shape:
        """A tensor's shape, or its strides, on the five axes of a volume."""
        if len(shape) > 2 + self.axes:
            raise Unsupported("more dimensions than the images have")
        batch, channels, *spatial = (missing,) * (2 + self.axes - len(shape)) + tuple(shape)
        return batch, channels, *(missing,) * (3 - self.axes), *spatial

    def corner(self, whole: Shape, shape: Shape, strides: Shape, offset: int) -> Shift | None:
        """That of a view which crops a contiguous volume, and perhaps repeats its only sample or channel."""
        shape, strides, steps = self.volume(shape), self.volume(strides, 0), contiguous_strides(whole)
        if 0 in whole:
            return None
        corner = Shift(offset // steps[2], *divmod(offset % steps[2], steps[3]))
        own = [size == 1 or a == b for size, a, b in zip(shape, strides, steps, strict=True)]
        leading = all(
            (shape[i] == whole[i] and own[i]) or (whole[i] == 1 and strides[i] == 0) for i in range(2)
        )
        fits = all(start + size <= end for start, size, end in zip(corner, shape[2:], whole[2:], strict=True))
        return corner if leading and fits and all(own[2:]) else None

    def _make(self, **fields: Any) -> Read:
        return Read(self._made.setdefault(tuple(fields.items()), Plane(**fields)))

    def formula(self, code: str, reads: Sequence[Read], boolean: bool = False) -> Read:
        if code == "{0}":
            return reads[0]
        uniform = all(read.plane.uniform for read in reads)
        after = max((read.plane.after for read in reads), default=0)
        # One operation on what is in memory anyway, or must be kept for the sake of a shift.
        shifted = {read.plane for read in reads if read.shift}
        cheap = all(plane.uniform or not plane.code or plane in shifted for plane, _ in reads)
        return self._make(
            code=code, reads=tuple(reads), boolean=boolean, uniform=uniform, cheap=cheap, after=after
        )

    def combined(self, code: str, images: Sequence[Image], boolean: bool = False) -> Image:
        self.extent = tuple(map(max, self.extent, images[0].shape[2:]))
        channels = zip(*(image.channels for image in images), strict=True)
        return Image(images[0].shape, tuple(self.formula(code, reads, boolean) for reads in channels))

    def image(self, value: Image | View | float, shape: Shape, boolean: bool = False) -> Image:
        """``value``, broadcast to ``shape`` and converted to truth values or to numbers."""
        if isinstance(value, View):
            value = self._loaded(value, shape)
        elif not isinstance(value, Image):
            value = Image(shape, (self.formula(f"spread({literal(value)})", ()),))
        value = expanded(value, shape)
        if value.channels[0].plane.boolean == boolean:
            return value
        return self.combined("{0} != 0" if boolean else "{0} ? spread(1) : spread(0)", [value], boolean)

    def _loaded(self, view: View, shape: Shape) -> Image:
        # A crop is a shift of the whole, so that memory is read once however it is cropped.
        whole, own = self.volume(view.buffer.shape), self.volume(view.shape)
        corner = self.corner(whole, *view[1:])
        if corner is not None and own[2:] == shape[2:]:
            return cropped(self._entries(view.buffer.whole(whole).expand(whole)), own, corner)
        view = view._replace(shape=own, strides=self.volume(view.strides, 0))
        return self._entries(view.expand((*own[:2], *shape[2:])))

    def _entries(self, view: View) -> Image:
        if view.strides[-1] > 1 or (view.strides[-1] and view.buffer.dtype != self.real):
            raise Unsupported("rows that are scattered, or of another type")
        uniform, after = not any(view.strides[2:]), view.buffer.after
        views = (view._replace(offset=view.offset + c * view.strides[1]) for c in range(view.shape[1]))
        return Image(
            view.shape, tuple(self._make(view=v, uniform=uniform, cheap=True, after=after) for v in views)
        )

    def placed(self, part: Image, corner: Shift, ground: Image) -> Image:
        """``ground``, with ``part`` laid over it; the part may stick out."""
        if not corner and part.shape == ground.shape:
            return part
        box = Image(ground.shape, (self._make(box=(corner, part.shape[2:]), boolean=True, cheap=True),))
        parts = expanded(box, ground.shape), cropped(part, ground.shape, -corner), ground
        return self.combined("chosen({0}, {1}, {2})", parts, ground.channels[0].plane.boolean)

    def channel_sum(self, image: Image) -> Image:
        count = len(image.channels)
        self.coupled |= count > 1
        total = self.formula(" + ".join(f"{{{c}}}" for c in range(count)), image.channels)
        return Image((image.shape[0], 1, *image.shape[2:]), (total,))

    def stored(self, image: Image, *, row_sums: bool = False) -> Buffer:
        buffer = Buffer((*image.shape[:-1], 1) if row_sums else image.shape, self.real)
        whole = buffer.whole().expand(buffer.shape)
        for c, read in enumerate(image.channels):
            plane = self.formula("({0})", [read]).plane if read.shift else read.plane
            target = whole._replace(offset=c * whole.strides[1])
            buffer.sinks.append(Sink(plane, target, image.shape[-1] * row_sums))
            buffer.after = max(buffer.after, plane.after + 1)
        return buffer
