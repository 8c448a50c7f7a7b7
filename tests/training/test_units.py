"""No answer depends on the scale of the data or of the loss, on an offset, or on a few outliers."""

import pytest
import torch
from oracles import BareTV, noisy_pair

import torchbilevel as tb

BOX = torch.ones(3, 3) / 9
# For data in a unit; each with its measurement.
MODELS = {
    "tv": (lambda unit: tb.TVDenoising(0.03 * unit, 1e-2 * unit), lambda z: z),
    "blur": (
        lambda unit: tb.Deconvolution(BOX, 0.03 * unit, 5e-2 * unit, blur_boundary="periodic"),
        tb.Blur(BOX, "periodic"),
    ),
    "downsample": (
        lambda unit: tb.VariationalModel(tb.TV(0.03 * unit, 5e-2 * unit), tb.Downsample(2)),
        tb.Downsample(2),
    ),
    "bare": (lambda unit: Bare(unit), lambda z: z),
}


class Bare(BareTV):
    def __init__(self, unit):
        super().__init__(0.03 * unit, 5e-2 * unit)

    def energy(self, u, z):
        rough = sum(
            torch.hypot(u.diff(dim=dim), u.new_tensor(self.smoothing)).sum((1, 2, 3)) for dim in (2, 3)
        )
        return 0.5 * (u - z).square().sum((1, 2, 3)) + self.weight * rough


def answers(name, unit=1.0, offset=0.0, peak=None, factor=1.0):
    """The restored image, the gradient in the weight from the model and from the layer, and the fitted weight."""
    (make, measure), (z, b) = MODELS[name], noisy_pair(20)
    z = b + (z - b) if name in ("tv", "bare") else measure(b) + (measure(z) - measure(b))
    if peak is not None:
        z[3, 3] = b[3, 3] = peak
    z, b, model = (unit * (z + offset)).float(), (unit * (b + offset)).float(), make(unit)
    (weight,), layer = model.parameters(), tb.SingleLoop(model)

    def loss(restored, clean):
        return factor * (restored - clean).square().sum()

    restored, found = model(z), []
    for output in (restored, *(layer(z) for _ in range(30))):
        found.append(torch.autograd.grad(loss(output, b), weight)[0].item() / factor / unit)
    assert tb.fit(model, (z, b), loss=None if factor == 1 else loss).converged
    image = restored.detach().double() / unit - offset
    return image.index_fill(0, torch.tensor(3), 0), found[0], found[-1], weight.item() / unit


def assert_alike(name, changed, usual=None, accuracy=1e-3):
    with torch.random.fork_rng():
        image, *numbers = answers(name, **usual or {})
    other, *found = answers(name, **changed)
    torch.testing.assert_close(other, image, rtol=0, atol=accuracy)
    assert found == pytest.approx(numbers, rel=20 * accuracy)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", MODELS)
def test_the_datas_unit_does_not_matter(name, unit):
    assert_alike(name, {"unit": unit})


@pytest.mark.parametrize("factor", [1e-25, 1e25])
@pytest.mark.parametrize("name", ["blur", "bare"])
def test_the_losss_unit_does_not_matter(name, factor):
    assert_alike(name, {"factor": factor})


@pytest.mark.parametrize("name", MODELS)
def test_an_offset_does_not_matter(name):
    # float32 keeps such pixels to 1e-4.
    assert_alike(name, {"offset": 1000.0}, accuracy=3e-3)


@pytest.mark.parametrize("name", ["tv", "bare"])
def test_the_height_of_a_hot_pixel_does_not_matter(name):
    assert_alike(name, {"peak": 65535.0}, {"peak": 20.0})


@pytest.mark.parametrize("unit", [1e-6, 65535.0])
def test_the_default_start_finds_the_weight_in_any_unit(unit):
    (z, b), usual, model = (
        (x.float() for x in noisy_pair(20)),
        tb.TVDenoising(smoothing=1e-2),
        tb.TVDenoising(smoothing=1e-2 * unit),
    )
    assert tb.fit(usual, (z, b)).converged and tb.fit(model, (unit * z, unit * b)).converged
    assert model.weight.item() / unit == pytest.approx(usual.weight.item(), rel=0.01)


@pytest.mark.parametrize("weight", [10.0, 1e6])
@pytest.mark.parametrize(
    "regularizer",
    [tb.TV, lambda weight: tb.TV(weight, isotropic=True), lambda weight: tb.Tikhonov(1e4 * weight)],
)
def test_a_large_weight_gives_the_flat_image(regularizer, weight):
    z = noisy_pair(20)[0].float()
    assert (tb.VariationalModel(regularizer(weight))(z) - z.mean()).abs().max() < 1e-3
