"""A model at work on whole images, whatever their size and channels."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import InputError
from torchbilevel._io.raster import Raster
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.filters import FilterBank
from torchbilevel._models.problem import poser
from torchbilevel._steps.solver import Solver
from torchbilevel._training.tiling import margin_for, restore_in_tiles, spans

# Rounding to 8 bits hides what a tighter solve would add, and it would take more than twice as long.
_EIGHT_BIT_TOLERANCE = 1e-4


def as_raster(image: Tensor) -> Raster:
    return Raster(image.movedim(0, -1).numpy())


class Restorer:
    def __init__(self, model: InnerProblem, device: torch.device) -> None:
        self.model, self.device = model.to(device, torch.float32), device
        self.margin = margin_for(model)
        self._channels = next((m.channels for m in model.modules() if isinstance(m, FilterBank)), None)
        # One for all tiles and images, so that it compiles its step once that pays.
        self._solver = Solver(poser(model))

    def _batch(self, tile: Tensor) -> Tensor:
        """Grey filters take each channel as an image, and colour filters take grey as three equal channels."""
        tile = tile.to(self.device)
        if self._channels == 1:
            return tile[:, None]
        return (tile.repeat(self._channels, 1, 1) if self._channels and len(tile) == 1 else tile)[None]

    def _tiles(self, raster: Raster) -> tuple[list[slice], list[slice]]:
        return spans(raster.shape[1], self.margin), spans(raster.shape[2], self.margin)

    @torch.no_grad()
    def check(self, name: object, raster: Raster) -> int:
        """Raise if the model cannot restore this image; otherwise return the number of its tiles."""
        rows, columns = self._tiles(raster)
        z = self._batch(raster.tensor(rows[0], columns[0]))
        try:
            self.model.check_measurement(z)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if self.model.output(self.model.initial(z), z).shape != z.shape:
            raise InputError(f"{name}: this model changes an image's size; call it from Python")
        self._solver.expect(Batch(z), len(rows) * len(columns))
        return len(rows) * len(columns)

    @torch.no_grad()
    def __call__(self, raster: Raster, after_tile: Callable[[], object] = lambda: None) -> Raster:
        restored = raster.blank()
        self._solver.tolerance = _EIGHT_BIT_TOLERANCE if raster.pixels.itemsize == 1 else None

        def restore(rows: slice, columns: slice) -> Tensor:
            tile = raster.tensor(rows, columns)
            planes = self._solver(Batch(self._batch(tile))).flatten(0, 1).cpu()
            after_tile()
            return planes if len(planes) == len(tile) else planes.mean(0, keepdim=True)

        restore_in_tiles(restore, restored.store, *self._tiles(raster))
        return restored

    def image(self, measured: Tensor) -> Tensor:
        return self(as_raster(measured)).tensor()
