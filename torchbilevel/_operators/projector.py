"""Parallel-beam projection and its exact transpose, without a stored matrix.

At one angle, every row of the image falls on the detector at the same pitch and differs only by a shift. So a
projection is a sum of shifted rows, followed by one resampling to the detector's pitch. Copying rows and summing
them by a matrix product runs near the speed of memory, where interpolating pixel by pixel does not. Angles nearer
to the horizontal use columns instead.

The resampling weighs a pixel by how much of its width overlaps a detector bin (the distance-driven model). No
weight is negative, and each projection keeps the mass of what the detector sees.
"""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchbilevel._linear.transposed import with_transpose

# Rows are summed on a grid this much finer than the pixels, so that their shifts add little blur. A power of two,
# which keeps its points exact.
_PHASES = 2
# A pixel is at least 1/√2 of a bin wide, so this many points of the fine grid can overlap one bin.
_TAPS = math.ceil(_PHASES * (1 + math.sqrt(2)))
# How many values are copied at a time: a processor's cache holds them, or they keep a GPU busy.
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**26


def _window_sums(lines: Tensor, starts: Tensor, weights: Tensor, width: int) -> Tensor:
    """``out[b, c, i, r] = Σₖ weights[b, i, r, k] · line[starts[b, i, k]:][:width]`` for each ``line = lines[b, c]``."""
    batch, channels, length = lines.shape
    offsets = torch.arange(0, lines.numel(), length, device=lines.device).view(batch, channels, 1, 1)
    starts = (starts[:, None] + offsets).flatten(0, 2).contiguous()
    weights = weights[:, None].expand(batch, channels, -1, -1, -1).flatten(0, 2)
    windows = lines.flatten().unfold(0, width, 1)
    count = starts.shape[1]
    chunk = max(1, (_CPU_CHUNK if lines.is_cpu else _GPU_CHUNK) // (count * width))
    sums = lines.new_empty(len(starts), weights.shape[1], width)
    for first, weight, out in zip(starts.split(chunk), weights.split(chunk), sums.split(chunk), strict=True):
        torch.bmm(weight, windows.index_select(0, first.flatten()).view(-1, count, width), out=out)
    return sums.view(batch, channels, -1, *sums.shape[1:])


class Projector:
    """Line integrals of ``(B, C, size, size)`` images, as ``(B, C, angles, size)`` sinograms.

    ``angles`` is ``(1 or B, angles)``, in degrees. The axis of rotation passes through pixel ``size // 2`` of the
    image and falls on the detector at ``centre``, which is ``(1 or B, 1)``.
    """

    def __init__(self, angles: Tensor, centre: Tensor, size: int) -> None:
        self.size, self.width = size, math.ceil(math.sqrt(2) * (size + 1)) + 4
        radians = torch.deg2rad(angles)[..., None]
        cos, sin = radians.cos(), -radians.sin()
        by_columns = sin.abs() > cos.abs()
        pitch = torch.where(by_columns, sin, cos)
        slope = torch.where(by_columns, cos, sin) / pitch
        pixels = torch.arange(size, device=angles.device)

        # Positions are measured along a row, in pixels, from the start of the fine grid.
        bins = (pixels - centre[..., None]) / pitch
        reach = (1 + 1 / pitch.abs()) / 2
        origin = (bins.amin(-1, keepdim=True) - reach).floor() - 1
        self._plan_resampling(bins - origin, reach)
        shifts = _PHASES * ((pixels - size // 2) * slope - size // 2 - origin)
        self.below, self.by_columns = shifts.floor(), by_columns
        self.fraction = shifts - self.below

    def _plan_resampling(self, bins: Tensor, reach: Tensor) -> None:
        taps = torch.arange(1, _TAPS + 1, device=bins.device)[:, None]
        points = ((_PHASES * (bins - reach)).floor()[..., None, :] + taps) / _PHASES
        self.overlaps = (reach[..., None] - (points - bins[..., None, :]).abs()).clamp(0, 1)[:, None]
        # The fine grid is stored phase after phase.
        self.points = (points.frac() * (_PHASES * self.width) + points.floor()).long().flatten(-2)[:, None]

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the fine grid as a phase and whole pixels. A window that misses a row reads the zeros beside it."""
        whole = (points / _PHASES).floor()
        return points - _PHASES * whole, whole.clamp(-self.size, self.width).long()

    @cached_property
    def _row_windows(self) -> tuple[Tensor, Tensor]:
        """For each angle, where each row's window starts, and its weight in each phase."""
        size, width, device, (phase, whole) = (
            self.size,
            self.width,
            self.below.device,
            self._split(self.below),
        )
        rows = torch.arange(size, device=device) + size * self.by_columns
        distances = torch.arange(_PHASES + 1, device=device)[:, None] - (phase + self.fraction)[..., None, :]
        return rows * (width + size) + width - whole, (1 - distances.abs()).clamp(min=0)

    @cached_property
    def _line_windows(self) -> tuple[Tensor, Tensor]:
        """For each row, where two windows of each projection start, and their weights in that row and that column."""
        phase, whole = self._split(torch.stack([self.below, self.below + 1], -2))
        lines = torch.arange(phase.shape[1], device=phase.device)[:, None, None] * _PHASES + phase.long()
        starts = lines * (self.size + self.width) + self.size + whole
        sides = torch.stack([~self.by_columns, self.by_columns], 1)[..., None]
        weights = sides * torch.stack([1 - self.fraction, self.fraction], -2)[:, None]
        return starts.flatten(1, 2).mT, weights.flatten(2, 3).permute(0, 3, 1, 2).contiguous()

    def _project(self, image: Tensor) -> Tensor:
        size, width = self.size, self.width
        rows = image.new_zeros(*image.shape[:2], 2 * size + 1, width + size)
        rows[..., :size, width:], rows[..., size:-1, width:] = image, image.mT
        sums = _window_sums(rows.flatten(2), *self._row_windows, width)
        # The last phase of one pixel is the first phase of the next.
        sums[..., 0, 1:] += sums[..., _PHASES, :-1]
        taps = sums.flatten(-2).gather(-1, self.points.expand(*image.shape[:2], -1, -1))
        return taps.unflatten(-1, (_TAPS, size)).mul_(self.overlaps).sum(-2)

    def _back_project(self, sinogram: Tensor) -> Tensor:
        size, width = self.size, self.width
        taps = (self.overlaps * sinogram[..., None, :]).flatten(-2)
        fine = taps.new_zeros(*taps.shape[:3], _PHASES * width)
        fine.scatter_add_(-1, self.points.expand_as(taps), taps)
        lines = F.pad(fine.view(*taps.shape[:2], -1, width), (size, 0, 0, 1))
        sums = _window_sums(lines.flatten(2), *self._line_windows, size)
        return sums[..., 0, :] + sums[..., 1, :].mT

    def __call__(self, image: Tensor) -> Tensor:
        # Autograd's own derivative would store every shifted row.
        return with_transpose(image, self._project, self._back_project)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return with_transpose(sinogram, self._back_project, self._project)
