"""``restore``, and the learning half of it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from torchbilevel._core.errors import InputError, check_number
from torchbilevel._core.images import as_batch, like_input
from torchbilevel._core.modes import solving
from torchbilevel._models.regularizers import TV, Regularizer
from torchbilevel._models.variational import VariationalModel
from torchbilevel._noise.estimate import estimate_noise
from torchbilevel._noise.model import Noise, as_noise
from torchbilevel._training.processes import choose_device
from torchbilevel._training.restoration.denoising import learn_denoising
from torchbilevel._training.restoration.inverting import learn_inverse
from torchbilevel._training.restoration.learned import Restoration
from torchbilevel._training.restoration.trainer import Trainer
from torchbilevel._training.tiling import restore_in_tiles


def restore(
    measured: Tensor,
    operator: Callable[[Tensor], Tensor] | None = None,
    noise: float | Noise | None = None,
    adapt: bool = False,
    *,
    strength: float = 1.0,
    spacing: Sequence[float] | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Tensor:
    """Restore images or volumes from the measurement alone, and return them in its units.

    To denoise, it estimates the noise, makes its variance constant, and learns the weight of the pretrained regulariser
    by :class:`SURE`. With an operator it learns the weight by :class:`HeldOut`. A blurred volume, or a blurred image
    of photons on a dark ground, gets Poisson's likelihood and stays above its background; its weight is the one that
    best predicts held-out photons. Large data is learned on a sample, and restored in tiles. An image without
    measurable noise gets a warning, and comes back as it is.

    Args:
        measured: ``(H, W)``, ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)``, on any scale. The images of a
            batch share their noise and their weight.
        operator: a known forward operator, such as ``Blur(psf)``; ``None`` denoises.
        noise: a standard deviation, or what :func:`estimate_noise` returns.
        adapt: also train the regulariser on these images, which takes several times as long.
        strength: a factor on the learned weight. Above 1 smooths more, and below 1 keeps more grain.
        spacing: a voxel's size along each axis of a volume.
        device: where to compute; by default CUDA if present.
        progress: show bars on stderr.

    Example:
        >>> import torch, torchbilevel as tb
        >>> clean = torch.linspace(500, 900, 32).expand(32, 32)
        >>> bool((tb.restore(clean + 20 * torch.randn(32, 32)) - clean).std() < 10)
        True
    """
    if operator is not None:
        measured = VariationalModel(TV(), operator).as_measurement(measured)
    learned = learn_restoration(
        measured, operator, noise, adapt, strength=strength, spacing=spacing, device=device, progress=progress
    )
    batch = as_batch(measured, "measured", finite=False).detach()
    if learned.margin is None:
        return like_input(learned(batch), measured.ndim)
    with tqdm(desc="restoring", unit=" tiles", disable=not progress) as bar:

        def tile(z: Tensor) -> Tensor:
            restored = learned(z)
            bar.update()
            return restored

        return like_input(restore_in_tiles(tile, batch, learned.margin), measured.ndim)


def learn_restoration(
    sample: Tensor,
    operator: Callable[[Tensor], Tensor] | None = None,
    noise: float | Noise | None = None,
    adapt: bool = False,
    *,
    strength: float = 1.0,
    spacing: Sequence[float] | None = None,
    regularizer: Regularizer | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
    max_seconds: float | None = None,
    seed: int = 0,
) -> Restoration:
    """The arguments are those of :func:`restore`. A ``regularizer`` replaces the usual choice, and learns in place."""
    check_number(strength, "strength", positive=True)
    noise = None if noise is None else as_noise(noise)
    sample = as_batch(sample, "measured", finite=operator is None).detach()
    trainer = Trainer(choose_device(device, sample.device), progress, max_seconds, seed)
    with solving():
        if operator is not None:
            return learn_inverse(sample, operator, noise, adapt, strength, spacing, regularizer, trainer)
        if sample.is_complex():
            raise InputError("the measurement is complex: give its operator, such as FourierSampling(mask)")
        noise = noise or estimate_noise(sample)
        return learn_denoising(sample, noise, adapt, strength, spacing, regularizer, trainer)
