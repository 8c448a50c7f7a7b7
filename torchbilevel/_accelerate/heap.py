"""Keeps a CPU step's temporaries from costing a page fault for every thousand pixels."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

# The numbers of two settings of glibc's mallopt, and the most that glibc raises the second to by itself.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_BLOCK = 32 * 2**20


@cache
def keep_freed_memory() -> None:
    """glibc hands back freed memory beyond twice the largest block it has seen freed, up to 32 MiB.

    Then every step pays for fresh pages, which can triple its time. This block is never touched, so it is free.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


@contextmanager
def keeping_all_freed_memory() -> Iterator[None]:
    """For images of some megapixels, whose temporaries outgrow that limit."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)
