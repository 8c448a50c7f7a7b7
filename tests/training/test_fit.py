import contextlib
import copy

import pytest
import torch
from oracles import BareTV, best_weight, noisy_pair, photo, reference, true_loss
from scipy.optimize import minimize
from torch import nn
from torch.nn.utils import parametrize

import torchbilevel as tb


def settled_by(result, distance, bound):
    return 1 + max(
        [record.step for record in result.history if distance(record.parameters) > bound], default=0
    )


@pytest.mark.parametrize("start", [0.01, 0.0, 1e-4, 1.0])
@pytest.mark.parametrize("size", [128, 256])
def test_reference_weight_is_found_from_any_start(shared, size, start):
    problem = reference(shared, f"denoise_kodim02_{size}")
    model, best = tb.TVDenoising(start, boundary="dirichlet"), float(problem["weight"])
    result = tb.fit(model, (problem["measured"], problem["clean"]))
    assert result.converged and float(model.weight.detach()) == pytest.approx(best, rel=1e-3)
    assert settled_by(result, lambda p: abs(p["weight"] / best - 1), 0.01) <= 80


def test_a_bare_energy_is_within_a_percent_by_step_500(shared):
    problem = reference(shared, "denoise_kodim02_128")
    data, built_in = (
        (problem["measured"].float(), problem["clean"].float()),
        tb.TVDenoising(0.01, 1e-2, "dirichlet"),
    )
    tb.fit(built_in, data)
    result = tb.fit(BareTV(), data)
    assert (
        result.converged
        and settled_by(result, lambda p: abs(p["weight"] / built_in.weight.item() - 1), 0.01) <= 500
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_reference_kernel_is_found_from_the_papers_start(shared, dtype):
    problem = reference(shared, "deblur_kodim02_128")
    model = tb.Deconvolution(
        tb.RingKernel((0.25, 0.25, 0.5)), 0.04, 1e-4, "dirichlet", blur_boundary="periodic"
    )
    result = tb.fit(model, (problem["measured"].to(dtype), problem["clean"].to(dtype)))

    def distance(parameters):
        return (tb.RingKernel(parameters["kernel.rings"])() - problem["kernel"]).norm() / problem[
            "kernel"
        ].norm()

    assert result.converged and settled_by(result, distance, 0.01) <= min(800, result.steps)
    penalty = 1e4 * (model.kernel.rings.sum().item() - 1) ** 2
    loss = true_loss(model, problem["measured"], problem["clean"]) + penalty
    assert loss == pytest.approx(float(problem["loss"]), rel=1e-3)


@pytest.mark.parametrize("smoothing", [1e-4, 1e-2, 1e-1])
@pytest.mark.parametrize(
    ("noise", "scale", "boundary"), [(0.01, 1, "neumann"), (0.1, 255, "dirichlet"), (0.3, 1, "periodic")]
)
def test_weight_is_that_of_a_scalar_search_over_exact_solves(noise, scale, boundary, smoothing):
    z, b = (scale * x for x in noisy_pair(17, 19, noise))
    best, loss = best_weight(z, b, scale * smoothing, boundary, (scale * noise / 20, scale * noise * 5))
    model = tb.TVDenoising(smoothing=scale * smoothing, boundary=boundary)
    assert tb.fit(model, (z.float(), b.float())).converged
    assert model.weight.item() == pytest.approx(best, rel=0.01)
    assert loss(model.weight.item()) <= loss(best) * (1 + 1e-4)


@pytest.mark.parametrize(
    "make", [tb.TVDenoising, lambda: tb.TVDenoising(0.0), lambda: tb.TVDenoising(1.0), BareTV]
)
def test_weight_is_zero_when_measured_equals_clean(make):
    model, image = make(), photo(24).float()
    with (
        contextlib.nullcontext()
        if isinstance(model, BareTV)
        else pytest.warns(UserWarning, match="ended at zero")
    ):
        assert tb.fit(model, (image, image)).converged and abs(model.weight.item()) < 1e-6


@pytest.mark.parametrize(("start", "smoothing"), [(0.0, 1e-2), (1.0, 1e-1)])
def test_a_bare_energy_finds_the_searched_weight(start, smoothing):
    model, (z, b) = BareTV(start, smoothing), noisy_pair(24)
    assert tb.fit(model, (z.float(), b.float())).converged
    assert model.weight.item() == pytest.approx(
        best_weight(z, b, smoothing, "dirichlet", (0.01, 0.5))[0], rel=5e-3
    )


def test_a_stiff_bare_energy_converges_in_float32():
    z, b = (x.float() for x in noisy_pair(16))
    bare, built_in = BareTV(smoothing=1e-4), tb.TVDenoising(boundary="dirichlet")
    assert tb.fit(bare, (z, b), compile=False).converged and tb.fit(built_in, (z, b)).converged
    assert true_loss(tb.TVDenoising(bare.weight.item(), boundary="dirichlet"), z, b) < 1.0002 * true_loss(
        built_in, z, b
    )


def is_local_minimum(model, z, b, loss=true_loss, change=0.04):
    """No parameter entry can be moved by a few percent to a lower loss."""
    model, (z, b) = (
        copy.deepcopy(model).double(),
        (x.to(torch.complex128 if x.is_complex() else torch.float64) for x in (z, b)),
    )
    here = loss(model, z, b)
    for parameter in model.parameters():
        for entry in parameter.detach().view(-1) if parameter.requires_grad else ():
            value = entry.item()
            for moved in (value * (1 - change), value * (1 + change) + 1e-5):
                entry.fill_(moved)
                if loss(model, z, b) < here * (1 - 2e-5):
                    return False
            entry.fill_(value)
    return True


def impulses(b):
    return torch.where(torch.rand_like(b) < 0.15, torch.rand_like(b), b)


def gaussian(x, std=0.05):
    return x + std * torch.randn_like(x)


MASK = torch.rand(24, 24, generator=torch.Generator().manual_seed(1)) < 0.6
BOX = torch.ones(3, 3) / 9
CASES = {
    "exact tv": (lambda: tb.TVDenoising(smoothing=0), gaussian),
    "isotropic": (lambda: tb.TVDenoising(isotropic=True, smoothing=1e-2), gaussian),
    "sum": (
        lambda: tb.VariationalModel(tb.TV(smoothing=1e-2) + tb.SecondOrderTV(smoothing=1e-2) + tb.Tikhonov()),
        gaussian,
    ),
    "impulses": (lambda: tb.VariationalModel(tb.TV(0.1, 0.05), data_term=tb.SmoothL1(0.05)), impulses),
    "inpainting": (
        lambda: tb.VariationalModel(tb.TV(smoothing=0.1, isotropic=True), tb.Mask(MASK)),
        lambda b: MASK * gaussian(b),
    ),
    "upsampling": (
        lambda: tb.VariationalModel(tb.TV(smoothing=0.1, isotropic=True), tb.Downsample(2)),
        lambda b: gaussian(tb.Downsample(2)(b)),
    ),
    "mri": (
        lambda: tb.VariationalModel(
            tb.TV(smoothing=0.05), tb.FourierSampling(MASK | (torch.arange(24) == 0))
        ),
        lambda b: gaussian(torch.fft.fft2(b, norm="ortho")),
    ),
    "known blur": (
        lambda: tb.Deconvolution(BOX, smoothing=0.05, blur_boundary="periodic"),
        lambda b: gaussian(tb.Blur(BOX, "periodic")(b), 0.02),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_fit_reaches_a_minimum_of_the_true_loss(name):
    (make, degrade), b = CASES[name], photo(24).float()
    model, z = make(), degrade(b)
    assert not is_local_minimum(model, z, b)
    assert tb.fit(model, (z, b)).converged and is_local_minimum(model, z, b)


def test_colour_and_a_weight_for_each_channel():
    b = torch.stack([photo(24, left=left) for left in (60, 90, 120)]).float()
    z = b + torch.tensor([0.02, 0.1, 0.2]).view(3, 1, 1) * torch.randn_like(b)
    model = tb.TVDenoising(torch.full((3, 1, 1), 0.01), 1e-2)
    assert tb.fit(model, (z, b)).converged
    expected = [best_weight(*pair, 1e-2, bounds=(1e-3, 0.5))[0] for pair in zip(z, b, strict=True)]
    assert model.weight.flatten().tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("loss", [nn.MSELoss(), nn.L1Loss(), lambda u, b: 1e4 * ((u - b) ** 4).sum()])
def test_a_custom_loss_is_minimised_whatever_its_scale(loss):
    model, (z, b) = tb.TVDenoising(smoothing=1e-2), noisy_pair(32)
    assert tb.fit(model, (z, b), loss=loss).converged
    assert is_local_minimum(model, z, b, lambda m, z, b: loss(m(z), b).item())


class Odd(BareTV):
    def __init__(self):
        super().__init__(smoothing=0.1)
        self.unused, self.frozen = (
            nn.Parameter(torch.ones(30)),
            nn.Parameter(torch.tensor(2.0), requires_grad=False),
        )

    def energy(self, u, z):
        return self.frozen * super().energy(u, z)


def test_frozen_and_unused_parameters_are_left_alone():
    model, (z, b) = Odd(), noisy_pair(20)
    assert tb.fit(model, (z, b)).converged and model.frozen == 2 and (model.unused == 1).all()
    assert model.weight.item() == pytest.approx(best_weight(z, b, 0.1, "dirichlet")[0], rel=5e-3)
    assert all(p.grad is None for p in model.parameters())


class Head(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1), nn.Softplus())

    def forward(self, z):
        return 0.05 * self.layers(z.std((2, 3)))[..., None, None]


@pytest.mark.parametrize("how", ["parametrize", "network"])
def test_a_computed_weight_reaches_the_same_optimum(how):
    z, b = (x.float() for x in noisy_pair(24))
    model = tb.TVDenoising(Head() if how == "network" else 0.0, 1e-2)
    if how == "parametrize":
        parametrize.register_parametrization(model, "weight", nn.Softplus())
    assert tb.fit(model, (z, b)).converged
    weight = model.weight(z[None, None]) if how == "network" else model.weight
    assert weight.item() == pytest.approx(best_weight(z, b, 1e-2, bounds=(0.01, 0.5))[0], rel=0.01)


class Shrink(tb.InnerProblem):
    """Its solution is ``z`` filtered by three taps, so the outer problem is a small least-squares one."""

    def __init__(self):
        super().__init__()
        self.taps = nn.Parameter(torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64))

    def filtered(self, z, taps):
        return sum(tap * z.roll(i, -1) for i, tap in enumerate(taps))

    def energy(self, u, z):
        return 0.5 * (u - self.filtered(z, self.taps)).square().sum((1, 2, 3))


class Ridge(tb.Penalty):
    def prox(self, x, step):
        return x / (1 + 10 * step)

    def value(self, x):
        return 5 * x.square().sum()


PENALTIES = {
    "non-negative": (tb.NonNegative(), {"bounds": [(0, None)] * 3}),
    "box": (tb.Box(-0.1, 0.7), {"bounds": [(-0.1, 0.7)] * 3}),
    "simplex": (
        tb.Simplex(),
        {"bounds": [(0, None)] * 3, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}},
    ),
    "l1": (tb.NonNegativeL1(5.0), {"bounds": [(0, None)] * 3}),
    "sum": (tb.SumPenalty(100.0), {}),
    "own": (Ridge(), {}),
}


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("name", PENALTIES)
def test_the_constrained_optimum_is_scipys(name, mode):
    (penalty, constraints), model = PENALTIES[name], Shrink()
    z = torch.randn(16, 16, dtype=torch.float64) * 0.3 + photo(16)
    b = model.filtered(z, [1.2, -0.6, 0.3]) + 0.2 * torch.randn_like(z)

    def objective(x):
        return float(0.5 * (model.filtered(z, x) - b).square().sum() + penalty.value(torch.tensor(x)))

    expected = minimize(objective, [0.3] * 3, method="SLSQP", tol=1e-12, **constraints).x
    assert tb.fit(model, (z, b), penalties={"taps": penalty}, method=tb.Automatic(mode=mode)).converged
    assert model.taps.tolist() == pytest.approx(expected, abs=5e-3)


@pytest.mark.filterwarnings("ignore:measured and clean differ in brightness")
def test_a_users_penalty_cannot_make_a_weight_negative():
    model, image = tb.TVDenoising(smoothing=0.1), photo(16)
    sharper = 2 * image - tb.TVDenoising(0.1, 0.1)(image).detach()
    assert (
        tb.fit(model, (image, sharper), penalties={"weight": tb.Box(-1, 1)}).converged and model.weight == 0
    )


def test_running_out_of_steps_warns_and_is_not_converged():
    with pytest.warns(tb.ConvergenceWarning, match="out of steps at step 13"):
        result = tb.fit(tb.TVDenoising(), noisy_pair(24), max_steps=13)
    assert not result.converged and result.steps == 13
    assert [record.step for record in result.history] == list(range(1, 14))


def test_a_fit_on_a_kink_converges_by_its_loss_or_says_that_it_stalled():
    model, (z, b) = tb.TVDenoising(smoothing=0.02).double(), noisy_pair(16)
    assert tb.fit(tb.TVDenoising().double(), (z, b), loss=nn.functional.l1_loss, tolerance=1e-4).converged
    with pytest.warns(tb.ConvergenceWarning, match="stalled at step"):
        result = tb.fit(
            model, (z, b), loss=nn.functional.l1_loss, tolerance=1e-5, method=tb.Automatic("quasi-cg")
        )
    assert result.status == "stalled" and not result.converged and result.steps < 2000
    found = model.weight.item()
    losses = [(tb.TVDenoising(found * x, 0.02).double()(z) - b).abs().mean().item() for x in (0.99, 1, 1.01)]
    assert losses[1] == min(losses)


def test_callbacks_hear_every_step_and_can_stop_the_fit(capsys):
    heard = []
    callbacks = [heard.append, lambda record: record.step == 7]
    result = tb.fit(tb.TVDenoising(), noisy_pair(16), callbacks=callbacks, progress=True)
    assert (result.status, result.steps, result.converged) == (
        "stopped",
        7,
        False,
    ) and heard == result.history
    printed = capsys.readouterr()
    assert "weight=" in printed.err and not printed.out


class Fragile(BareTV):
    """NaN for a weight above ``limit``."""

    def __init__(self, limit):
        super().__init__(smoothing=0.1)
        self.limit = limit

    def energy(self, u, z):
        return super().energy(u, z) * (1 + 0 * (self.limit - self.weight).sqrt())


def test_a_fit_that_diverges_backs_off_or_raises_with_finite_parameters():
    model = Fragile(0.012)
    with pytest.raises(tb.DivergenceError, match="last finite parameters"):
        tb.fit(model, noisy_pair(16))
    assert 0 < model.weight.item() <= 0.012


def test_a_fit_recovers_from_one_bad_step():
    calls, (z, b) = [], noisy_pair(20)

    def loss(restored, clean):
        calls.append(None)
        return (restored - clean).square().sum() * (torch.nan if len(calls) == 15 else 1)

    model = tb.TVDenoising(smoothing=0.1)
    assert tb.fit(model, (z, b), loss=loss).converged
    assert model.weight.item() == pytest.approx(best_weight(z, b, 0.1)[0], rel=5e-3)


def test_fit_works_under_inference_mode():
    model = tb.TVDenoising(smoothing=0.1)
    with torch.inference_mode():
        assert tb.fit(model, noisy_pair(16)).converged


IMAGE = torch.rand(12, 12, generator=torch.Generator().manual_seed(0))


class Summed(BareTV):
    def energy(self, u, z):
        return super().energy(u, z).sum()


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (tb.TVDenoising(), (IMAGE / 0 * 0, IMAGE), {}, "NaN or Inf"),
        (tb.TVDenoising(), (IMAGE, (255 * IMAGE).byte()), {}, "uint8"),
        (tb.TVDenoising(), (IMAGE, IMAGE[1:]), {}, "mismatched shapes"),
        (tb.TVDenoising(), (torch.rand(12, 12, 3),) * 2, {}, "channels-last"),
        (tb.TVDenoising(), (255 * IMAGE, IMAGE), {}, "different scales"),
        (tb.TVDenoising(), (IMAGE, 255 * IMAGE), {}, "different scales"),
        (tb.TVDenoising(), (IMAGE + 25 * torch.randn(12, 12), IMAGE), {}, "different scales"),
        (tb.TVDenoising(), [], {}, "empty"),
        (tb.TVDenoising(), "photos/", {}, "must be \\(measured, clean\\)"),
        (tb.TVDenoising(), [IMAGE] * 3, {"loss": nn.L1Loss()}, "Degraded"),
        (tb.TVDenoising(), (IMAGE, IMAGE), {"max_steps": 0}, "max_steps"),
        (tb.TVDenoising(), (IMAGE, IMAGE), {"penalties": {"wieght": tb.Box()}}, "wieght"),
        (tb.TVDenoising(), (IMAGE, IMAGE), {"device": "gpu"}, "not a device"),
        (tb.TVDenoising(), (IMAGE, IMAGE), {"method": "FIFB"}, "method must be"),
        (tb.TVDenoising(), (IMAGE, IMAGE), {"resume": True}, "needs checkpoint"),
        (tb.TVDenoising(torch.ones(5, 5)), (IMAGE, IMAGE), {}, "does not fit"),
        (tb.TVDenoising().requires_grad_(False), (IMAGE, IMAGE), {}, "nothing to learn"),
        (tb.TVDenoising(smoothing=0), (IMAGE, IMAGE), {"method": tb.FIFB(1, 1, 1)}, "needs a Hessian"),
        (tb.Deconvolution(tb.FreeKernel(13)), (IMAGE, IMAGE), {}, "larger than the image"),
        (Summed(), (IMAGE, IMAGE), {}, "one value per image"),
        (nn.Linear(1, 1), (IMAGE, IMAGE), {}, "InnerProblem"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(model, data, options, message):
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(tb.InputError, match=message):
        tb.fit(model, data, **options)
    torch.testing.assert_close(model.state_dict(), before)
