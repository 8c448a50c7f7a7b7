"""Keeps a CPU step's temporaries from costing a page fault for every thousand pixels.

glibc hands large blocks back to the system as they are freed, so every step pays for fresh pages, which can triple
its time. Its settings would cure that, but cannot be put back. Instead, a free stretch of the heap is fenced off
for a while: glibc serves requests from it first, and cannot return it while the fence stands.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from torch import Tensor

# Below the 128 kB from which glibc may map a block on its own.
_BLOCK = 120_000
# An eager step's temporaries, in images; and those of a filter bank, which works in bands of a fixed size.
_TEMPORARIES, _LEAST_BYTES = 48, 2**25
# Beyond this the fence costs more memory, in gaps, than the page faults cost time.
_MOST_BYTES = 2**30


@cache
def _glibc() -> ctypes.CDLL | None:
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p
    libc.free.argtypes, libc.free.restype = [ctypes.c_void_p], None
    return libc


@contextmanager
def room_for_steps(image: Tensor, *, bands: int = 1) -> Iterator[None]:
    """For steps on batches up to the size of ``image``. Pages that no step uses are never touched.

    A step that holds no ``bands`` needs less room, which a small image's fit would otherwise wait for.
    """
    libc, size = _glibc(), min(max(_TEMPORARIES * image.nbytes, bands * _LEAST_BYTES), _MOST_BYTES)
    # The temporaries of a small image stay below that limit of 128 kB, all together.
    if libc is None or not image.is_cpu or image.nbytes < 4096:
        yield
        return
    *blocks, fence = sorted(libc.malloc(_BLOCK) or 0 for _ in range(size // _BLOCK + 1))
    for block in blocks:
        libc.free(block)
    try:
        yield
    finally:
        libc.free(fence)
        if size > _LEAST_BYTES:
            libc.malloc_trim(0)
