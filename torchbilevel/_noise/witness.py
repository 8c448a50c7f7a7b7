"""Tell correlated noise from texture by the weakest colour difference, the *witness*, which holds the least texture.

In any one channel, even texture looks just like correlated noise. But texture is mostly in the brightness, whereas each
of a sensor's colours has its own noise, and a camera smooths the colour noise away only in short waves.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._noise.correlation import Correlation
from torchbilevel._noise.correlation_fit import (
    EMPTY,
    MEASURED,
    STATIONARY,
    component_spectra,
    fit_correlation,
    fitted_cepstrum,
    isotropic,
    mean_energy,
)
from torchbilevel._noise.patches import FREQUENCY, HIGH, LOW, MIDDLE, Patches, band_mean
from torchbilevel._noise.variance import VarianceCurve

# In long waves, the witness bears out noise of up to this many times its own power.
_LOUDER = 1.7
# Long waves of less than this share of the image's range need no witness. Some cameras leave such noise with hardly
# any colour noise, and little is lost if it is texture. Above that, belief falls with this power of the variance.
_FAINT, _DISBELIEF = 1 / 16, 4
# If noise is less than this share of what the flattest patches hold, there may as well be none.
_LEAST_SHARE = 1 / 16


class Fit(NamedTuple):
    """``scatter`` is the variance of the witness's log-energy from patch to patch. The right curves leave the least."""

    curves: list[VarianceCurve]
    correlation: Correlation
    only_texture: bool = False
    scatter: float = math.inf


def fit_with_witness(patches: Patches, clear: Tensor, curves: list[VarianceCurve], span: float) -> Fit:
    """Noise that is correlated between neighbours, in an image of the range ``span``.

    Its spectrum is measured in the patches that are ``clear`` of clipping, and its level in all: a saturated colour
    clips one channel, and is noisy in the others.

    The ``curves`` may have followed a texture that is found at one brightness only, so a constant is tried too.
    """
    fit = _fit(patches, clear, curves, span)
    if fit.scatter == math.inf:
        return fit
    variance = float(patches.variances(curves).mean())
    constants = [replace(curve, levels=curve.levels[:1], variances=(variance,), gain=0.0) for curve in curves]
    return min(fit, _fit(patches, clear, constants, span), key=lambda x: x.scatter)


def _fit(patches: Patches, clear: Tensor, curves: list[VarianceCurve], span: float) -> Fit:
    """Measure each component in the flattest patches, and correct its level.

    It rises to that of the median patch, as far as the witness's does: a camera's noise depends on the colour and on
    what the camera has smoothed. Then it falls to what can be believed.
    """
    coefficients, variances, judging = patches.normalised(curves), patches.variances(curves), patches.judging
    correlation = fit_correlation(coefficients[:, clear], judging[clear], spatial=True)
    assert correlation is not None
    expected = component_spectra(correlation)
    if not correlation.mixes or expected[0].mean() < 2 * EMPTY * expected[-1].mean():
        return Fit(curves, correlation)
    energy = torch.einsum("ck,cnf->knf", expected.new_tensor(correlation.mixing), coefficients).square()
    relative = (energy / expected[:, None]).clamp(min=EMPTY)
    low, middle = (band_mean(relative, band) for band in (LOW, MIDDLE & ~LOW))
    typical = low.median(1).values.minimum(middle.median(1).values)
    raised = typical.minimum(typical[0]).clamp(min=1)

    long_waves = raised * band_mean(expected, FREQUENCY == 2)
    borne_out = _LOUDER * raised[0] * band_mean(expected[0], FREQUENCY == 1) / long_waves
    faint = ((_FAINT * span) ** 2 / (variances.mean() * long_waves)) ** _DISBELIEF
    relative, judging = relative[:, clear], judging[clear]
    order = band_mean(relative, judging & (FREQUENCY > 0) & ~HIGH).argsort(1)
    shares = torch.stack([borne_out, faint, _steady(relative, judging, order) / raised]).amax(0).clamp(max=1)
    cepstra = tuple(
        tuple(
            fitted_cepstrum(
                raised[k] * expected[k] * _of_noise(relative[k], judging, order[k], share)
            ).tolist()
        )
        for k, share in enumerate(shares)
    )

    scatter = float(middle[0].log().var(correction=0))
    return Fit(curves, replace(correlation, cepstra=cepstra), bool(shares.min() < _LEAST_SHARE), scatter)


def _steady(energy: Tensor, judging: Tensor, order: Tensor) -> Tensor:
    """The energy that must be noise, since rougher patches have hardly more: in the flattest, or in typical ones."""
    gauge = band_mean(energy, ~judging & MEASURED & (FREQUENCY <= 6)).gather(1, order)
    n = gauge.shape[1]
    flattest, flat, below, above = (
        gauge[:, a * n // 16 : math.ceil(b * n / 16)].mean(1) for a, b in pairwise((0, 1, 4, 8, 12))
    )
    first, second = torch.stack([flattest, below]), torch.stack([flat, above])
    return (first - STATIONARY * (second - first).abs()).amax(0)


def _of_noise(energy: Tensor, judging: Tensor, order: Tensor, share: Tensor) -> Tensor:
    """The noise's share at each frequency, given that in long waves. Rougher patches show the texture's spectrum."""
    count = max(len(order) // 8, 1)
    flat, rough = (
        isotropic(mean_energy(energy, judging, x)) for x in (order[:count], order[count : 4 * count])
    )
    texture = (rough / flat - 1).clamp(min=EMPTY)
    return (1 - (1 - share) * texture / band_mean(texture, FREQUENCY == 2)).clamp(min=share)
