"""Single pages in their own sample type, for tests that look beneath the tensors."""

from dataclasses import replace

import numpy as np

from torchbilevel._io.files import open_stack, write_planes
from torchbilevel._io.stack import single_page


def read_raster(path):
    stack = open_stack(path, volumes=False)
    return replace(stack.first, pixels=np.dstack([plane for _, plane in stack.planes()]))


def write_raster(path, raster):
    write_planes(path, single_page("", raster), lambda _, channel, __: raster.pixels[..., channel])


def copy(source, target):
    """Through floats, as a restoration goes."""
    stack = open_stack(source)
    values = {place: stack.scale.values(plane).numpy() for place, plane in stack.planes()}
    write_planes(target, stack, lambda *place: stack.scale.samples(values[place], stack.dtype))
