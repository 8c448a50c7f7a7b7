"""Tell correlated noise from texture by the weakest colour difference, the *witness*, which holds the least texture.

Even texture looks just like correlated noise in any one channel. But texture is mostly in the brightness, whereas a
sensor's colours have their own noise. A camera smooths the colour noise away only at short wavelengths.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._noise.correlation import Correlation
from torchbilevel._noise.correlation_fit import EMPTY, MEASURED, STATIONARY, component_spectra, fitted_cepstrum, isotropic, mean_energy
from torchbilevel._noise.patches import FREQUENCY, HIGH, LOW, MIDDLE, band_mean

# In long waves, no component's noise is believed to have more than this many times the power of the witness's.
_LOUDER = 1.7
# Where the flattest patches have less than this share of noise, there may as well be none.
_LEAST_SHARE = 1 / 16


class Witnessed(NamedTuple):
    """``scatter`` is that of the witness's energy from patch to patch, in logarithms. A good model leaves little."""

    correlation: Correlation
    scatter: float = 0.0
    only_texture: bool = False


def witnessed(correlation: Correlation, coefficients: Tensor, judging: Tensor, faint: float) -> Witnessed:
    """Correct the level of each component, which was measured in the flattest patches.

    It rises to that of the median patch, as far as the witness's does: a camera's noise depends on the colour and on
    what the camera has smoothed. It falls to what the witness bears out, unless it is the same in many patches, as only
    noise is. A variance below ``faint`` needs no witness, since little is lost if it is texture.
    """
    mixing, expected = coefficients.new_tensor(correlation.mixing), component_spectra(correlation)
    power = expected.mean(1)
    if torch.equal(mixing, mixing.diag().diag()) or power[0] < 2 * EMPTY * power.max():
        return Witnessed(correlation)
    energy = torch.einsum("ck,cnf->knf", mixing, coefficients).square() / expected[:, None]
    low, middle = (band_mean(energy, band) for band in (LOW, MIDDLE & ~LOW))
    typical = low.median(1).values.minimum(middle.median(1).values)
    raised = typical.minimum(typical[0]).clamp(min=1)
    level = raised * band_mean(expected, FREQUENCY == 2)
    borne_out = _LOUDER * raised[0] * band_mean(expected[0], FREQUENCY == 1) / level
    shares = torch.stack([borne_out, (faint / level) ** 4, _steady(energy, judging) / raised]).amax(0)
    shares = shares.clamp(max=1)
    cepstra = [
        fitted_cepstrum(spectrum * factor * _without_texture(own, judging, share))
        for spectrum, factor, own, share in zip(expected, raised, energy, shares, strict=True)
    ]
    return Witnessed(
        replace(correlation, cepstra=tuple(tuple(cepstrum.tolist()) for cepstrum in cepstra)),
        float(middle[0].clamp(min=EMPTY).log().std()),
        bool(shares.min() < _LEAST_SHARE),
    )


def _steady(energy: Tensor, judging: Tensor) -> Tensor:
    """What is left of the flattest patches' energy, if its growth to the next flattest is taken for texture's."""
    order = band_mean(energy, judging & (FREQUENCY > 0) & ~HIGH).argsort(1)
    gauge = band_mean(energy, ~judging & MEASURED & (FREQUENCY <= 6)).gather(1, order)
    count = max(gauge.shape[1] // 16, 1)
    first, second = gauge[:, :count].mean(1), gauge[:, count : 4 * count].mean(1)
    return first - STATIONARY * (second - first).abs()


def _without_texture(energy: Tensor, judging: Tensor, share: Tensor) -> Tensor:
    """The share of noise at each frequency, given that in long waves. Rougher patches show the texture's spectrum."""
    if share == 1:
        return share
    order = band_mean(energy, judging & (FREQUENCY > 0) & ~HIGH).argsort()
    count = max(len(order) // 8, 1)
    flat, rough = (
        isotropic(mean_energy(energy, judging, part)) for part in (order[:count], order[count : 4 * count])
    )
    texture = (rough / flat - 1).clamp(min=EMPTY)
    return (1 - (1 - share) * texture / band_mean(texture, FREQUENCY == 2)).clamp(min=share)
