"""``estimate_noise``: the noise of an image, from the image alone."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel._core.errors import InputError
from torchbilevel._core.images import as_batch
from torchbilevel._noise.correlation import Correlation
from torchbilevel._noise.correlation_fit import (
    MEASURED,
    STATIONARY,
    Floor,
    fit_correlation,
    floors,
    patch_spectra,
)
from torchbilevel._noise.model import Noise
from torchbilevel._noise.patches import (
    FREQUENCY,
    HIGH,
    MIDDLE,
    SHOULDER,
    SIDE,
    Patches,
    band_mean,
    patches_of,
)
from torchbilevel._noise.variance import VarianceCurve
from torchbilevel._noise.variance_fit import Extent, Readings, fit_variance, unclipped
from torchbilevel._noise.witness import fit_with_witness

# Pixels are clipped if this share of them, and more than chance would put there, equal the least or greatest value.
_PILED_SHARE = 2e-4
_PILED_COUNT = 4
# What is left of a drawing beside its constant areas is corners, not noise.
_LEAST_USABLE = 0.03
# The standard deviation that stands for none, relative to the range of the image. Zero could not be stabilised.
_NONE = 1e-5
# Noise levels off in long waves: filtered noise has a steepness of 1.1 to 1.5, and even texture under white noise 1.8.
_STEEPEST = 1.65
# Even texture under strong white noise mimics a spectrum that falls by less than this: a correlation of about 0.15.
_LEAST_FALL = math.log(1.55)
# White noise under heavy texture leaves an excess of up to 10 in grey, and far less between colours. Demosaicing
# leaves more than 4 in every colour.
_TEXTURE_EXCESS = 10.0
_CAMERA_EXCESS = 4.0
# Photographs that count as clean have grain of up to two levels in 256.
_GRAIN_LEVELS = 2.0
_GRAIN = _GRAIN_LEVELS / 256


def estimate_noise(measured: Tensor) -> Noise:
    """Estimate the noise of an image, a batch that shares its noise, or volumes, on any scale.

    The model is ``measured = signal + std(signal) · n``. The variance is a constant, a line
    ``gain · (signal - dark)``, or a bent line, for each channel. ``n`` may be correlated between neighbours and between
    channels. Clipped pixels and constant areas are left out. The result prints what was found, gives ``std(image)`` at
    each pixel, and can be passed to :class:`SURE` and :func:`restore`.

    Args:
        measured: ``(H, W)``, ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, C, D, H, W)``, at least 8 pixels a side.

    Example:
        >>> import torch, torchbilevel as tb
        >>> ramp = torch.linspace(5, 200, 256).expand(256, 256)
        >>> noise = tb.estimate_noise(100 + 2 * torch.poisson(ramp))
        >>> round(noise.std(torch.tensor(300.0)).item())  # 100 photons of 2 units each
        20
    """
    return fit_noise(planes_of(measured))


def fit_noise(planes: Tensor, *, independent: bool = False, aliased: bool = False) -> Noise:
    """If neighbours are known to be ``independent``, no texture can be taken for correlated noise.

    The planes are ``aliased`` if their pixels were not neighbours in the image.
    """
    patches, extents = patches_of(planes), [_extent(channel) for channel in planes.unbind(1)]
    noisy = [
        c
        for c, usable in enumerate(patches.usable)
        if usable.double().mean() >= _LEAST_USABLE and _rough(patches, c)
    ]
    span = max(extent.high - extent.low for extent in extents) or 1.0
    curves = [VarianceCurve((extent.low,), ((_NONE * span) ** 2,)) for extent in extents]
    if not noisy:
        return Noise(tuple(curves), measurable=False)
    for c in noisy:
        curves[c] = _fit_white(patches, c, extents[c], aliased)
    usable, own = _usable(patches, noisy), [curves[c] for c in noisy]
    clear = _clear(usable, own)
    coefficients, judging = usable.normalised(own)[:, clear], usable.judging[clear]
    found = floors(coefficients, judging)
    spatial = not independent and _correlated(found)
    correlation = fit_correlation(coefficients, judging, spatial=spatial)
    only_texture = min(floor.excess for floor in found) > _TEXTURE_EXCESS
    if correlation and spatial:
        # The highest frequencies may hold little but rounding errors, so the level is measured again in all of them.
        spectra = zip(noisy, patch_spectra(correlation), strict=True)
        own = [_fit_coloured(patches, c, extents[c], spectrum) for c, spectrum in spectra]
        own, correlation, only_texture, _ = fit_with_witness(usable, _clear(usable, own), own)
    if correlation:
        for c, curve, power in zip(noisy, own, correlation.covariance().diagonal().tolist(), strict=True):
            curves[c] = curve.scaled(power if spatial else 1.0)
        correlation = _of_unit_variance(correlation, noisy, len(curves))
    white = all(abs(floor.excess) < 1 for floor in found)
    above_grain = any(
        _above_grain(curves[c], patches.means[c, patches.usable[c]], planes[:, c], extents[c], white)
        for c in noisy
    )
    return Noise(tuple(curves), correlation, above_grain and not only_texture)


def planes_of(measured: Tensor) -> Tensor:
    if getattr(measured, "ndim", 0) == 5:
        measured = torch.as_tensor(measured).movedim(2, 1).flatten(0, 1)
    planes = as_batch(measured, "measured").detach()
    if planes.is_complex():
        raise InputError(
            "estimate_noise takes real images; for complex measurements, use the objective HeldOut"
        )
    if min(planes.shape[-2:]) < SIDE:
        raise InputError(
            f"estimating noise needs images of at least {SIDE} × {SIDE} pixels; got {tuple(planes.shape[-2:])}. "
            "Give its standard deviation as `noise`"
        )
    return planes


def _extent(channel: Tensor) -> Extent:
    low, high = channel.aminmax()
    least = max(_PILED_COUNT, _PILED_SHARE * channel.numel())
    return Extent(float(low), float(high), *(bool((channel == end).sum() >= least) for end in (low, high)))


def _rough(patches: Patches, c: int) -> bool:
    """Whether a channel has more than rounding errors in its highest frequencies."""
    coefficients = patches.coefficients[c, patches.usable[c]]
    return bool(coefficients[:, HIGH].abs().median() > _NONE * coefficients[:, 1:].square().mean().sqrt())


def _fit_white(patches: Patches, c: int, extent: Extent, aliased: bool) -> VarianceCurve:
    energy, judging = patches.coefficients[c].square(), patches.judging
    bands = (judging & (FREQUENCY > 0) & ~HIGH, HIGH, ~judging & MIDDLE, ~judging & SHOULDER)
    readings = Readings(patches.means[c], *(band_mean(energy, band) for band in bands))
    return fit_variance(readings[patches.usable[c] & (readings.gauge > 0)], extent, aliased=aliased)


def _fit_coloured(patches: Patches, c: int, extent: Extent, spectrum: Tensor) -> VarianceCurve:
    """The curve, in units of ``spectrum``'s mean."""
    energy, judging = patches.coefficients[c].square() * (spectrum.mean() / spectrum), patches.judging
    # The frequencies in which the image as a whole adds the least to the noise.
    loudness = energy.mean(0)
    band = MEASURED & (loudness <= loudness.median())
    gauge = band_mean(energy, ~judging & band)
    judge, shoulder = band_mean(energy, judging & (FREQUENCY > 0)), band_mean(energy, ~judging & MEASURED)
    readings = Readings(patches.means[c], judge, gauge, gauge, shoulder)
    return fit_variance(readings[patches.usable[c] & (gauge > 0)], extent)


def _usable(patches: Patches, channels: list[int]) -> Patches:
    """These channels, where the most of them can be used."""
    kept = _most(patches.usable[channels])
    return Patches(
        patches.coefficients[channels][:, kept], patches.judging[kept], patches.usable[channels][:, kept]
    )


def _clear(patches: Patches, curves: list[VarianceCurve]) -> Tensor:
    """Where the most channels are far from clipping."""
    return _most(
        torch.stack([unclipped(mean, curve) for mean, curve in zip(patches.means, curves, strict=True)])
    )


def _most(votes: Tensor) -> Tensor:
    return votes.sum(0) == votes.sum(0).max()


def _correlated(found: list[Floor]) -> bool:
    """Whether neighbours are correlated. In doubt they are not: texture taken for noise would be smoothed away."""
    if len(found) > 1 and min(floor.excess for floor in found) > _CAMERA_EXCESS:
        return True
    # Colour differences hold the least texture, so the weakest component is the best witness.
    floor = found[0]
    if (
        abs(floor.excess) <= STATIONARY * max(floor.growth, floor.error)
        or min(floor.excess, floor.rise) <= -1
    ):
        return False
    fall = math.log1p(floor.excess)
    return abs(fall) > _LEAST_FALL and math.log1p(floor.rise) / fall < _STEEPEST


def _of_unit_variance(correlation: Correlation, noisy: list[int], channels: int) -> Correlation:
    """Scale each channel to unit variance, and put back those without noise as independent ones."""
    index = torch.tensor(noisy)
    mixing = torch.eye(channels, dtype=torch.float64)
    std = correlation.covariance().diagonal().sqrt()
    mixing[index[:, None], index] = mixing.new_tensor(correlation.mixing) / std[:, None]
    cepstra = mixing.new_zeros(channels, len(correlation.cepstra[0]))
    cepstra[index] = mixing.new_tensor(correlation.cepstra)
    return replace(
        correlation, mixing=tuple(map(tuple, mixing.tolist())), cepstra=tuple(map(tuple, cepstra.tolist()))
    )


def _above_grain(curve: VarianceCurve, means: Tensor, channel: Tensor, extent: Extent, white: bool) -> bool:
    """Faint noise counts only if it is white and spans several of the values that the image can hold."""
    std, grain = float(curve(means).mean().sqrt()), _GRAIN * (extent.high - extent.low)
    # A crop of a photograph may span only half of the range, and has the same grain.
    if std > 2 * grain:
        return True
    values = channel[len(channel) // 2].unique()
    resolved = len(values) > 1 and std > _GRAIN_LEVELS * float(values.diff().median())
    return resolved and (white or std > grain)
