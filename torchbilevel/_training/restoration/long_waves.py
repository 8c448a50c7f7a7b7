"""A camera's noise is loudest in long waves, whereas the pretrained filters expect white noise and have a short reach.

The constants were fitted to simulated cameras.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel._core.reductions import added
from torchbilevel._linear.differences import difference, difference_adjoint
from torchbilevel._linear.krylov import cg
from torchbilevel._noise.correlation import Correlation
from torchbilevel._operators.mirrored import cosine_basis
from torchbilevel._training.restoration.components import WORKING_NOISE, window_mean

# The noise's spectrum is divided by this power of itself. Whitened in full, an image no longer looks like a photograph.
_WHITENING = 0.5
# A deeper valley of the spectrum cannot be measured, and is not amplified further.
_DEEPEST = 0.03
# Flat areas are averaged over about so many pixels each way.
_REACH = 10.0
# An area is flat if it has a slope of less than about this many standard deviations of the noise per pixel.
_FLAT = 0.04
_PLANE = (-2, -1)


@dataclass(frozen=True)
class Whitening:
    """A view in which the components that ``separating`` makes of noise with this ``correlation`` are nearer white."""

    correlation: Correlation
    separating: Tensor
    zoom = 1.0

    def shown(self, x: Tensor) -> Tensor:
        return self._filtered(x, -_WHITENING / 2)

    def undone(self, u: Tensor, size: Sequence[int]) -> Tensor:
        return self._filtered(u, _WHITENING / 2)

    def restored(self, denoised: Tensor, measured: Tensor) -> Tensor:
        return flattened(self.undone(denoised, measured.shape))

    def _filtered(self, x: Tensor, power: float) -> Tensor:
        """``x``, mirrored at its edges, times this ``power`` of the spectra."""
        height, width = x.shape[-2:]
        rows, columns = (math.pi / n * torch.arange(n, dtype=torch.float64) for n in (height, width))
        shares = (self.separating @ rows.new_tensor(self.correlation.mixing)).square()
        spectra = torch.einsum("kj,jyx->kyx", shares, self.correlation.spectra(rows, columns))
        gains = ((spectra + _DEEPEST) ** power).to(x).view(-1, *(1,) * (x.ndim - 4), height, width)
        down, across = cosine_basis(height, x), cosine_basis(width, x)
        return down.T @ (gains * (down @ x @ across.T)) @ across


def flattened(u: Tensor) -> Tensor:
    """The minimum of ``½‖v - u‖² + ½ Σ w·‖Dv‖²``, where ``w`` vanishes unless the denoised ``u`` is nearly flat."""
    slopes = added(difference(u, axis, "neumann").square() for axis in _PLANE).mean(1, keepdim=True)
    weight = _REACH**2 / (1 + window_mean(slopes) / (_FLAT * WORKING_NOISE) ** 2) ** 3

    def stiffness(v: Tensor) -> Tensor:
        return added(difference_adjoint(weight * difference(v, a, "neumann"), a, "neumann") for a in _PLANE)

    return u - cg(lambda v: v + stiffness(v), stiffness(u), tolerance=0, max_steps=round(4 * _REACH)).x
