"""Training data, in whatever form it came, as a sequence of checked (measured, clean) pairs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_batch
from torchbilevel._models.base import InnerProblem

Pair = tuple[Tensor, Tensor]

# 0..1 against 0..255 is a factor of 255; noise and masks stay well within this.
_MOST_SCALE_RATIO = 12


def _pair(item: Any, name: str) -> Pair:
    if not isinstance(item, Sequence) or len(item) < 2:
        raise InputError(
            f"{name} must be a (measured, clean) pair; got {type(item).__name__}. To simulate measurements from "
            "clean images, wrap the dataset in torchbilevel.data.Degraded"
        )
    z, b = as_batch(item[0], f"measured ({name})"), as_batch(item[1], f"clean ({name})")
    if len(z) != len(b):
        raise InputError(
            f"measured {tuple(z.shape)} and clean {tuple(b.shape)} differ in their shapes ({name})"
        )
    return z.detach(), b.detach()


def _read_once(items: Iterable[Any], most_bytes: float) -> list[Pair]:
    pairs: list[Pair] = []
    for number, item in enumerate(items):
        z, b = _pair(item, f"item {number}")
        pairs += zip(z.split(1), b.split(1), strict=True)
        most_bytes -= z.nbytes + b.nbytes
        if most_bytes < 0:
            raise InputError(
                "this iterable outgrows the memory budget; a Dataset with a length can be streamed"
            )
    return pairs


class Samples:
    """Random access to the pairs. ``whole`` is set if they came as two tensors, ``batch_size`` by a loader."""

    def __init__(self, data: Any, most_bytes: float) -> None:
        self.whole: Pair | None = None
        self.batch_size: int | None = None
        self._collate, self._indices = None, None
        if isinstance(data, DataLoader):
            self.batch_size = data.batch_size or getattr(data.batch_sampler, "batch_size", None)
        if (
            isinstance(data, Sequence)
            and len(data) == 2
            and all(isinstance(x, Tensor | np.ndarray) for x in data)
        ):
            self.whole = z, b = _pair(data, "the data")
            data = list(zip(z.split(1), b.split(1), strict=True))
        elif isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset):
            # A loader's own batches lose track of which sample is which, and warm state must follow the sample.
            if data.batch_sampler is not None:
                self._collate = data.collate_fn
                if not isinstance(data.sampler, DistributedSampler):
                    own_batches = data.batch_size is None
                    drawn = (
                        (i for batch in data.batch_sampler for i in batch) if own_batches else data.sampler
                    )
                    self._indices = sorted({int(i) for i in drawn})
                data = data.dataset
            else:
                data = _read_once(data, most_bytes)
        elif isinstance(data, Tensor | np.ndarray | str | Mapping) or (
            not hasattr(data, "__iter__") and not hasattr(data, "__getitem__")
        ):
            raise InputError(
                f"data must be (measured, clean), a Dataset or a DataLoader; got {type(data).__name__}"
            )
        elif isinstance(data, IterableDataset) or not (
            hasattr(data, "__len__") and hasattr(data, "__getitem__")
        ):
            data = _read_once(data, most_bytes)
        self._items = data
        if len(self) == 0:
            raise InputError("the data is empty")

    def __len__(self) -> int:
        return len(self._items if self._indices is None else self._indices)

    def __getitem__(self, index: int) -> Pair:
        item = self._items[index if self._indices is None else self._indices[index]]
        if self._collate is None:
            return _pair(item, f"sample {index}")
        # Collating puts the batch dimension first, so an (H, W) sample would pass for a channel of one image.
        return _pair(self._collate([item]), f"sample {index}")


def check_pair(model: InnerProblem, z: Tensor, b: Tensor) -> Tensor:
    """Raise unless ``model`` can turn ``z`` into something like ``b``; return ``b`` in the right dtype."""
    model._check(z)
    guess = model.output(model.initial(z), z)
    if guess.shape != b.shape:
        raise InputError(
            f"mismatched shapes: from measured {tuple(z.shape)} the model restores {tuple(guess.shape)}, but "
            f"clean is {tuple(b.shape)}"
        )
    if b.is_complex() and not guess.is_complex():
        raise InputError("clean is complex, but the model restores real images; see complex_image=True")
    return b.to(guess.dtype)


def scales(model: InnerProblem, z: Tensor, b: Tensor) -> Tensor:
    """The squared norms of the first guess and of the clean images."""
    return torch.stack(
        [x.abs().square().sum(dtype=torch.float64) for x in (model.output(model.initial(z), z), b)]
    )


def check_scales(squares: Tensor) -> None:
    guess, clean = squares.sqrt().tolist()
    if guess > 0 and clean > 0 and not 1 / _MOST_SCALE_RATIO < guess / clean < _MOST_SCALE_RATIO:
        raise InputError(
            f"measured and clean are on different scales: the first is {guess / clean:.3g} times the second. Is one "
            "in 0..255 and the other in 0..1, or is the noise level meant for 0..255?"
        )
