from itertools import pairwise

import pytest
import torch

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._training.tiling import margin_for, restore_in_tiles, spans


def tiled(function, image, margin, tile):
    result, writes = torch.empty_like(image), torch.zeros(image.shape[1])

    def store(band, rows):
        result[:, rows] = band
        writes[rows] += 1

    grid = (spans(n, margin, tile) for n in image.shape[1:])
    restore_in_tiles(lambda rows, columns: function(image[:, rows, columns]), store, *grid)
    assert (writes == 1).all()
    return result


@pytest.mark.parametrize("margin", [0, 24, 200])
def test_spans_are_equal_bounded_and_overlap_by_both_margins(margin):
    for length in [*range(1, 1500, 7), 6000, 65_001]:
        found = spans(length, margin)
        assert (found[0].start, found[-1].stop) == (0, length)
        (size,) = {span.stop - span.start for span in found}
        assert size <= max(512, 6 * margin + 48)
        assert all(a.stop - b.start >= 2 * margin + 16 for a, b in pairwise(found))


def test_a_local_filter_gives_the_same_in_tiles():
    def blur(x):
        return torch.nn.functional.avg_pool2d(x, 7, 1, 3)

    for height, width in [(1, 1), (67, 66), (5, 300), (300, 5), *torch.randint(60, 250, (10, 2)).tolist()]:
        image = torch.rand(2, height, width)
        torch.testing.assert_close(tiled(blur, image, margin=3, tile=66), blur(image))


def test_tiles_that_disagree_fade_into_each_other():
    levels = iter([0.0, 1.0, 1.0, 0.0])
    result = tiled(lambda x: torch.full_like(x, next(levels)), torch.zeros(1, 100, 100), margin=3, tile=66)
    assert (result.min(), result.max()) == (0, 1)
    assert max(result.diff(dim=d).abs().max() for d in (1, 2)) <= 1 / 16 + 1e-6


@pytest.mark.parametrize("blurred", [False, True])
@torch.no_grad()
def test_a_tiled_solve_is_within_one_grey_level_of_the_whole_one(blurred):
    clean = data.Samples("test", grey=True)[0][:, 40:120, :400]
    if blurred:
        kernel = tb.RingKernel()()
        model, measured = tb.Deconvolution(kernel), data.GaussianNoise(0.01)(data.KernelBlur(kernel)(clean))
    else:
        model, measured = tb.TVDenoising(0.07), data.GaussianNoise(0.1)(clean)
    assert len(spans(400, margin_for(model), 200)) > 1
    whole = model(measured)
    assert (tiled(model, measured, margin_for(model), 200) - whole).abs().max() < 1 / 255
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
    assert spans(5000, margin_for(model)) == [slice(0, 5000)]
