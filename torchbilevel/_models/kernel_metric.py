"""What Fourier analysis says about learning a :class:`FreeKernel`: where to start, and in which metric to move.

The loss is thousands of times stiffer in a kernel's low frequencies than in its high ones, and a forward
adjoint for each entry would cost hundreds of images. Treating the regulariser as quadratic gives the
Gauss–Newton matrix in closed form instead. It only shapes the steps: the optimum does not depend on it.
"""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchbilevel._core.batch import Batch
from torchbilevel._core.fourier import kernel_centre, spectrum
from torchbilevel._core.reductions import wide
from torchbilevel._linear.differences import Gradient
from torchbilevel._models.given import with_given
from torchbilevel._models.variational import Composite
from torchbilevel._operators.kernels import FreeKernel, blob
from torchbilevel._steps.outer.gauss_newton import ApproximateGaussNewton, Metric
from torchbilevel._steps.outer.parameters import Entry, Parameters
from torchbilevel._steps.outer.rule import Rule

# The metric is a dense matrix over the kernel's entries.
_MOST_ENTRIES = 51 * 51
_TILE = 256

Reduce = Callable[[Tensor], Tensor]


def kernel_rule(
    model: nn.Module, first: Batch, batches: Sequence[Batch], reduce: Reduce, block: Parameters
) -> Rule | None:
    """The outer step of ``block``, if it is a built-in model's 2-D :class:`FreeKernel`. An untrained one is set too."""
    (entry,) = block.entries
    kernel = next(
        (x for x in model.modules() if isinstance(x, FreeKernel) and x.values is entry.tensor), None
    )
    if (
        kernel is None
        or not isinstance(model, Composite)
        or entry.tensor.ndim != 2
        or block.count > _MOST_ENTRIES
    ):
        return None
    statistics = _Statistics(entry, batches, reduce)
    if torch.allclose(kernel.values, blob(*kernel.values.shape).to(kernel.values)):
        block.write(statistics.least_squares())

    def metric() -> Tensor:
        terms = with_given(model, first.given).weighted_terms(first.measured)
        return statistics.metric(
            kernel(), sum((term.weight.mean() for term in terms), kernel.values.new_zeros(()))
        )

    return ApproximateGaussNewton(block, metric)


def _toeplitz(power: Tensor, shape: torch.Size, grid: tuple[int, int]) -> Tensor:
    """The matrix of ``k ↦ Σ power·|rfft2(k)|² / grid size`` over the entries of a kernel."""
    correlation = torch.fft.irfft2(power, s=grid)
    rows, columns = torch.cartesian_prod(*(torch.arange(n, device=power.device) for n in shape)).unbind(1)
    return correlation[rows[:, None] - rows, columns[:, None] - columns]


class _Statistics:
    """Spectra of the images' differences, summed over tiles. Differences keep a tile's edges from leaking."""

    def __init__(self, entry: Entry, batches: Sequence[Batch], reduce: Reduce) -> None:
        self.entry, self.shape = entry, entry.tensor.shape
        self.grid = (_TILE + 2 * self.shape[0], _TILE + 2 * self.shape[1])
        total = wide(entry.tensor).new_zeros(4, self.grid[0], self.grid[1] // 2 + 1)
        sizes = total.new_zeros(2)
        for z, b, _ in batches:
            assert b is not None
            for dz, db in zip(Gradient()(wide(z)), Gradient()(wide(b)), strict=True):
                sizes += torch.stack([db.abs().sum(), db.new_full((), db.numel())])
                for rows in torch.stack([dz, db]).split(_TILE, -2):
                    for tile in rows.split(_TILE, -1):
                        measured, clean = torch.fft.rfft2(tile.flatten(1, -3), s=self.grid)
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
        factors, one = Metric.of(metric, parameters), alpha.new_ones(())
        return alpha + factors.minimise(parameters, alpha, metric @ alpha - target, 0 * alpha, one, 100)[0]

    def metric(self, kernel: Tensor, weight: Tensor) -> Tensor:
        """A change δk moves the restored image by about ``δk·z / (|k|² + λ|D|²)`` at each frequency."""
        laplacian = Gradient().bound(self.grid, self.clean)
        assert isinstance(laplacian, Tensor)
        laplacian = laplacian.clamp(min=float(laplacian[0, 1]))
        stiffness = (wide(weight) / self.typical_difference).nan_to_num(0, 0).clamp(min=1e-4)
        hessian = spectrum(wide(kernel), self.grid).abs() ** 2 + stiffness * laplacian
        return _toeplitz(self.measured / laplacian / hessian**2, self.shape, self.grid)
