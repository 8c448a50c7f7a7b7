"""Fit one channel's :class:`VarianceCurve` to its flattest patches."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel._noise.patches import REDUNDANCY
from torchbilevel._noise.variance import VarianceCurve

# A patch is flat if it has at most this many times the energy of noise alone, as three in four patches of noise do.
_FLAT = 1.2
# Where hardly any patch is flat, the flattest serve: this share of them, and no fewer than this many.
_LEAST_SHARE = 0.05
_LEAST_COUNT = 48
_ROUNDS = 4
_BINS = 12
_KNOTS = 6
# A richer curve must differ from a simpler one by this many standard errors, and by enough to matter.
_SIGNIFICANT = 4.0
_LINE_MATTERS = 0.1
_BEND_MATTERS = 0.2
# Texture leaks into the highest frequencies at most this share of its energy in the middle ones. Subtracting the
# leak extrapolates, so it may take away at most this share of what was measured.
_MOST_LEAK = 0.2
_MOST_CORRECTION = 0.4
# Texture has at least this share more energy in the shoulder than in the gauge.
_LEAST_FALL = 0.5
# Aliased texture is level too, but uneven. The gauge of noise, a mean of ten squares, has a relative variance of 0.2.
_MOST_SCATTER = 0.4
# Within two standard deviations of a bound, clipping takes more than 4 % from the variance.
_CLIPPING_REACH = 2.0
#: Variances below this share of the typical one are not resolved.
RESOLVED = 1e-2


@dataclass(frozen=True)
class Readings:
    """For each patch: its mean, and four energies, which for noise alone all equal its variance.

    ``judge`` picks the flat patches and ``gauge`` measures them. ``texture`` holds more of the image than ``gauge``
    does, and ``shoulder`` lies in the band next below it. These three are independent of ``judge``.
    """

    mean: Tensor
    judge: Tensor
    gauge: Tensor
    texture: Tensor
    shoulder: Tensor

    def __getitem__(self, chosen: Tensor) -> "Readings":
        return Readings(*(x[chosen] for x in vars(self).values()))


@dataclass(frozen=True)
class Extent:
    """A channel's least and greatest values, and whether pixels pile up at them."""

    low: float
    high: float
    piled_low: bool
    piled_high: bool


def flattest(judge: Tensor) -> Tensor:
    """The indices of the flat patches, given their energy relative to that of noise."""
    least = max(_LEAST_COUNT, int(_LEAST_SHARE * len(judge)))
    return judge.argsort()[: max(least, int((judge <= _FLAT).sum()))]


def unclipped(mean: Tensor, curve: VarianceCurve) -> Tensor:
    """Which patches lie far from the curve's bounds; all of them, if too few do."""
    far = torch.ones_like(mean, dtype=torch.bool)
    for bound in (curve.lowest, curve.highest):
        if bound is not None:
            far &= (mean - bound).abs() > _CLIPPING_REACH * curve(mean.new_tensor(bound)).sqrt()
    return far if far.sum() >= max(_LEAST_COUNT, _LEAST_SHARE * len(mean)) else torch.ones_like(far)


def fit_variance(readings: Readings, extent: Extent, *, aliased: bool = False) -> VarianceCurve:
    """The simplest of a constant, a line and a bent line that the patches bear out.

    If they are ``aliased``, texture has a level spectrum like noise, so only the flat ones count.
    """
    start = readings[_flattest_at_each_level(readings)]
    curve = _line(start.mean, start.gauge, extent)
    for _ in range(_ROUNDS):
        curve = _bounded(curve, extent)
        kept = readings[unclipped(readings.mean, curve)]
        flat = kept[flattest(kept.judge / curve(kept.mean))]
        mean, energy = flat.mean, _without_texture(flat, kept, curve)
        if not aliased:
            means, energies = _band_limited(kept, curve, extent)
            mean, energy = torch.cat([mean, means]), torch.cat([energy, energies])
        line = _line(mean, energy, extent)
        curve = VarianceCurve((extent.low,), (float(energy.mean()),))
        for richer, matters in (
            (line, _LINE_MATTERS),
            (_bent(line, mean, energy, kept.mean), _BEND_MATTERS),
        ):
            scatter = _scatter(richer, mean, energy)
            evidence = _difference(curve, richer, mean) ** 2 * len(energy) / (REDUNDANCY * scatter)
            needed = _SIGNIFICANT**2 * (len(richer.levels) - len(curve.levels)) ** 0.5
            if evidence > needed and _difference(curve, richer, kept.mean) > matters:
                curve = richer
    return _bounded(curve, extent)


def _flattest_at_each_level(readings: Readings) -> Tensor:
    """Without a curve to compare with, the flattest patches overall would just be the darkest."""
    edges = torch.linspace(readings.mean.min(), readings.mean.max(), _BINS + 1, dtype=torch.float64)
    bins = torch.bucketize(readings.mean, edges[1:-1])
    order = readings.judge.argsort()
    members = (order[bins[order] == k] for k in range(_BINS))
    return torch.cat([indices[: 1 + len(indices) // 4] for indices in members])


def _band_limited(readings: Readings, curve: VarianceCurve, extent: Extent) -> tuple[Tensor, Tensor]:
    """The mean and the noise of the flattest patches of each level that are not flat, if their spectrum levels off.

    In a micrograph only the dark ground may be flat. But the optics keep the rest out of the highest frequencies.
    """
    rough = readings[_flattest_at_each_level(readings)]
    rough = rough[rough.judge > _FLAT * curve(rough.mean)]
    shoulder, gauge = ((x / (rough.shoulder + rough.gauge)).sum() for x in (rough.shoulder, rough.gauge))
    texture = float((shoulder / gauge - 1).clamp(min=0)) / _LEAST_FALL
    if texture < _MOST_CORRECTION:
        line = _line(rough.mean, rough.gauge, extent)
        if _scatter(line, rough.mean, rough.gauge) < _MOST_SCATTER:
            return rough.mean, rough.gauge * (1 - texture)
    return rough.mean[:0], rough.gauge[:0]


def _without_texture(flat: Readings, everything: Readings, curve: VarianceCurve) -> Tensor:
    """The flat patches' ``gauge``, less what leaks into it, as seen by comparing them with rougher patches."""
    order = (everything.judge / curve(everything.mean)).argsort()
    rough = everything[order[len(flat.mean) : len(flat.mean) + len(order) // 4]]
    (gauge, texture), (rough_gauge, rough_texture) = (
        [float((energy / curve(part.mean)).mean()) for energy in (part.gauge, part.texture)]
        for part in (flat, rough)
    )
    if not rough_texture > texture > gauge:
        return flat.gauge
    leak = min(max((rough_gauge - gauge) / max(rough_texture - texture, gauge), 0), _MOST_LEAK)
    return flat.gauge * (1 - min(leak / (1 - leak) * (texture / gauge - 1), _MOST_CORRECTION))


class Line(NamedTuple):
    """``level + slope · (signal - centre)``. ``evidence`` is the slope over its error, for Gaussian squares."""

    centre: float
    level: float
    slope: float
    evidence: float


def fit_line(mean: Tensor, signal: Tensor, energy: Tensor, least: float, outlier: float = math.inf) -> Line:
    """The line through ``energy`` against ``signal``, whose noise would flatten it without the quieter ``mean``.

    It is reweighted, since an energy scatters in proportion to its expectation, which is taken as ``least`` or more.
    Energies past ``outlier`` times that are left out.
    """
    fitted, weights = torch.full_like(energy, float(energy.mean())), torch.ones_like(energy)
    for _ in range(2 * _ROUNDS):
        middle, centre, level = (float(weights @ x / weights.sum()) for x in (mean, signal, energy))
        lever = weights * (mean - middle)
        spread = float(lever @ (signal - centre))
        slope = float(lever @ energy) / spread if spread > 0 else 0.0
        # Halfway only: a line that dips below zero would give its darkest values all the weight.
        fitted = (fitted + (level + slope * (mean - centre)).clamp(min=least)) / 2
        weights = (energy < outlier * fitted) / (2 * fitted**2)
    return Line(centre, level, slope, slope * math.sqrt(max(spread, 0)))


def _line(mean: Tensor, energy: Tensor, extent: Extent) -> VarianceCurve:
    least = RESOLVED * float(energy.median().clamp(min=RESOLVED * energy.mean()))
    centre, level, slope, _ = fit_line(mean, mean, energy, least)
    low, high = extent.low, extent.high
    if slope > 0:
        # Further images may be darker than this one.
        low = max(2 * low - high, centre - (level - min(least, level / 2)) / slope)
    elif slope < 0:
        high = min(high, max(float(mean.max()), centre - level / 2 / slope))
    variances = tuple(max(level + slope * (x - centre), min(least, level / 2)) for x in (low, high))
    return VarianceCurve((low, high), variances, max(slope, 0.0))


def _bent(line: VarianceCurve, mean: Tensor, energy: Tensor, all_means: Tensor) -> VarianceCurve:
    """``line``, corrected at each of a few levels by the patches near it. A camera's tone curve needs this."""
    shares = torch.linspace(0.02, 0.98, _KNOTS, dtype=torch.float64)
    quantiles = all_means.quantile(shares)
    knots = (quantiles + torch.lerp(quantiles[0], quantiles[-1], shares)) / 2
    knots = knots[knots > line.levels[0]]
    if len(knots) < 2 or any(a >= b for a, b in pairwise(knots.tolist())):
        return line
    units = torch.eye(len(knots)).tolist()
    inside = mean.clamp(max=knots[-1])
    near = torch.stack([VarianceCurve(tuple(knots.tolist()), tuple(unit))(inside) for unit in units])
    # A level with few flat patches stays on the line.
    ratios = (near @ (energy / line(mean)) + _LEAST_COUNT) / (near.sum(1) + _LEAST_COUNT)
    levels = torch.cat([knots.new_tensor(line.levels[:1]), knots, 2 * knots[-1:] - knots[-2:-1]])
    variances = line(levels) * torch.cat([ratios[:1], ratios, ratios[-1:]])
    return VarianceCurve(tuple(levels.tolist()), tuple(variances.tolist()), line.gain)


def _scatter(curve: VarianceCurve, mean: Tensor, energy: Tensor) -> Tensor:
    """The relative variance of the energies about ``curve``."""
    return (energy / curve(mean) - 1).square().mean()


def _difference(a: VarianceCurve, b: VarianceCurve, mean: Tensor) -> float:
    """Relative, as a root mean square."""
    x, y = a(mean), b(mean)
    return float((2 * (x - y) / (x + y)).square().mean().sqrt())


def _bounded(curve: VarianceCurve, extent: Extent) -> VarianceCurve:
    """Pixels that caught no photon pile up too, but at a level without noise, where nothing was cut off."""
    cut_below = (
        extent.piled_low and float(curve(torch.tensor(extent.low, dtype=torch.float64))) > curve.gain**2
    )
    return replace(
        curve, lowest=extent.low if cut_below else None, highest=extent.high if extent.piled_high else None
    )
