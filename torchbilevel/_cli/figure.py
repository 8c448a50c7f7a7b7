"""The figures that the commands draw."""

from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from torchbilevel._cli.job import Job
from torchbilevel._cli.sources import Example
from torchbilevel._core.result import Result
from torchbilevel._io.atomic import atomic_write
from torchbilevel._models.filters import FilterBank
from torchbilevel._models.variational import Deconvolution
from torchbilevel.plots import _drawing

_DPI = 100
# About a panel's size in pixels. Shrinking a larger image to fit would average its noise away.
_DETAIL = 300


def _detail(clean: Tensor) -> tuple[slice, slice]:
    top, left = (max(0, n - _DETAIL) for n in clean.shape[-2:])
    # The subject of a photograph tends to sit above its middle.
    return slice(top // 4, top // 4 + _DETAIL), slice(left // 2, left // 2 + _DETAIL)


def _middle_plane(x: Tensor, flat_axes: int) -> Tensor:
    return x if x.ndim == flat_axes else x.select(-3, x.shape[-3] // 2)


def _save(path: Path, figure: Figure) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=_DPI)


def write_figure(
    path: Path, job: Job, result: Result, example: Example, restored: Tensor, title: str
) -> None:
    """One scored image above, and the fit below."""
    figure = _drawing.new_figure(3, 2)
    rows = figure.add_gridspec(2, 1, height_ratios=(4, 3))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    images = {"clean": example.clean, "measured": example.measured, "restored": restored}
    images = {name: _middle_plane(image, 3) for name, image in images.items()}
    _drawing.draw_comparison(above.subplots(1, 3), images, _detail(example.clean))
    figure.suptitle(title, parse_math=False)

    bank = getattr(job.model, "regularizer", None)
    simulated = job.pairs.simulation and job.pairs.simulation.kernel
    kernels = {} if simulated is None else {"simulated kernel": simulated}
    if job.psf:
        kernels = {"given kernel": job.psf.kernel}
    elif isinstance(job.model, Deconvolution):
        kernels["learned kernel"] = job.model.kernel().detach().cpu()
    kernels = {name: _middle_plane(kernel, 2) for name, kernel in kernels.items()}
    axes = list(below.subplots(1, 4 if len(kernels) > 1 else 3))
    _drawing.draw_loss(axes.pop(0), result.history, "step")
    if isinstance(bank, FilterBank):
        _drawing.draw_filters(axes[0], bank.kernels().detach().cpu())
        _drawing.draw_potentials(axes[1], bank)
    else:
        _drawing.draw_parameters(axes.pop(0), result.history, "step")
        if not kernels:
            _drawing.draw_residuals(axes[0], result.history, "step")
        for ax, (name, kernel) in zip(axes, kernels.items(), strict=False):
            _drawing.draw_kernel(ax, kernel, name, list(kernels.values()))
    _save(path, figure)
