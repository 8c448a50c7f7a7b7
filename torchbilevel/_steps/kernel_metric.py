"""What Fourier analysis says about learning a :class:`FreeKernel`: where to start, and in which metric to move.

The loss is thousands of times stiffer in a kernel's low frequencies than in its high ones, and a forward
adjoint for each entry would cost hundreds of images. Treating the regulariser as quadratic gives the
Gauss–Newton matrix in closed form instead. It only shapes the steps: the optimum does not depend on it.
"""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._linear.differences import Gradient, fourier_bound
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.variational import Composite
from torchbilevel._operators.blur import kernel_centre, spectrum
from torchbilevel._operators.kernels import FreeKernel
from torchbilevel._steps.gauss_newton import Quadratic
from torchbilevel._steps.parameters import Entry, Parameters

# The metric is a dense matrix over the kernel's entries.
_MOST_ENTRIES = 51 * 51
_TILE = 256

Pairs = Sequence[tuple[Tensor, Tensor]]
Reduce = Callable[[Tensor], Tensor]


def free_kernel(model: InnerProblem, entry: Entry) -> FreeKernel | None:
    """The built-in model's kernel, if ``entry`` is its values."""
    if not isinstance(model, Composite) or entry.tensor.numel() > _MOST_ENTRIES:
        return None
    kernels = (module for module in model.modules() if isinstance(module, FreeKernel))
    return next((kernel for kernel in kernels if kernel.values is entry.tensor), None)


def _toeplitz(power: Tensor, shape: torch.Size, grid: tuple[int, int]) -> Tensor:
    """The matrix of ``k ↦ Σ power·|rfft2(k)|² / grid size`` over the entries of a kernel."""
    correlation = torch.fft.irfft2(power, s=grid)
    rows, columns = torch.cartesian_prod(*(torch.arange(n, device=power.device) for n in shape)).unbind(1)
    return correlation[rows[:, None] - rows, columns[:, None] - columns]


class KernelStatistics:
    """Spectra of the images' differences, summed over tiles. Differences keep a tile's edges from leaking."""

    def __init__(self, entry: Entry, pairs: Pairs, reduce: Reduce) -> None:
        self.entry, self.shape = entry, entry.tensor.shape
        self.grid = (_TILE + 2 * self.shape[0], _TILE + 2 * self.shape[1])
        total = entry.tensor.new_zeros(4, self.grid[0], self.grid[1] // 2 + 1, dtype=torch.float64)
        sizes = total.new_zeros(2)
        for z, b in pairs:
            for dz, db in zip(Gradient()(z.double()), Gradient()(b.double()), strict=True):
                sizes += torch.stack([db.abs().sum(), db.new_full((), db.numel())])
                for rows in torch.stack([dz, db]).split(_TILE, -2):
                    for tile in rows.split(_TILE, -1):
                        measured, clean = torch.fft.rfft2(tile.flatten(1, 2), s=self.grid)
                        cross = measured * clean.conj()
                        total += torch.stack(
                            [clean.abs() ** 2, measured.abs() ** 2, cross.real, cross.imag]
                        ).sum(1)
        self.clean, self.measured, *cross_parts = reduce(total)
        self.cross = torch.complex(*cross_parts)
        self.typical_difference = torch.div(*reduce(sizes))

    def least_squares(self) -> Tensor:
        """The kernel that best explains the measured images from the clean ones, shift included."""
        parameters, (height, width) = Parameters([self.entry]), self.shape
        correlation = torch.fft.irfft2(self.cross, s=self.grid).roll(
            (kernel_centre(height), kernel_centre(width)), (0, 1)
        )
        target = F.pad(correlation, (0, width - self.grid[1], 0, height - self.grid[0])).flatten()
        metric, alpha = _toeplitz(self.clean, self.shape, self.grid), parameters.read()
        if not metric.any():
            return alpha
        quadratic, one = Quadratic.of(metric, parameters), alpha.new_ones(())
        return alpha + quadratic.minimise(parameters, alpha, metric @ alpha - target, 0 * alpha, one, 100)[0]

    def metric(self, kernel: Tensor, weight: Tensor) -> Tensor:
        """A change δk moves the restored image by about ``δk·z / (|k|² + λ|D|²)`` at each frequency."""
        laplacian = fourier_bound(Gradient(), self.grid, self.clean)
        assert isinstance(laplacian, Tensor)
        laplacian = laplacian.clamp(min=float(laplacian[0, 1]))
        stiffness = (weight.double() / self.typical_difference).nan_to_num(0, 0).clamp(min=1e-4)
        hessian = spectrum(kernel.double(), self.grid).abs() ** 2 + stiffness * laplacian
        return _toeplitz(self.measured / laplacian / hessian**2, self.shape, self.grid)
