"""What ``restore`` and ``learn`` without ``--clean`` share: learning, and telling what was found."""

import math
import warnings
from argparse import Namespace
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from torchbilevel._cli.console import complain, dimensions, shows_bars
from torchbilevel._cli.inputs import Input
from torchbilevel._cli.psf import PSF
from torchbilevel._core.errors import InputError
from torchbilevel._noise.patches import SIDE
from torchbilevel._noise.variance import VarianceCurve
from torchbilevel._operators.blur import Blur
from torchbilevel._training.restoration import Restoration, learn_restoration

# The (D, H, W) that a figure shows: a panel's size in pixels. Shrinking a larger image would average its noise away.
SHOWN = (64, 448, 448)


def check_measurable(file: Input, advice: str = "") -> None:
    if min(file.shape[-2:]) < SIDE:
        size = dimensions(file.shape[-2:])
        raise InputError(f"{file.path}: {size} pixels are too few to estimate their noise{advice}")


def learn_from(
    sample: Sequence[Tensor],
    options: Namespace,
    psf: PSF | None,
    spacing: Sequence[float] | None,
    device: torch.device,
    **more: Any,
) -> Restoration:
    # Said by `describe` instead, without the advice that is meant for Python.
    warnings.filterwarnings("ignore", "the images have no measurable noise")
    return learn_restoration(
        torch.stack(list(sample)),
        Blur(psf.kernel) if psf else None,
        adapt=options.adapt,
        strength=options.strength,
        spacing=spacing,
        device=device,
        progress=shows_bars(),
        **more,
    )


def estimates(learned: Restoration, white: float) -> dict[str, float | None]:
    """PSNR in dB, as the noise model predicts it. Behind a blur it is not known."""
    errors = {"psnr_before": learned.error_before, "psnr_after": learned.error_after}
    return {
        key: 10 * math.log10(white**2 / error) if error and error > 0 else None
        for key, error in errors.items()
    }


def _camera(curve: VarianceCurve, background: float) -> str:
    """Read noise looks like further photons, so the offset is the level at which there would be no noise at all."""
    if not curve.gain:
        return f"no photon noise, background {background:.4g}"
    offset = curve.levels[0] - curve.variances[0] / curve.gain
    return f"gain {curve.gain:.3g} a photon, offset {offset:.4g}, background {background:.4g}"


def describe(learned: Restoration, white: float) -> list[str]:
    if learned.noise and not learned.noise.measurable and learned.model.operator is None:
        complain("warning: there is no measurable noise, so images are left as they are")
    lines = [f"noise: {learned.noise}"] if learned.noise else []
    if learned.levels and learned.noise:
        lines.append(
            "camera: " + "; ".join(map(_camera, cycle(learned.noise.curves), learned.levels.background))
        )
    if learned.levels:
        lines.append("scene: " + "; ".join(learned.levels.notes))
    lines.append(f"weight: {learned.weight:.4g} ({learned.description})")
    before, after = estimates(learned, white).values()
    if before is not None and after is not None:
        lines.append(
            f"estimated gain: {after - before:.1f} dB (PSNR {before:.1f} dB before, {after:.1f} dB after)"
        )
    else:
        lines.append("estimated gain: not known for these data")
    return lines
