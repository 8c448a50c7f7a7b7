"""Reductions that keep the images of a batch apart."""

import operator
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

IMAGE_DIMS = (-3, -2, -1)


def added(parts: Iterable[Tensor]) -> Tensor:
    """Like ``sum``, without the pass over an image that adding it to zero takes."""
    return reduce(operator.add, parts)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each image, shaped to broadcast against the images."""
    product = (a.conj() * b).real if a.is_complex() else a * b
    return product.sum(IMAGE_DIMS, keepdim=True)


def norm(*parts: Tensor) -> Tensor:
    """The 2-norm of each image, taken over all of ``parts`` together."""
    return added(dot(x, x) for x in parts).sqrt()


def ratio(top: Tensor, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """``top / bottom``, and ``otherwise`` where ``bottom`` is zero."""
    return torch.where(bottom == 0, otherwise, top / bottom)
