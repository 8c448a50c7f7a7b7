"""Deconvolve light: an image ``u = root²`` above a background.

The energy is ``Σ ∫ (m - z) / variance(m) dm + R`` with ``m = Au``. The variance is a line in the signal, so the first
term is Poisson's likelihood of the counts, with the read noise taken as further counts.

The image cannot be negative, and a gradient step in the root is scaled as Richardson and Lucy's is, so L-BFGS needs
about a hundred steps. A squared term of R acts on the root, as Good's roughness does: photon noise is the same at every
level of the root, so one weight suits dim and bright parts, and a bright spot is not flattened. TV acts on the image,
since on the root it would not be convex, and would gather the light into single pixels.

Most specimens have no detail as fine as a pixel. Then ``root²`` is the density of small grains, of which the image is
made: Snyder and Miller's sieve. Unlike a larger weight, that removes the finest noise without flattening a peak.
"""

import math
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbilevel._accelerate.accelerator import Accelerator
from torchbilevel._accelerate.heap import room_for_steps
from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, InputError
from torchbilevel._core.fourier import crop, fourier_multiply, frequencies
from torchbilevel._core.images import spatial_size, with_axes
from torchbilevel._core.reductions import added, image_dims, norm
from torchbilevel._functionals.potentials import HalfSquare
from torchbilevel._functionals.split import Term
from torchbilevel._models.variational import VariationalModel
from torchbilevel._operators.blur import Blur, BlurMap, fast_size
from torchbilevel._steps.inner.quasi_newton import QuasiNewton
from torchbilevel._training.restoration.camera import darkest

# The scene beyond the frame is solved for too. Past this width, opposite sides share it: a widefield PSF is as large
# as the stack, and its full margins would hold seven times the stack's voxels.
_OWN_MARGIN = 12
# A grain is three pixels wide. With more variance than this, its spectrum would change sign.
_MOST_GRAIN = 0.5
#: The boundaries that leave nothing unknown beyond the frame.
CLOSED = "dark", "periodic"
# A pixel beyond the frame is scaled as if at least this share of its light were measured.
_LEAST_SEEN = 0.1
# The data term's curvature in the root is about 4.
_CURVATURE = 5.0
# The root would be slow to leave a zero, so the first image has this share of the mean light everywhere.
_FIRST_GLOW = 0.1
# A solve ends when a round of steps changes the image by this share of all that was changed, or by rounding.
_ROUND, _TOLERANCE, _ROUNDING, _MOST_ROUNDS = 10, 0.015, 1e-4, 100
# The work of the regulariser's gradient, in steps of TV denoising, and how often a search asks for it.
_COST, _TYPICAL_STEPS = 3.0, 300


class Levels(NamedTuple):
    """For each channel: the background, and the variance there as a share of that at ``background + unit``.

    For each axis, ``boundaries`` may replace the blur's own by "periodic", or by "dark": no light beyond the frame.
    ``grain`` is the variance of the image's grains along each axis, in square pixels.
    """

    background: Sequence[float]
    dark_share: Sequence[float]
    boundaries: Sequence[str] = ()
    grain: float = 0.0

    @property
    def notes(self) -> list[str]:
        """What was found of the scene, in words."""
        found = {
            "it has no detail as fine as a pixel": self.grain,
            "it has detail as fine as a pixel, or else the PSF is too wide": not self.grain,
            "it ends at the frame": "dark" in self.boundaries,
            "it wraps around": "periodic" in self.boundaries,
        }
        return [note for note, holds in found.items() if holds]

    def suit(self, model: object) -> bool:
        """Whether stored values can be used with this model."""
        pairs = zip(self.background, self.dark_share, strict=True)
        sound = all(math.isfinite(level) and 0 < share <= 1 for level, share in pairs)
        sound &= 0 <= self.grain <= _MOST_GRAIN
        return (
            sound
            and set(self.boundaries) <= {"open", *CLOSED}
            and isinstance(getattr(model, "operator", None), Blur)
        )


def by_channel(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(1, -1, *(1,) * (like.ndim - 2))


def carries_light(operator: object, measured: Tensor) -> bool:
    """Whether the operator is one fixed blur, which spreads light and takes next to none away."""
    if not isinstance(operator, Blur):
        return False
    kernel = operator.kernel()
    single = kernel.shape[: 2 - measured.ndim].numel() == 1
    return single and not kernel.requires_grad and bool(kernel.sum() > 0.5 * kernel.abs().sum())


def _slope(term: Term, root: Tensor) -> Tensor:
    return (
        term.gradient(root)
        if isinstance(term.potential, HalfSquare)
        else 2 * root * term.gradient(root * root)
    )


def _stiffness(term: Term) -> float:
    """About its largest curvature in the root."""
    rounding = getattr(term.potential, "smoothing", None)
    return float(term.weight.detach()) * term.transform.squared_norm * (8 / rounding if rounding else 1)


def _lengths(side: int, width: int, boundary: str) -> tuple[int, int]:
    """Along one axis, for a kernel of this ``width``: the length of the unknown, and of its Fourier transform."""
    if width == 1 or boundary == "periodic":
        return side, side
    if boundary == "dark":
        return side, fast_size(side + width // 2)
    return (fast_size(side + min(width - 1, max(width // 2, _OWN_MARGIN))),) * 2


class Light:
    """The problem for one batch, in units of ``unit`` above the background."""

    def __init__(self, model: VariationalModel, measured: Tensor, unit: float, levels: Levels) -> None:
        assert isinstance(model.operator, Blur)
        self.model, self.unit = model, unit
        self.background, self.dark = (by_channel(x, measured) for x in levels[:2])
        self.z, size = (measured - self.background) / unit, spatial_size(measured)
        kernel = with_axes(model.operator.kernel(), len(size)).to(measured.dtype)
        kernel, self.mass = kernel.reshape(kernel.shape[-len(size) :]), kernel.sum()
        boundaries = levels.boundaries or [model.operator.boundary] * len(size)
        unknown, grid = zip(*map(_lengths, size, kernel.shape, boundaries), strict=True)
        spare = [m - n for m, n in zip(unknown, size, strict=True)]
        self.margin = tuple(x for n in reversed(spare) for x in (n // 2, n - n // 2))
        frame = functional.pad(torch.ones_like(measured[:1, :1]), self.margin)
        waves = [x * (width > 1) for x, width in zip(frequencies(grid, measured), kernel.shape, strict=True)]
        self._grain = reduce(torch.mul, (1 - 2 * levels.grain * (math.pi * x).sin() ** 2 for x in waves))
        self.blur = BlurMap(kernel / self.mass, grid, periodic=True)
        self.blur.spectrum = self.blur.spectrum * self._grain
        self._seen = self.blur.adjoint(frame).clamp(min=0)
        self._scale = (self._seen + _LEAST_SEEN).rsqrt()
        mean = self.z.abs().mean(image_dims(self.z), keepdim=True)
        glow = self.blur.adjoint(functional.pad(self.z - mean, self.margin)) * self._scale**2 + mean
        self.first_root = (glow.clamp(min=0) + _FIRST_GLOW * mean).sqrt()
        self._terms = terms = model.weighted_terms(self.z)
        self._smoothing = Accelerator(lambda root: added(_slope(term, root) for term in terms), _COST)

    def predicted(self, root: Tensor) -> Tensor:
        return crop(self.blur(root.square()), self.margin).clamp(min=0)

    def variance(self, mean: Tensor) -> Tensor:
        return torch.addcmul(self.dark, 1 - self.dark, mean)

    def gradient(self, scaled: Tensor) -> Tensor:
        root = scaled * self._scale
        mean = self.predicted(root)
        slope = (mean - self.z).div_(self.variance(mean)).mul_(2)
        gradient = self.blur.adjoint(functional.pad(slope, self.margin)).mul_(root)
        return gradient.add_(self._smoothing(root, root)).mul_(self._scale)

    def solve(self, root: Tensor) -> Tensor:
        """The root at the minimum, from ``root`` on."""
        stiffness = sum(map(_stiffness, self._terms))
        # A stiff regulariser acts beyond the frame as it does within.
        self._scale = (self._seen + min(_LEAST_SEEN + stiffness / _CURVATURE**2, 1)).rsqrt()
        self._smoothing.expect(root, _TYPICAL_STEPS, at_most=_ROUND * _MOST_ROUNDS)
        first, image = (crop(x, self.margin).square() for x in (self.first_root, root))
        with room_for_steps(root):
            iteration = QuasiNewton(self.gradient, root / self._scale, 1 / (_CURVATURE + stiffness))
            for done in range(_MOST_ROUNDS):
                for _ in range(_ROUND):
                    iteration.step()
                root = iteration.u * self._scale
                before, image = image, crop(root, self.margin).square()
                if not iteration.residual.isfinite().all():
                    raise DivergenceError("the deconvolution left the finite numbers")
                allowed = _TOLERANCE * norm(image - first) + _ROUNDING * norm(image)
                # The first round learns how long its steps may be.
                if done and (norm(image - before) <= allowed).all():
                    return root
        message = (
            f"the deconvolution was still changing after {_ROUND * _MOST_ROUNDS} steps; raise `strength`"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return root

    def image(self, root: Tensor) -> Tensor:
        """In the measurement's units."""
        light = fourier_multiply(root.square(), self._grain, self.blur.grid).clamp(min=0)
        return (self.background + self.unit * crop(light, self.margin)) / self.mass


def deconvolve(model: VariationalModel, measured: Tensor, unit: float, levels: Levels) -> Tensor:
    """``model`` holds the blur and the regulariser. Darker data than they were learned on lowers the background."""
    if len(levels.background) != measured.shape[1]:
        raise InputError(
            f"this was learned on images of {len(levels.background)} channel(s); got {measured.shape[1]}"
        )
    assert isinstance(model.operator, Blur)
    # It refuses a kernel that does not fit.
    model.operator.bind(measured)
    if len(levels.boundaries) not in (0, measured.ndim - 2):
        raise InputError(
            f"this was learned on data of {len(levels.boundaries)} axes; got {measured.ndim - 2}"
        )
    background = list(map(min, levels.background, darkest(measured).tolist()))
    light = Light(model, measured, unit, levels._replace(background=background))
    return light.image(light.solve(light.first_root))
