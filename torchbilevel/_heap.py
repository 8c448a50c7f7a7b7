"""Keeps a CPU step's temporaries from costing a page fault for every thousand pixels."""

from functools import cache

import torch


@cache
def keep_freed_memory() -> None:
    """glibc hands back freed memory beyond twice the largest block it has seen freed, up to 32 MiB.

    Then every step pays for fresh pages, which can triple its time. This block is never touched, so it is free.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
