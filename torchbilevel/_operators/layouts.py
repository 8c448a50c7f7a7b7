"""How another library's operator wants its images and measurements, found by trying it.

The steps take batches of real tensors, with as many axes in the measurement as in the image. An operator may want flat
or complex measurements, a list of them, or one NumPy array at a time.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_tensor, with_axes
from torchbilevel._operators.sampling import to_channels, to_complex

T = TypeVar("T")
Shape = tuple[int, ...]
Function = Callable[[Any], Any]
#: Each tensor of one image's measurement: its shape, and whether it is complex.
Parts = tuple[tuple[Shape, bool], ...]


def tensors_in(measured: Any) -> list[Tensor]:
    """A measurement is a tensor or a list of them, such as deepinv's ``TensorList``."""
    several = not isinstance(measured, Tensor | np.ndarray | str) and hasattr(measured, "__getitem__")
    items = [measured[i] for i in range(len(measured))] if several else [measured]
    return [as_tensor(x, "measured") for x in items]


def _parts(batches: list[Tensor]) -> Parts:
    return tuple((tuple(x.shape[1:]), x.is_complex()) for x in batches)


def _each(function: Function, batch: Tensor, inward: Shape) -> Tensor:
    """A NumPy function, on one image at a time. It gets a copy, which it may overwrite."""
    results = [np.array(function(x.reshape(inward).copy())) for x in batch.resolve_conj().cpu().numpy()]
    return torch.from_numpy(np.stack(results)).to(batch.device)


def _first_to_work(attempts: Iterable[Callable[[], T]], complaint: str) -> T:
    failures = []
    for attempt in attempts:
        try:
            with warnings.catch_warnings(action="ignore"):
                return attempt()
        # Each library has its own exceptions for a wrong shape.
        except Exception as error:
            failures.append(error)
    reasons = list(dict.fromkeys(str(error).strip().partition("\n")[0] for error in failures))
    raise InputError(f"{complaint}. Trying it gave: {'; '.join(reasons[:3])}") from failures[0]


@dataclass(frozen=True)
class Layout:
    """``container`` makes a list of parts. ``arrays`` are the shapes that a NumPy function and its adjoint take."""

    image: Shape
    complex_image: bool
    parts: Parts
    container: type | None = None
    arrays: tuple[Shape, Shape] | None = None

    @property
    def is_flattened(self) -> bool:
        return self.container is not None or len(self.parts[0][0]) != len(self.image)

    def packed(self, batches: list[Tensor]) -> Tensor:
        """The measurement as one tensor with the image's number of axes."""
        if not self.is_flattened:
            return batches[0]
        real = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in batches)
        flat = torch.cat([x.reshape(len(x), -1) for x in real], 1)
        return flat.view(len(flat), *(1,) * (len(self.image) - 1), -1)

    def _unpacked(self, y: Tensor) -> list[Tensor]:
        if not self.is_flattened:
            return [to_complex(y) if self.parts[0][1] else y]
        pieces = y.flatten(1).split(
            [math.prod(shape) * (1 + is_complex) for shape, is_complex in self.parts], 1
        )
        return [
            (torch.complex(x[:, ::2], x[:, 1::2]) if is_complex else x).reshape(len(y), *shape)
            for x, (shape, is_complex) in zip(pieces, self.parts, strict=True)
        ]

    def forward(self, function: Function, u: Tensor) -> Tensor:
        """``function`` between the real batches that the steps see."""
        x = to_complex(u) if self.complex_image else u
        result = (
            _each(function, x, self.arrays[0]).reshape(-1, *self.parts[0][0]) if self.arrays else function(x)
        )
        y = self.packed(tensors_in(result))
        return (to_channels(y) if y.is_complex() else y).to(u.dtype)

    def backward(self, adjoint: Function, y: Tensor) -> Tensor:
        batches = self._unpacked(y)
        if self.arrays:
            x = _each(adjoint, batches[0], self.arrays[1]).reshape(-1, *self.image)
        else:
            x = adjoint(self.container(batches) if self.container else batches[0])
        return (to_channels(x) if self.complex_image else x.real).to(y.dtype)


def _as_image(shape: Shape) -> Shape:
    if not 2 <= len(shape) <= 4:
        raise InputError(f"an image would have the shape {shape}")
    return (1,) * (3 - len(shape)) + shape


def _array_shapes(shape: Shape) -> list[Shape]:
    """What a NumPy function might take: ``shape`` with ever more leading axes of length 1, or a vector."""
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    return [shape, (1, *shape), (1, 1, *shape), (math.prod(shape),)]


@dataclass(frozen=True)
class Probe:
    """An operator, and what its user has said of the images."""

    function: Function
    adjoint: Function | None
    image: Shape | None
    complex_image: bool | None
    device: torch.device | None

    def _zeros(self, shape: Shape, like: Tensor, is_complex: bool) -> Tensor:
        dtype = like.dtype.to_complex() if is_complex else like.dtype.to_real()
        return torch.zeros(shape, dtype=dtype, device=self.device or like.device)

    def _with_tensors(self, batches: list[Tensor], container: type | None) -> Layout:
        like, shape, is_complex = (
            batches[0],
            self.image or tuple(batches[0].shape[1:]),
            bool(self.complex_image),
        )
        if self.adjoint is not None:
            zeros = [self._zeros(tuple(x.shape), x, x.is_complex()) for x in batches]
            back = self.adjoint(container(zeros) if container else zeros[0])
            shape, is_complex = tuple(back.shape[1:]), back.is_complex() and self.complex_image is not False
        if len(shape) not in (3, 4):
            raise InputError(f"a batch of images would have the shape {(len(like), *shape)}")
        # NumPy would take a plain tensor too, but not one that wants a gradient.
        forth = self.function(self._zeros((len(like), *shape), like, is_complex).requires_grad_())
        found = tensors_in(forth)
        if isinstance(forth, np.ndarray) or _parts(found) != _parts(batches) or len(found[0]) != len(like):
            made = ", ".join(f"{x.dtype} {tuple(x.shape)}" for x in found)
            raise InputError(f"it turns images of {(len(like), *shape)} into {made}")
        return Layout(shape, is_complex, _parts(batches), None if isinstance(forth, Tensor) else type(forth))

    def _with_arrays(self, batch: Tensor, inward: Shape) -> Layout:
        assert self.adjoint is not None
        item = self._zeros(tuple(batch.shape[1:]), batch, batch.is_complex()).cpu().numpy()
        if self.image is None:
            back = np.asarray(self.adjoint(item.reshape(inward)))
            shape, inward = item.shape if back.shape == (item.size,) else back.shape, back.shape
        image = _as_image(self.image or shape)
        forth = np.asarray(
            self.function(np.zeros(inward, item.real.dtype if self.complex_image is False else item.dtype))
        )
        if forth.size != item.size or (forth.ndim > 1 and forth.squeeze().shape != item.squeeze().shape):
            raise InputError(f"it turns an image of {inward} into {forth.shape}")
        back = np.asarray(self.adjoint(item.reshape(forth.shape))).reshape(inward)
        if np.iscomplexobj(forth) != batch.is_complex():
            raise InputError(f"it gives {forth.dtype}")
        is_complex = np.iscomplexobj(back) and self.complex_image is not False
        return Layout(image, is_complex, _parts([batch]), None, (inward, forth.shape))

    def _attempts(self, batches: list[Tensor], container: type | None) -> Iterator[Callable[[], Layout]]:
        yield lambda: self._with_tensors(batches, container)
        if self.adjoint is not None and container is None:
            for shape in _array_shapes(self.image or tuple(batches[0].shape[1:])):
                yield partial(self._with_arrays, batches[0], shape)

    def read(self, measured: Any) -> tuple[Layout, list[Tensor], bool]:
        """The layout that fits ``measured``, its tensors as batches, and whether it is one image's."""
        tensors = tensors_in(measured)
        container = None if isinstance(measured, Tensor | np.ndarray) else type(measured)
        readings = [(tensors, False), ([x[None] for x in tensors], True)]
        if container is None and 2 <= tensors[0].ndim < 4 and tensors[0].shape[:-1] != (1,):
            # As everywhere in the package, (H, W) and (C, H, W) are first of all one image.
            readings.insert(0, ([with_axes(tensors[0], 4)], True))
        described = ", ".join(f"{x.dtype} {tuple(x.shape)}" for x in tensors)
        return _first_to_work(
            (
                lambda: (attempt(), batches, single)  # noqa: B023
                for batches, single in readings
                for attempt in self._attempts(batches, container)
            ),
            f"the operator does not fit a measurement of {described}. Give the image's shape, as in "
            "LinearOperator(f, image_shape=(C, H, W)); a NumPy function also needs its adjoint",
        )

    def _measure_arrays(self, image: Tensor, inward: Shape) -> Tensor:
        result = _each(self.function, with_axes(image, max(4, image.ndim)), inward)
        result = result.to(image.dtype.to_complex() if result.is_complex() else image.dtype.to_real())
        return result if image.ndim >= 4 else result[0]

    def measure(self, image: Tensor) -> Any:
        """``function(image)``, where a NumPy function gets one image at a time."""
        if self.adjoint is None:
            return self.function(image)

        def with_tensor() -> Any:
            if isinstance(result := self.function(image), np.ndarray):
                raise InputError("it returns an array")
            return result

        shapes = _array_shapes(tuple(image.shape[image.ndim >= 4 :]))
        attempts: list[Callable[[], Any]] = [
            with_tensor,
            *(partial(self._measure_arrays, image, shape) for shape in shapes),
        ]
        return _first_to_work(attempts, f"the operator does not take images of {tuple(image.shape)}")
