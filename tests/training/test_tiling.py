import math
from itertools import pairwise

import pytest
import torch

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._training.tiling import Margin, margin_for, restore_in_tiles, tiles


@pytest.mark.parametrize("blur", [0, 9, 90])
def test_tiles_are_equal_bounded_even_and_keep_clear_of_their_margins(blur):
    margin = 24 + 2 * blur
    for length in [*range(1, 1500, 7), 6000, 65_001]:
        found = [tile.spans[1] for tile in tiles((1, length), Margin((0, blur, blur)))]
        assert (found[0].read.start, found[-1].read.stop) == (0, length)
        (size,) = {span.read.stop - span.read.start for span in found}
        assert size <= max(512, 6 * margin + 48)
        assert all(span.read.start % 2 == 0 for span in found)
        for a, b in pairwise(found):
            assert min(a.read.stop - a.kept.stop, b.kept.start - b.read.start) >= margin


def test_a_tile_of_a_volume_does_not_grow_with_the_volume():
    for size in [(1000, 1000, 1000), (10, 4000, 4000), (3000, 50, 200)]:
        assert 1e6 < math.prod(part.stop - part.start for part in tiles(size, Margin())[0].read) < 3.1e6


def test_a_local_filter_gives_the_same_in_tiles():
    def blur(x):
        return sum(x.diff(dim=axis, prepend=x.narrow(axis, 0, 1)) for axis in range(2, x.ndim))

    sizes = [(1, 1), (193, 192), (5, 700), (700, 5), (400, 333), (60, 49, 100), (3, 120, 48)]
    for size in sizes:
        image = torch.rand(2, 2, *size)
        torch.testing.assert_close(restore_in_tiles(blur, image, Margin(), values=1), blur(image))


def test_tiles_that_disagree_fade_into_each_other():
    levels = iter([0.0, 1.0, 1.0, 0.0])
    result = restore_in_tiles(lambda x: x + next(levels), torch.zeros(1, 1, 300, 300), Margin(), values=1)
    assert (result.min(), result.max()) == (0, 1)
    assert max(result.diff(dim=d).abs().max() for d in (2, 3)) <= 1 / 16 + 1e-6


@pytest.mark.parametrize("blurred", [False, True])
@torch.no_grad()
def test_a_tiled_solve_is_within_one_grey_level_of_the_whole_one(blurred):
    clean = data.Samples("test", grey=True)[0][:, 40:120, :400]
    if blurred:
        kernel = tb.RingKernel()()
        model, measured = tb.Deconvolution(kernel), data.GaussianNoise(0.01)(data.KernelBlur(kernel)(clean))
    else:
        model, measured = tb.TVDenoising(0.07), data.GaussianNoise(0.1)(clean)
    assert len(tiles((80, 400), margin_for(model), 200**2)) > 1
    whole = model(measured)
    assert (restore_in_tiles(model, measured[None], margin_for(model), 200**2) - whole).abs().max() < 1 / 255
    assert (torch.cat([model(x) for x in measured.chunk(2, -1)], -1) - whole).abs().max() > 5 / 255


@pytest.mark.parametrize(
    "model",
    [
        tb.TVDenoising(torch.ones(8, 8)),
        tb.TVDenoising(boundary="periodic"),
        tb.Deconvolution(tb.FreeKernel(3), blur_boundary="periodic"),
        tb.VariationalModel(tb.TV(), tb.Mask(torch.ones(8, 8))),
    ],
)
def test_a_model_that_belongs_to_the_frame_is_not_tiled(model):
    assert [tile.read for tile in tiles((5000, 6), margin_for(model))] == [(slice(0, 5000), slice(0, 6))]
