"""Training data, in whatever form it came, as a sequence of checked samples."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_batch
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.problem import read_batch


def _is_image(x: Any) -> bool:
    return isinstance(x, Tensor | np.ndarray) and x.ndim >= 2


def _is_one_batch(data: Any, paired: bool) -> bool:
    """A tensor, or with ``paired`` two of them; either may be followed by a dict."""
    if not isinstance(data, Sequence):
        # Beside tensors and arrays, deepinv's list of a stacked measurement has these.
        return hasattr(data, "shape") and hasattr(data, "dtype") and hasattr(data, "flatten")
    images = [x for x in data[:4] if hasattr(x, "shape")]
    with_given = len(data) == len(images) + 1 and isinstance(data[-1], Mapping)
    return len(images) in (1, 2) if with_given else paired and len(images) == len(data) == 2


class Samples(Sequence[Batch]):
    """Random access to the samples. ``whole`` is set if they came as one batch, ``batch_size`` by a loader.

    Unless they are ``paired``, a list of two tensors is two measurements.
    """

    def __init__(self, model: InnerProblem, data: Any, most_bytes: float, paired: bool) -> None:
        self.model = model
        self.whole = self._read(data, "the data") if _is_one_batch(data, paired) else None
        self.batch_size: int | None = None
        self._collate: Any = None
        self._indices: list[int] | None = None
        if isinstance(data, DataLoader):
            self.batch_size = data.batch_size or getattr(data.batch_sampler, "batch_size", None)
            # A loader's own batches lose track of which sample is which, and warm state must follow the sample.
            if data.batch_sampler is not None and not isinstance(data.dataset, IterableDataset):
                if not isinstance(data.sampler, DistributedSampler):
                    drawn = data.sampler if data.batch_size else chain.from_iterable(data.batch_sampler)
                    self._indices = sorted({int(i) for i in drawn})
                self._collate, data = data.collate_fn, data.dataset
        has_items = hasattr(data, "__getitem__")
        if isinstance(data, str | Mapping) or not (has_items or hasattr(data, "__iter__")):
            raise InputError(
                f"data must be (measured, clean), a Dataset or a DataLoader; got {type(data).__name__}"
            )
        if self.whole:
            data = self.whole.samples()
        elif isinstance(data, IterableDataset) or not (has_items and hasattr(data, "__len__")):
            data = self._read_once(data, most_bytes)
        self._items = data
        if len(self) == 0:
            raise InputError("the data is empty")

    def _read(self, item: Any, name: str) -> Batch:
        """From ``measured``, ``(measured, given)``, ``(measured, clean)`` or ``(measured, clean, given)``."""
        if isinstance(item, Batch):
            return item
        measured, *rest = item if isinstance(item, Sequence) and len(item) else [item]
        given = next((x for x in rest[:2] if isinstance(x, Mapping)), None)
        batch = read_batch(self.model, self.model.as_measurement(measured), given, f"measured ({name})")
        if rest and _is_image(rest[0]):
            batch = batch._replace(target=(clean := as_batch(rest[0], f"clean ({name})")))
            if len(clean) != len(batch.measured):
                shapes = f"measured {tuple(batch.measured.shape)} and clean {tuple(clean.shape)}"
                raise InputError(f"{shapes} differ in their shapes ({name})")
        return batch.map(Tensor.detach)

    def _read_once(self, items: Iterable[Any], most_bytes: float) -> list[Batch]:
        samples: list[Batch] = []
        for number, item in enumerate(items):
            samples += (batch := self._read(item, f"item {number}")).samples()
            most_bytes -= sum(x.nbytes for x in batch.tensors())
            if most_bytes < 0:
                raise InputError(
                    "this iterable outgrows the memory budget; a Dataset with a length can be streamed"
                )
        return samples

    def __len__(self) -> int:
        return len(self._items if self._indices is None else self._indices)

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        item = self._items[index if self._indices is None else self._indices[index]]
        # A volume has its batch axis already; to anything else, collating adds it.
        first = item[0] if isinstance(item, Sequence) and len(item) else item
        collates = self._collate is not None and getattr(first, "ndim", 0) < 5
        return self._read(self._collate([item]) if collates else item, f"sample {index}")
