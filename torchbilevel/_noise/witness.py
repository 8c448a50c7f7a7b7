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
)
from torchbilevel._noise.patches import FREQUENCY, HIGH, LOW, MIDDLE, Patches, band_mean
from torchbilevel._noise.variance import VarianceCurve

# The constants were fitted to simulated cameras.
_FINE = (FREQUENCY >= 6) & (FREQUENCY <= 8)
# Noise levels off in long waves. What is not steady from patch to patch is believed up to about this many times the
# geometric mean of its fine band and of the witness's long waves.
_BORNE_OUT = 3.0
# From the third frequency to the second, noise rises by a factor in this range. Coarse texture rises more, and fine
# texture less. Outside the range, belief falls with this power.
_RISE, _DISBELIEF = (1.2, 1.5), 3
# A fine band that is not steady, and this many times as loud as the witness's long waves, is texture alone.
_SHARPEST = 5.0
# A patch that seems more than this many times as noisy as the rest holds an edge.
_LOUDEST = 5.0


class Fit(NamedTuple):
    """``scatter`` is the variance of the witness's log-energy from patch to patch. The right curves leave the least."""

    curves: list[VarianceCurve]
    correlation: Correlation
    only_texture: bool = False
    scatter: float = math.inf


def fit_with_witness(patches: Patches, clear: Tensor, curves: list[VarianceCurve]) -> Fit:
    """Noise that is correlated between neighbours.

    Its spectrum is measured in the patches that are ``clear`` of clipping, and its level in all: a saturated colour
    clips one channel, and is noisy in the others.

    The ``curves`` may have followed a texture that is found at one brightness only, so a constant is tried too.
    """
    fit = _fit(patches, clear, curves)
    if fit.scatter == math.inf:
        return fit
    variance = float(patches.variances(curves).mean())
    constants = [replace(curve, levels=curve.levels[:1], variances=(variance,), gain=0.0) for curve in curves]
    return min(fit, _fit(patches, clear, constants), key=lambda x: x.scatter)


def _fit(patches: Patches, clear: Tensor, curves: list[VarianceCurve]) -> Fit:
    """Measure each component in the flattest patches, and correct its level.

    It rises to that of the median patch, as far as the witness's does: a camera's noise depends on the colour and on
    what the camera has smoothed. Then the brightness falls to what can be believed.
    """
    coefficients, judging = patches.normalised(curves), patches.judging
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
    spectra = raised[:, None] * expected

    steady = _steady(relative[:, clear], judging[clear]).clamp(min=0).minimum(raised)
    fine, witness = band_mean(expected, _FINE), band_mean(spectra[0], FREQUENCY == 1)
    rise = band_mean(expected, FREQUENCY == 2) / band_mean(expected, FREQUENCY == 3)
    belief = (rise / _RISE[0]).minimum(_RISE[1] / rise).clamp(max=1) ** _DISBELIEF
    # A small steady share is a difference of large numbers, and is discounted.
    certain = (steady * steady.clamp(max=1) * belief**2)[:, None] * expected
    bound = (_BORNE_OUT * belief * (fine * witness).sqrt())[:, None]
    if not correlation.is_blotchy:
        # Nothing has smoothed the colour noise, so it bears witness at every frequency.
        bound = bound.minimum(_BORNE_OUT * spectra[0])
    colours = min(2, len(spectra) - 1)
    spectra[colours:] = (certain + 1 / (1 / (spectra - certain) + 1 / bound))[colours:]
    if correlation.is_blotchy:
        spectra *= _unevenness(energy / spectra[:, None], colours)

    cepstra = tuple(tuple(fitted_cepstrum(spectrum).tolist()) for spectrum in spectra)
    only_texture = bool(steady[-1] == 0 and fine[-1] > _SHARPEST * witness)
    scatter = float(middle[0].log().var(correction=0))
    return Fit(curves, replace(correlation, cepstra=cepstra), only_texture, scatter)


def _steady(energy: Tensor, judging: Tensor) -> Tensor:
    """The energy that must be noise, since rougher patches have hardly more: in the flattest, or in typical ones."""
    order = band_mean(energy, judging & (FREQUENCY > 0) & ~HIGH).argsort(1)
    gauge = band_mean(energy, ~judging & MEASURED & (FREQUENCY <= 6)).gather(1, order)
    n = gauge.shape[1]
    flattest, flat, below, above = (
        gauge[:, a * n // 16 : math.ceil(b * n / 16)].mean(1) for a, b in pairwise((0, 1, 4, 8, 12))
    )
    first, second = torch.stack([flattest, below]), torch.stack([flat, above])
    return (first - STATIONARY * (second - first).abs()).amax(0)


def _unevenness(relative: Tensor, colours: int) -> Tensor:
    """By how much the louder patches raise the mean: a camera leaves more noise at edges and in saturated colours.

    A patch counts as far as both its finest detail and its colour differences are louder. Texture seldom raises both.
    """
    finest = band_mean(relative[-1], FREQUENCY >= 7)
    coloured = band_mean(relative[:colours].mean(0), MEASURED & (FREQUENCY <= 5))
    return finest.minimum(coloured).clamp(1, _LOUDEST).mean()
