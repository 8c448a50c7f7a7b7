"""Where a gradient that is right to two or three digits will do."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_ROUGH = ContextVar("rough", default=False)


@contextmanager
def rough_gradients(allowed: bool = True) -> Iterator[None]:
    """For steps on which no verdict rests: the first ones of a solve, and those on a stream of patches."""
    token = _ROUGH.set(allowed)
    try:
        yield
    finally:
        _ROUGH.reset(token)


def _multiplies_bfloat16() -> bool:
    """Elsewhere PyTorch emulates that type, which is slower than float32."""
    return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def working_dtype(image: Tensor) -> torch.dtype:
    """The type for the filter responses of a gradient at ``image``."""
    rough = _ROUGH.get() and image.dtype == torch.float32 and image.is_cpu
    return torch.bfloat16 if rough and _multiplies_bfloat16() else image.dtype
