"""An array that may be larger than memory, read and written in boxes."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

# About what the solver needs for one tile of an image. Anything larger goes to disk.
_MOST_IN_MEMORY = 2**27


class Scratch:
    """A (T, C, D, H, W) array of zeros. A box is five slices, each with a start and a stop."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, file: Any) -> None:
        self.shape, self.dtype, self._file = shape, dtype, file
        self._array = np.zeros(shape, dtype) if file is None else None

    def _planes(self, box: tuple[slice, ...]) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """A view of the box in each of its planes, after that plane's index within the box."""
        *leading, rows, columns = box
        for place in product(*(range(part.start, part.stop) for part in leading)):
            if self._array is not None:
                band = self._array[place][rows]
            else:
                # Mapped anew each time, so that what has been visited does not stay resident.
                start = int(np.ravel_multi_index((*place, rows.start, 0), self.shape)) * self.dtype.itemsize
                size = (rows.stop - rows.start, self.shape[-1])
                band = np.memmap(self._file, self.dtype, "r+", start, size)
            yield tuple(i - part.start for i, part in zip(place, leading, strict=True)), band[:, columns]

    def plane(self, *place: int) -> tuple[slice, ...]:
        """The box of the plane at a time point, channel and depth."""
        return *(slice(i, i + 1) for i in place), slice(0, self.shape[-2]), slice(0, self.shape[-1])

    def read(self, box: tuple[slice, ...]) -> np.ndarray:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for index, view in self._planes(box):
            values[index] = view
        return values

    def add(self, box: tuple[slice, ...], values: np.ndarray) -> None:
        for index, view in self._planes(box):
            view += values[index]


@contextmanager
def scratch(shape: tuple[int, ...], dtype: np.dtype, folder: Path) -> Iterator[Scratch]:
    """A large one lies in a nameless file in `folder`, because the system's temporary folder may be memory too."""
    if (size := math.prod(shape) * dtype.itemsize) <= _MOST_IN_MEMORY:
        yield Scratch(shape, dtype, None)
        return
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            # Claimed now: a disk that fills under a mapped file kills the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
        except OSError as error:
            reason = f"{error.strerror} (restoring needs {size / 1e9:.1f} GB more of working space there)"
            raise OSError(error.errno, reason, str(folder)) from None
        yield Scratch(shape, dtype, file)
