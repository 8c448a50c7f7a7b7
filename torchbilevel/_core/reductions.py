"""Reductions that keep the images of a batch apart."""

import operator
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

# An entry counts for at most ten times the size that nine in ten stay below. No ordinary image comes near that.
_BULK, _OUTLIER = 0.9, 10.0
# Entries that are enough to find a quantile.
_SAMPLE = 1000


def image_dims(x: Tensor) -> tuple[int, ...]:
    """The channel and the spatial axes: all but the first of a batch, and all of one (C, H, W) image."""
    return tuple(range(1 - max(x.ndim, 4), 0))


def per_image(x: Tensor, like: Tensor) -> Tensor:
    """One number, or one for each image, shaped to broadcast against the batch ``like``."""
    return x.reshape(-1, *(1,) * (like.ndim - 1))


def added(parts: Iterable[Tensor]) -> Tensor:
    """Like ``sum``, without the pass over an image that adding it to zero takes."""
    return reduce(operator.add, parts)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each image, shaped to broadcast against the images."""
    product = (a.conj() * b).real if a.is_complex() else a * b
    return product.sum(image_dims(product), keepdim=True)


def norm(*parts: Tensor) -> Tensor:
    """The 2-norm of each image, taken over all of ``parts`` together."""
    return added(dot(x, x) for x in parts).sqrt()


def beyond(x: Tensor, allowed: Tensor) -> Tensor:
    """The 2-norm of what each entry's size exceeds ``allowed`` by."""
    return norm(x.abs().sub_(allowed).relu_())


def safe_norm(x: Tensor) -> Tensor:
    """:func:`norm`, for entries whose squares may leave the range of their type."""
    largest = x.abs().amax(image_dims(x), keepdim=True)
    return largest * norm(x / largest.masked_fill(largest == 0, 1))


def ratio(top: Tensor, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """``top / bottom``, and ``otherwise`` where ``bottom`` is zero."""
    return torch.where(bottom == 0, otherwise, top / bottom)


def wide(x: Tensor) -> Tensor:
    """``x`` in float64. Apple's MPS lacks that type, so its values move to the host."""
    return (x.cpu() if x.device.type == "mps" else x).double()


def total(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of two batches. In float64, it all but ignores how the images are grouped."""
    return wide(dot(a, b)).sum()


def peak(x: Tensor, axes: int) -> Tensor:
    """The largest entry for each image, of something that broadcasts against a batch with so many spatial axes."""
    x = x[(None,) * (axes + 2 - x.ndim)]
    return x.amax(image_dims(x), keepdim=True)


def rms(x: Tensor) -> Tensor:
    return x.square().mean().sqrt()


def _quantile(x: Tensor, share: float) -> Tensor:
    # An odd stride does not stay in one column.
    sample = x.flatten(1)[:, :: x[0].numel() // _SAMPLE | 1]
    return per_image(sample.kthvalue(max(1, round(share * sample.shape[1])), 1).values, x)


def mean_size(x: Tensor) -> Tensor:
    """The mean magnitude in each image of a batch, which a few outliers do not sway."""
    size = x.abs()
    bulk = _quantile(size, _BULK)
    return size.clamp(max=torch.where(bulk > 0, _OUTLIER * bulk, torch.inf)).mean(image_dims(x), keepdim=True)


def span(x: Tensor) -> Tensor:
    """Each image's norm, were all its pixels as far apart as its dark and bright ones; see :func:`contrast`."""
    return 4 * contrast(x) * x[0].numel() ** 0.5


def contrast(x: Tensor) -> Tensor:
    """Each image's mean distance from its median: a size that ignores an offset and a few outliers."""
    return mean_size(x if x.is_complex() else x - _quantile(x, 0.5))
