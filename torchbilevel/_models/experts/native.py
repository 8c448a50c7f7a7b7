"""``band_gradient`` as C++, for the solves on a CPU that spend nearly all their time in it."""

import ctypes
import math
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.resources import files
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import has_torch_function
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbilevel._accelerate.stencil.graph import Unsupported
from torchbilevel._accelerate.stencil.kernel import built
from torchbilevel._accelerate.stencil.source import prelude
from torchbilevel._core.derivatives import differentiate
from torchbilevel._linear.power import probe_like
from torchbilevel._models.experts.energy import CELL, MARGIN, Experts, band_gradient, shares
from torchbilevel._operators.pooling import Map

#: Only a few rows are in the cache at a time, so a band can be large. This limits the copies of it.
BAND_PIXELS = 2**20
# A smaller image is solved before a compiler has finished.
_LEAST_VALUES = 2**12
# Those of the widest vectors, and the rows of workspace that gradient.hpp takes for each expert and channel.
_LANES, _WORK_ROWS = 16, 20

_checked: dict[tuple[tuple[int, int, int], ...], list["_Gradient"] | None] = {}


class _Gradient:
    def __init__(self, channels: int, couples: int, size: int) -> None:
        constants = f"constexpr long CHANNELS = {channels}, COUPLES = {couples}, SIZE = {size};"
        text = files(__package__).joinpath("gradient.hpp").read_text(encoding="utf-8")
        self._step = built("\n".join([prelude(torch.float32), constants, text]))

    def __call__(self, band: Tensor, inside: Tensor, *parts: Tensor) -> Tensor:
        experts, (images, channels, rows, width) = Experts(*parts), band.shape
        blocks, cells = (x.flatten(1) for x in shares(inside))
        half, columns, margins = experts.filters.shape[3], blocks.shape[1], rows - len(inside)
        # Each thread gets whole rows of cells, and more pixels than lie in their margins.
        threads = max(1, min(torch.get_num_threads(), images * len(cells) // math.ceil(margins / CELL)))
        most_rows = min(rows, CELL * math.ceil(images * len(cells) / threads) + margins)
        # The C++ takes two vectors at a time, and looks half a filter or a pooling window to the side.
        pitch = columns + -columns % (2 * _LANES) + (half // _LANES + 1) * _LANES
        starts = cells.new_zeros(len(cells), pitch)
        starts[:, : columns - 2 : 2] = cells
        work = band.new_empty(threads, (4 * most_rows + _WORK_ROWS * len(experts.bend)) * channels * pitch)
        gradient = band.new_zeros(band.shape)
        tensors = [band, gradient, functional.pad(blocks, (0, pitch - columns)), starts]
        tensors += [experts.filters[:, :, :half], experts.bend, experts.bend.atan(), *experts[2:], work]
        memory = [x.contiguous() for x in tensors]
        addresses = (ctypes.c_void_p * len(memory))(*(x.data_ptr() for x in memory))
        numbers = (ctypes.c_long * 6)(images, rows, width, pitch, most_rows, work.shape[1])
        self._step(addresses, numbers, threads)
        return gradient


class StandIn(torch.autograd.Function):
    """``fast(x)``, with the derivatives of its equal ``slow(x)``. That runs only once one is wanted."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, fast: Map, slow: Map) -> Tensor:
        ctx.slow, ctx.graph = slow, None
        ctx.save_for_backward(x)
        return fast(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (x,), again = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            output, point = ctx.graph or (ctx.slow(view := x.view_as(x)), view)
        # The next product can use this graph too, unless it becomes part of another, which may free it.
        ctx.graph = None if again else (output, point)
        return differentiate(output, point, gradient, keep_graph=again), None, None


@torch.no_grad()
def _agrees(gradient: _Gradient, experts: Experts) -> bool:
    inside, side = (
        experts.bend.new_ones(2 * CELL, 2 * CELL),
        experts.filters.shape[2] - 2 + 2 * (MARGIN + CELL),
    )
    band = probe_like(inside.new_empty(1, len(experts.typical), side, side))
    found, expected = (function(band, inside, *experts) for function in (gradient, band_gradient))
    return bool((found - expected).norm() <= 1e-4 * expected.norm())


def native_gradients(x: Tensor, scales: Sequence[Experts]) -> Sequence[Callable[..., Tensor]] | None:
    """What can stand in for ``band_gradient`` at each of the ``scales`` of ``x``, if anything."""
    if (
        has_torch_function((x,))
        or is_in_torch_dispatch_mode()
        or any(y.requires_grad for y in chain(*scales))
        or torch.compiler.is_compiling()
        or platform.system() != "Linux"
        or x.numel() < _LEAST_VALUES
        or not all(y.is_cpu and y.dtype == torch.float32 for y in chain([x], *scales))
    ):
        return None
    keys = tuple((len(each.typical), len(each.bend) // 2, each.filters.shape[2]) for each in scales)
    if keys not in _checked:
        found = None
        # Side by side, the builds take half as long. There may be no compiler.
        with suppress(Unsupported, OSError), ThreadPoolExecutor() as pool:
            found = list(pool.map(_Gradient, *zip(*keys, strict=True)))
        _checked[keys] = found if found and all(map(_agrees, found, scales)) else None
    return _checked[keys]
