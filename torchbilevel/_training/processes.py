"""The processes that share a fit. With one process, every method here does nothing."""

import os
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchbilevel._core.errors import InputError


class Processes:
    def __init__(self, distributed: bool, device: torch.device) -> None:
        active = distributed and dist.is_available() and dist.is_initialized()
        self.rank, self.count = (dist.get_rank(), dist.get_world_size()) if active else (0, 1)
        self.device = device
        # NCCL runs object collectives on the current device, which is the first GPU in every process until it is set.
        self.on_device = torch.cuda.device(device) if device.type == "cuda" else nullcontext()

    def sum(self, x: Tensor) -> Tensor:
        if self.count > 1:
            x = x.clone()
            dist.all_reduce(x)
        return x

    def sum_numbers(self, *numbers: float) -> list[float]:
        if self.count == 1:
            return [float(n) for n in numbers]
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self.device)).tolist()

    def agree(self, *numbers: float) -> bool:
        """Whether all processes hold the same numbers."""
        firsts = self.sum_numbers(*(n if self.rank == 0 else 0 for n in numbers))
        same = all(abs(a - b) <= 1e-6 * abs(b) for a, b in zip(numbers, firsts, strict=True))
        return not self.sum_numbers(not same)[0]

    def share(self, model: nn.Module) -> None:
        """Give every process the first one's parameters."""
        if self.count > 1:
            for parameter in model.parameters():
                dist.broadcast(parameter.detach(), 0)

    def gather(self, item: Any) -> list[Any]:
        """Every process's item on the first one; an empty list on the others."""
        if self.count == 1:
            return [item]
        items: list[Any] = [None] * self.count if self.rank == 0 else []
        dist.gather_object(item, items or None)
        return items


def choose_device(device: str | torch.device | None, present: torch.device) -> torch.device:
    """``device``; else the accelerator that the model is on; else CUDA where there is one."""
    if device is None:
        if present.type != "cpu" or not torch.cuda.is_available():
            return present
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", torch.cuda.current_device())))
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise InputError(f"{device!r} is not a device; try 'cpu' or 'cuda'") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"the device {chosen} is not available: PyTorch sees {torch.cuda.device_count()} GPUs"
        )
    return chosen
