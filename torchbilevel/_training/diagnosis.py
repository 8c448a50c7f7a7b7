"""Signs, in a finished fit, that the data defeats the model. Each names the cause and the cure."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchbilevel._core.reductions import total
from torchbilevel._functionals.penalties import NonNegative
from torchbilevel._linear.blur_regression import blur_width
from torchbilevel._operators.kernels import FreeKernel
from torchbilevel._steps.outer.control import OuterState
from torchbilevel._training.objectives.clean_pairs import CleanPairs
from torchbilevel._training.setup import Setup

# Pairs differ in brightness if a gain and an offset remove this share of the error, and change the images by 5 %.
_EXPLAINED, _VISIBLE = 0.5, 0.05**2
# Fitting two numbers to pure noise removes two pixels' worth of error on average, and this much almost never.
_CHANCE = 20
# The share of a kernel's mass on its border from which a wider blur is looked for; and that which needs no proof.
_SUSPECT, _PRESSED = 0.02, 0.25


def findings(setup: Setup, outer: OuterState) -> list[str]:
    """Every process must call this."""
    causes = [*_unlike_brightness(setup), *_cramped_kernels(setup)]
    return causes or list(_zero_weights(setup, outer))


def _matching(setup: Setup, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[float, float, float] | None:
    """The gain and offset from the first images to the second, and the share of the error that they remove.

    ``None`` if they make no visible difference.
    """
    sums = setup.step.no_sums().new_zeros(6)
    for image, clean in pairs:
        products = combinations_with_replacement((torch.ones_like(clean), image, clean), 2)
        sums += torch.stack([total(a, b) for a, b in products])
    # x is the first image, and y the second.
    count, x, y, xx, xy, yy = setup.processes.sum(sums).tolist()
    if not (count and math.isfinite(xx + yy)):
        return None
    spread, both, clean_spread = xx - x * x / count, xy - x * y / count, yy - y * y / count
    if min(spread, both) <= 0:
        return None
    # Noise pulls one regression's slope down and the other's up, so only a gain outside of both is a finding.
    gain = min(max(1, both / spread), clean_spread / both)
    before, after = xx - 2 * xy + yy, gain**2 * spread - 2 * gain * both + clean_spread
    is_visible = before > 0 and before - after > max(_VISIBLE * yy, _CHANCE * after / count)
    return (gain, (y - gain * x) / count, 1 - after / before) if is_visible else None


def _unlike_brightness(setup: Setup) -> Iterator[str]:
    def pairs(measured: bool) -> Iterator[tuple[Tensor, Tensor]]:
        for group in setup.pool.groups:
            z, clean, _ = group.batch
            if clean is None:
                continue
            if measured and (z.shape, z.dtype) == (clean.shape, clean.dtype):
                # This way round, a gain cannot remove noise.
                yield clean, z.nan_to_num()
            else:
                yield setup.pose(group.batch).output(group.warm.inner.u), clean

    if not isinstance(setup.objective, CleanPairs) or (found := _matching(setup, pairs(False))) is None:
        return
    gain, offset, explained = found
    # A regulariser may darken the image by itself, so the measurement must show a difference too.
    if explained > _EXPLAINED and _matching(setup, pairs(True)):
        yield (
            f"measured and clean differ in brightness: clean is about {gain:.3g} times the restored image "
            f"{offset:+.2g}. No regulariser makes up for that, so the learned parameters mean little. Match the two "
            "exposures first"
        )


def _border_share(kernel: Tensor) -> float:
    inside = kernel[tuple(slice(1, -1) if n > 1 else slice(None) for n in kernel.shape)]
    return float(1 - inside.sum() / kernel.sum())


def _blur_width(setup: Setup) -> int:
    for z, clean, _ in (group.batch for group in setup.pool.groups[:1]):
        if clean is not None and clean.shape == z.shape and z.ndim == 4:
            return blur_width(z[0].cpu(), clean[0].cpu())
    return 0


def _cramped_kernels(setup: Setup) -> Iterator[str]:
    learned = set(map(id, setup.step.parameters.tensors))
    for module in setup.model.modules():
        if not isinstance(module, FreeKernel) or id(module.values) not in learned:
            continue
        sides, share = module.values.shape, _border_share(module())
        needed = _blur_width(setup) if share > _SUSPECT else 0
        # The regression cannot see past a third of the image; and a very small kernel is mostly border.
        if needed > max(sides) + 1 or (share > _PRESSED and min(sides) > 5):
            yield (
                f"the kernel is too small for this blur: {share:.0%} of its mass lies on its border. Use a larger one "
                f"than {'×'.join(map(str, sides))}, such as FreeKernel({max(needed + 4, 2 * max(sides) + 1)})"
            )


def _zero_weights(setup: Setup, outer: OuterState) -> Iterator[str]:
    parameters = setup.step.parameters
    # A weight that halves at every step never quite gets there.
    vanished = parameters.read() <= torch.minimum(1e-4 * setup.first_alpha, 1e-2 * outer.scale)
    weights = {
        entry.name: bool(zero.all())
        for entry, zero in parameters.pieces(vanished)
        if entry.non_negative or isinstance(entry.penalty, NonNegative)
    }
    if weights and all(weights.values()):
        yield (
            f"{' and '.join(weights)} ended at zero: no amount of this regulariser helps. "
            "Check that the measured images are the noisy ones and line up with the clean ones, or try another"
        )
