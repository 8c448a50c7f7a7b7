import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

import torchbilevel as tb
from torchbilevel import plots


def result(parameters):
    history = [
        tb.Record(step, step / 10, 1 / step, parameters, outer_residual=0.5 if step == 2 else None)
        for step in (1, 2, 3)
    ]
    return tb.Result("converged", 3, history)


def drawn(figure):
    """The axes by title, once the figure has been rendered as a notebook would."""
    assert isinstance(figure, Figure)
    assert np.asarray(Image.open(io.BytesIO(figure._repr_png_())).convert("L")).std() > 0
    return {ax.get_title(): ax for ax in figure.axes}


def test_convergence_draws_the_history_of_each_run():
    runs = {"a": result({"weight": 0.1}), "b": result({"weight": 0.2, "rings": [1.0, -2.0, 3.0]})}
    axes = drawn(plots.convergence(runs, x="seconds"))
    assert axes["loss"].lines[1].get_xydata().tolist() == [[0.1, 1], [0.2, 1 / 2], [0.3, 1 / 3]]
    assert [line.get_ydata()[0] for line in axes["parameters"].lines] == [0.1, 0.2, 1, -2, 3]
    assert axes["parameters"].get_yscale() == "linear"
    assert axes["residuals"].lines[0].get_xydata().tolist() == [[0.2, 0.5]]


def test_convergence_leaves_out_parameters_that_were_too_many_to_record():
    assert list(drawn(plots.convergence(result({})))) == ["loss", "residuals"]


@pytest.mark.parametrize("shape", [(9, 8), (3, 9, 8), (1, 1, 9, 8), (2, 9, 8)])
def test_before_after_states_the_psnr_and_shares_one_scale(shape):
    clean = torch.full(shape, 0.5, requires_grad=True)
    axes = drawn(plots.before_after(clean + 0.1, clean + 0.01, clean))
    assert list(axes) == ["clean", "measured, 20.00 dB", "restored, 40.00 dB"]
    assert [ax.images[0].get_array().mean() for ax in axes.values()] == pytest.approx([0.5, 0.6, 0.51])


@pytest.mark.parametrize("white", [255, 1 / 16])
def test_before_after_shows_other_scales_and_sizes(white):
    image = white * torch.linspace(0, 1, 64).view(8, 8)
    shown = drawn(plots.before_after(image[::2, ::2], image))["restored"].images[0].get_array()
    np.testing.assert_allclose(shown, image / white, atol=1e-6)


def test_kernels_share_a_colour_scale_that_shows_negative_entries():
    rings = tb.RingKernel((1.0, -0.4, 0.4))
    axes = drawn(plots.kernels({"true": torch.eye(3) / 3, "learned": rings}))
    np.testing.assert_array_equal(axes["learned"].images[0].get_array(), rings().detach())
    assert axes["true"].images[0].get_clim() == axes["learned"].images[0].get_clim() == (-1, 1)


@pytest.mark.parametrize("channels", [1, 3])
def test_filters_draws_each_filter_and_each_potential(channels):
    bank = tb.FilterBank(8, 3, channels)
    axes = drawn(plots.filters(bank))
    sixth = bank.kernels()[5].detach()
    expected = (0.5 + 0.5 * sixth / sixth.abs().max()).movedim(0, -1).expand(3, 3, 3)
    np.testing.assert_allclose(axes["filters"].images[0].get_array()[4:7, 8:11], expected, atol=1e-6)
    assert len(axes["potentials"].lines) == 8


def test_maps_gives_each_channel_a_panel():
    values = torch.rand(2, 6, 7)
    axes = drawn(plots.maps({"weight": values, "line": torch.rand(6, 1)}))
    np.testing.assert_array_equal(axes["weight[1]"].images[0].get_array(), values[1])
    assert "line" in axes


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plots.convergence([1, 2]), "what fit returned"),
        (lambda: plots.convergence(result({}), x="epoch"), "'step' or 'seconds'"),
        (lambda: plots.before_after(*torch.rand(2, 4, 1, 8, 8)), "batch of 4"),
        (lambda: plots.kernels(torch.rand(3, 5, 5)), "2-D"),
        (lambda: plots.filters(torch.rand(5, 5)), "N, C, h, w"),
        (lambda: plots.maps({}), "nothing to plot"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(tb.InputError, match=cause):
        call()


def test_plotting_does_not_load_pyplot():
    code = (
        "import sys, torch, torchbilevel as tb; tb.plots.maps(torch.eye(5))._repr_png_();"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
