"""The trained regularisers that come with the package."""

from importlib import resources
from numbers import Real

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._io.saving import load
from torchbilevel._models.experts.field import FieldOfExperts

_FILES = {1: "grey.safetensors", 3: "colour.safetensors"}
# The energy holds the noise's square, which float32 must too.
_LEAST_NOISE, _MOST_NOISE = 1e-15, 1e15


def pretrained(noise: float | Tensor = 25 / 255, channels: int = 1) -> FieldOfExperts:
    """A regulariser learned from photographs: ``weight · noise² · ρ(u / noise)``, frozen but for ``weight``.

    ρ sums robust costs of filter responses at two scales. It is smooth and not convex, and its curvature is bounded.
    The weight starts at 1, which suits denoising. With an operator, refit it, and keep ``noise`` at a tenth of the
    image's range or more. ``requires_grad_()`` unfreezes the rest.

    Args:
        noise: the standard deviation of the noise, in the units of the data, whatever those are.
        channels: 1 for grey, or 3 for RGB.

    Example:
        >>> import torch, torchbilevel as tb
        >>> noisy = 500 + 20 * torch.randn(32, 32)
        >>> bool(tb.VariationalModel(tb.pretrained(noise=20))(noisy, tolerance=1e-4).std() < 5)
        True
    """
    level = noise.item() if isinstance(noise, Tensor) and noise.numel() == 1 else noise
    if (
        isinstance(level, bool)
        or not isinstance(level, Real)
        or not _LEAST_NOISE <= float(level) <= _MOST_NOISE
    ):
        raise InputError(
            f"noise must be one standard deviation, a number from {_LEAST_NOISE:g} to {_MOST_NOISE:g}; got {noise!r}"
        )
    if channels not in _FILES:
        raise InputError(
            f"channels must be 1 (grey) or 3 (RGB); got {channels!r}. Other channels can be restored one by one"
        )
    stored = resources.files("torchbilevel._models.experts") / _FILES[channels]
    # Tensors made in inference mode could take no part in a solver's derivatives.
    with resources.as_file(stored) as path, torch.inference_mode(False):
        prior: FieldOfExperts = load(path).requires_grad_(False)
        prior.noise.fill_(float(level))
    prior.weight.requires_grad_()
    return prior
