"""Decide whether noise is correlated, and fit its spectrum. Coefficients here are divided by the noise's level."""

from dataclasses import dataclass
from itertools import cycle

import torch
from torch import Tensor

from torchbilevel._noise.correlation import ORDER, Correlation, cosines, grid
from torchbilevel._noise.patches import FREQUENCY, HIGH, LOW, MIDDLE, SIDE, band_mean, cosine_basis
from torchbilevel._noise.variance_fit import flattest

# The lowest frequencies hold the shading of even the flattest patch.
MEASURED = FREQUENCY >= 2
# Fine texture that is common to the channels, such as film grain, correlates them by less than this.
_CHANNELS_CORRELATED = 0.25
#: A component with less than this share of the strongest one's power is empty, as when grey is stored as RGB.
EMPTY = 1e-6
#: In a photograph the colours' details correlate by 0.8 or more. Three stains of a specimen do so far less.
COLOUR_CORRELATION = 0.6
#: An energy is the noise's own if it is this many times its growth from the flattest patches to the next flattest.
STATIONARY = 3.0
_ROUNDS = 3
_GAUSS_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Floor:
    """The middle frequencies of a component's flattest patches, in units of their highest frequencies.

    ``excess`` is what they have beyond white noise, with the standard error ``error``. ``growth`` is what the next
    flattest patches have beyond that. Noise is the same everywhere, so it gives excess without growth; texture varies.
    ``rise`` is the excess of the low frequencies: texture goes on rising there, and noise of short reach levels off.
    """

    excess: float
    growth: float
    error: float
    rise: float


def floors(coefficients: Tensor, judging: Tensor) -> list[Floor]:
    """One for each principal component of the channels that is not empty."""
    middle = coefficients[..., MIDDLE].flatten(1)
    powers, axes = torch.linalg.eigh(middle @ middle.T)
    found = []
    for energy in torch.einsum("ck,cnf->knf", axes[:, powers > EMPTY * powers[-1]], coefficients).square():
        order = band_mean(energy, judging & (FREQUENCY > 0) & ~HIGH).argsort()
        count = max(len(order) // 8, 1)
        high = band_mean(energy, HIGH)[order[:count]].mean()
        high = high.clamp(min=EMPTY * energy[:, 1:].mean())
        middle, low = (band_mean(energy, ~judging & band)[order] / high for band in (MIDDLE, LOW))
        first, second = float(middle[:count].mean()), float(middle[count : 4 * count].mean())
        found.append(Floor(first - 1, second - first, first / count**0.5, float(low[:count].mean()) - 1))
    return found


def fit_correlation(coefficients: Tensor, judging: Tensor, *, spatial: bool) -> Correlation | None:
    """The correlation in the flattest patches, at their own power; between neighbours only if ``spatial``.

    Channels that are mixed have orthonormal components, in the order of their power.
    """
    band = MEASURED if spatial else HIGH
    flat = flattest(band_mean(coefficients.square().mean(0), judging & (FREQUENCY > 0) & ~HIGH))
    samples = coefficients[:, flat][:, ~judging[flat] & band]
    covariance = samples @ samples.T / samples.shape[1]
    details = coefficients[..., MIDDLE].flatten(1)
    if _between(covariance).abs().gt(_CHANNELS_CORRELATED).any():
        axes, mixed = torch.linalg.eigh(covariance)[1], True
    elif not spatial:
        return None
    else:
        # Any axes suit such noise. A photograph's own keep its detail out of the colour differences.
        mixed = len(details) > 1 and bool(_between(details @ details.T).gt(COLOUR_CORRELATION).all())
        axes = torch.linalg.eigh(details @ details.T)[1] if mixed else torch.eye(len(details)).to(details)
    powers = (axes.T @ covariance @ axes).diagonal()
    least = EMPTY * float(powers.max())
    cepstra = torch.zeros(len(powers), ORDER**2, dtype=torch.float64)
    cepstra[:, 0] = powers.clamp(min=least).log()
    if spatial:
        energies = torch.einsum("ck,cnf->knf", axes, coefficients).square().clamp(min=least)
        # A camera removes colour noise here and there, so colour differences are measured where brightness is flat.
        flats = cycle([_flat_patches(energy, judging) for energy in (energies[-1:] if mixed else energies)])
        cepstra = torch.stack(
            [fitted_cepstrum(_mean_energy(energy, judging, next(flats))) for energy in energies]
        )
    return Correlation(tuple(map(tuple, axes.tolist())), tuple(map(tuple, cepstra.tolist())))


def _between(covariance: Tensor) -> Tensor:
    """The correlation of each pair of channels."""
    scale = covariance.diagonal().sqrt()
    return (covariance / scale / scale[:, None])[torch.ones_like(covariance, dtype=torch.bool).triu(1)]


def component_spectra(correlation: Correlation) -> Tensor:
    """The variance of each coefficient of a patch: ``(components, SIDE²)``."""
    return _in_patches(correlation.spectra(grid(), grid()))


def patch_spectra(correlation: Correlation) -> Tensor:
    """The same for the channels."""
    components = component_spectra(correlation)
    return components.new_tensor(correlation.mixing).square() @ components


def _in_patches(spectra: Tensor) -> Tensor:
    """Each coefficient of a patch collects a band of frequencies, not just its own."""
    phases = grid()[:, None] * torch.arange(SIDE)
    response = (cosine_basis() @ phases.cos().T).square() + (cosine_basis() @ phases.sin().T).square()
    response = response / response.sum(1, keepdim=True)
    return (response @ spectra @ response.T).flatten(-2)


def _flat_patches(energy: Tensor, judging: Tensor) -> Tensor:
    """They are picked anew as their spectrum takes shape.

    The first guess is far too low, so that the spectrum rises to the noise and does not settle on a common texture.
    It is the same in all directions, or stripes would be flat by their own standard.
    """
    expected = EMPTY * energy.median(0).values
    for _ in range(_ROUNDS):
        flat = flattest(band_mean(energy / _isotropic(expected), judging & (FREQUENCY > 0)))
        expected = _mean_energy(energy, judging, flat)
    return flat


def _isotropic(spectrum: Tensor) -> Tensor:
    return band_mean(spectrum, FREQUENCY[:, None] == FREQUENCY)


def _mean_energy(energy: Tensor, judging: Tensor, flat: Tensor) -> Tensor:
    measuring = ~judging[flat]
    return ((energy[flat] * measuring).sum(0) / measuring.sum(0)).nan_to_num(float(energy.mean()))


def fitted_cepstrum(observed: Tensor) -> Tensor:
    """Fit the logarithm of the spectrum to the variances of a patch's coefficients, by Gauss-Newton steps."""
    basis, cepstrum = cosines(grid(), grid()).movedim(-1, 0), observed.new_zeros(ORDER**2)
    for _ in range(_GAUSS_NEWTON_STEPS):
        spectrum = torch.einsum("k,kyx->yx", cepstrum, basis).exp()
        expected = _in_patches(spectrum)
        jacobian = (_in_patches(basis * spectrum) / expected).T[MEASURED]
        # Damped, since the patches cannot see how deep a valley of the spectrum is.
        normal = jacobian.T @ jacobian + torch.eye(ORDER**2) / ORDER**2
        cepstrum = cepstrum + torch.linalg.solve(normal, jacobian.T @ (observed / expected).log()[MEASURED])
    return cepstrum
