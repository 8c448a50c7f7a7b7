"""PyTorch's global modes, which are the user's and must not reach the solvers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def _exact_products() -> Iterator[None]:
    """TF32 and bfloat16 products keep three digits, after which no operator is linear and no residual falls."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv]
    with ExitStack() as stack:
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # PyTorch keeps an older switch beside those, and refuses to read it while the two disagree.
        with suppress(RuntimeError):
            if (older := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, older)
                torch.set_float32_matmul_precision("highest")
        for switch in switches:
            if switch.fp32_precision != "none":
                switch.fp32_precision = "ieee"
        yield


@contextmanager
def solving() -> Iterator[None]:
    """Full precision, and no graph; but a step may record one, which ``inference_mode`` would forbid."""
    with ExitStack() as stack, torch.inference_mode(False), torch.no_grad(), _exact_products():
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def for_solver(x: Tensor) -> Tensor:
    """``x`` as a tensor that autograd may save, and in float32 if autocast has lowered it."""
    if x.dtype in (torch.float16, torch.bfloat16) and any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES)):
        x = x.float()
    with torch.inference_mode(False):
        return x.clone() if x.is_inference() else x
