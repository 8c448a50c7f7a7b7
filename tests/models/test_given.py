"""Each sample brings its own tensors, and gets what a model made for it alone would give."""

import pytest
import torch
import torch.nn.functional as F
from oracles import photo
from scipy.optimize import minimize_scalar
from torch import nn

import torchbilevel as tb
from torchbilevel._steps.single_step import SingleStep


class Own(tb.InnerProblem):
    """Its convolution cannot take a kernel for each image, so its samples must be stepped apart."""

    def __init__(self, taps, weight):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))
        self.register_buffer("taps", taps)

    def energy(self, u, z):
        return (0.5 * (F.conv2d(u, self.taps, padding=1) - z) ** 2 + self.weight * (u - 0.5) ** 2).sum(
            (1, 2, 3)
        )


def kernel(*shape):
    return (values := torch.rand(shape) ** 3) / values.sum()


# The key, a model for one value, how values are drawn, and the measurement.
KINDS = {
    "mask": (
        lambda x, w: tb.VariationalModel(tb.Tikhonov(w), tb.Mask(x)),
        lambda: torch.rand(10, 10) < 0.6,
        lambda x, b: b * x,
    ),
    "kernel": (
        lambda x, w: tb.Deconvolution(x, w, 0.3, blur_boundary="periodic"),
        lambda: kernel(3, 3),
        lambda x, b: tb.Blur(x, "periodic")(b),
    ),
    "taps": (Own, lambda: kernel(1, 1, 3, 3), lambda x, b: F.conv2d(b, x, padding=1)),
}


@pytest.fixture(params=KINDS)
def samples(request):
    make, draw, measure = KINDS[request.param]
    values, clean = [draw() for _ in range(3)], [photo(10, left=80 + 20 * i).float()[None] for i in range(3)]
    measured = [measure(x, b) + 0.1 * torch.randn_like(b) for x, b in zip(values, clean, strict=True)]
    return request.param, make, values, torch.stack(measured), torch.stack(clean)


@pytest.mark.parametrize("count", [1, 2])
def test_a_given_tensor_gets_the_gradient_of_finite_differences(samples, count):
    key, make, values, z, _ = samples
    model, z = make(values[0], 0.1).double(), z[:count].double()
    given = torch.stack(values[:count]).double().requires_grad_()

    def loss(module, x):
        return module(z, given={key: x}).square().sum()

    # A mask that is zero marks what was not measured, so only its other entries can move.
    change = 1e-5 * torch.rand_like(given) * (given != 0)
    with torch.no_grad():
        expected = (loss(model, given + change) - loss(model, given - change)) / 2
    for module, tolerance in ((model, 1e-4), (tb.SingleLoop(model), 3e-2)):
        (gradient,) = torch.autograd.grad(loss(module, given), given)
        assert (gradient * change).sum().item() == pytest.approx(expected.item(), rel=tolerance)


def test_a_batch_restores_as_its_samples_do_in_the_model_and_in_the_layer(samples):
    key, make, values, z, b = samples
    model, apart, given = make(values[0], 0.1), [make(x, 0.1) for x in values], {key: torch.stack(values)}
    expected = torch.stack([one(x) for one, x in zip(apart, z, strict=True)])
    (expected - b).square().sum().backward()
    layer, gradient = tb.SingleLoop(model), sum(next(one.parameters()).grad for one in apart)
    layer(z, range(3), given={key: given[key].flip(0)})
    for found in (model(z, given=given), layer(z, range(3), given=given)):
        torch.testing.assert_close(found, expected, rtol=0, atol=5e-3)
        (own,) = torch.autograd.grad((found - b).square().sum(), model.parameters())
        torch.testing.assert_close(own, gradient, rtol=0.03, atol=0)
    torch.testing.assert_close(model(z[1], given={key: values[1]}), expected[1])
    torch.testing.assert_close(model(z)[0], expected[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize("loader", [False, True])
def test_a_fit_finds_the_weight_that_is_best_for_all_and_steps_them_together(
    samples, loader, monkeypatch, tmp_path
):
    (key, make, values, z, b), sizes, step = samples, set(), SingleStep.__call__
    monkeypatch.setattr(
        SingleStep, "__call__", lambda s, w, x, *rest: sizes.add(len(x.measured)) or step(s, w, x, *rest)
    )
    data, model = [(*pair, {key: x}) for *pair, x in zip(z, b, values, strict=True)], make(values[0], 0.1)
    options = {"checkpoint": tmp_path / "run", "resume": True}
    with pytest.warns(tb.ConvergenceWarning):
        tb.fit(make(values[0], 0.1), data, max_steps=13, **options)
    assert tb.fit(model, torch.utils.data.DataLoader(data, 3) if loader else data, **options).converged

    def loss(weight):
        return sum((make(x[key], weight)(one) - clean).square().sum().item() for one, clean, x in data)

    best = minimize_scalar(loss, bounds=(0.005, 1), options={"xatol": 2e-3})
    assert loss(next(model.parameters()).item()) < 1.0002 * best.fun and sizes == {1 if key == "taps" else 3}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"musk": torch.ones(6, 6)}, "names no tensor.*operator.mask"),
        ({"mask": torch.ones(5, 5)}, "does not fit"),
        ({"mask": torch.full((6, 6), torch.nan)}, "NaN"),
        ({"weight": 0.1}, "several tensors"),
        ([torch.ones(6, 6)], "must be a dict"),
    ],
)
def test_a_bad_given_is_named(given, message):
    with pytest.raises(tb.InputError, match=message):
        tb.VariationalModel(tb.TV() + tb.Tikhonov(), tb.Mask(torch.ones(6, 6)))(torch.rand(6, 6), given=given)
