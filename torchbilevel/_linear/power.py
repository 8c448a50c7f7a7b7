"""Power iteration, for step lengths."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel._core.reductions import image_dims, norm, ratio


def probe_like(x: Tensor, seed: int = 0) -> Tensor:
    """Noise that is the same for every image, run and device, and leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(x.shape[image_dims(x)[0] :], generator=generator, dtype=x.dtype, device="cpu")
    return noise.to(x.device).expand_as(x).contiguous()


def power_iteration(matvec: Callable[[Tensor], Tensor], vector: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Each image's largest eigenvalue (in size, from below) of a symmetric map, and its unit vector."""
    for _ in range(steps):
        # Scaled afterwards, so that a compiled step can take the product in its first pass.
        product, length = matvec(vector), norm(vector)
        value = norm(product)
        vector = ratio(product, value, ratio(vector, length))
    return ratio(value, length), vector
