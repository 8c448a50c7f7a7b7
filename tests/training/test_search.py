"""A fit does not call a point converged that a grid of weights would beat, and says when the data defeats it."""

import math

import pytest
import torch
from oracles import noisy_pair, photo, true_loss
from torch import nn
from training.test_devices import loop_on

import torchbilevel as tb
from torchbilevel._steps.outer.line import LARGE_RISE, Line
from torchbilevel._training import probes


class TwoValleys(tb.InnerProblem):
    """Restores ``z`` times a factor that comes near 1 at a weight of 0.01, and reaches it at 0.03."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.009))

    def energy(self, u, z):
        near, far = ((self.weight / x).log() for x in (0.01, 0.03))
        factor = 0.9 + 0.03 * (-30 * near**2).exp() + 0.1 * (-6 * far**2).exp()
        return 0.5 * (u - factor * z).square().sum((1, 2, 3))


def test_a_better_valley_at_another_scale_is_found_and_its_probes_are_counted():
    model, heard = TwoValleys(), []
    result = tb.fit(model, noisy_pair(12, noise=0.01), callbacks=heard.append)
    assert result.converged and model.weight.item() == pytest.approx(0.03, rel=0.15)
    assert heard == result.history and [record.step for record in heard] == list(range(1, result.steps + 1))


def test_a_limit_that_cuts_the_probes_short_is_no_convergence():
    data, model = noisy_pair(12), tb.TVDenoising(smoothing=0.1)
    steps = tb.fit(tb.TVDenoising(smoothing=0.1), data).steps
    with pytest.warns(tb.ConvergenceWarning, match="out of steps"):
        result = tb.fit(model, data, max_steps=steps - 1)
    assert result.steps == steps - 1 and model.weight.item() == pytest.approx(
        result.history[-1].parameters["weight"]
    )


@pytest.mark.parametrize("start", [100.0, 1e5])
def test_a_start_on_the_plateau_finds_the_weight(start):
    data, usual, model = [x.float() for x in noisy_pair(17, 19)], tb.TVDenoising(), tb.TVDenoising(start)
    assert tb.fit(usual, data).converged and tb.fit(model, data).converged
    assert model.weight.item() == pytest.approx(usual.weight.item(), rel=0.02)


@pytest.mark.parametrize(("start", "most_steps", "most_error"), [(30.0, 400, 1.005), (1000.0, 1500, 1.023)])
@pytest.mark.parametrize("kind", ["blur", "mask"])
def test_a_start_on_the_plateau_finds_the_weight_behind_an_operator(kind, start, most_steps, most_error):
    # From the higher start, the weight can end up near zero, from where only the line search brings it back.
    b, bell = photo(24).float(), torch.tensor([1.0, 4, 6, 4, 1]) / 16
    operator = tb.Blur(bell.outer(bell), "periodic") if kind == "blur" else tb.Mask(torch.rand(24, 24) < 0.5)
    z = operator(b + 0.05 * torch.randn_like(b)) + (kind == "blur") * 0.03 * torch.randn_like(b)
    usual, model = (tb.VariationalModel(tb.TV(w, 1e-2), operator) for w in (0.01, start))
    assert tb.fit(usual, (z, b)).converged and tb.fit(model, (z, b), max_steps=most_steps).converged
    assert error_of(model, z, b) < most_error * error_of(usual, z, b)


@pytest.mark.parametrize("regularizer", [tb.Tikhonov, lambda weight: tb.TV(weight, 0.1, isotropic=True)])
def test_at_weight_zero_the_regulariser_still_fills_a_hole(regularizer):
    known, image = torch.ones(16, 16, dtype=torch.bool), photo(16).float()
    known[4:10, 5:9] = False
    zero, small = (tb.VariationalModel(regularizer(w), tb.Mask(known))(image * known) for w in (0.0, 1e-4))
    torch.testing.assert_close(zero, small, rtol=0, atol=3e-3)


def test_a_vanishing_weight_gives_way_to_one_whose_image_can_be_found_again():
    b = tb.data.Samples("test", grey=True)[0][None, :, 100:124, 200:224]
    z = tb.Downsample(2)(b) + 0.003 * torch.randn(1, 1, 12, 12)
    model, *grid = (tb.VariationalModel(tb.TV(w, 1e-2), tb.Downsample(2)) for w in (0.01, 3e-4, 2e-3))
    assert tb.fit(model, (z, b)).converged
    errors = [(x(z, tolerance=1e-4) - b).square().sum().item() for x in (model, *grid)]
    assert errors[0] < 1.02 * min(errors[1:])


def test_a_weight_on_the_edge_of_keeping_outliers_is_left():
    # Anisotropic TV removes a square of four outliers from a weight of one half on.
    b = photo(24).float()
    z = torch.where(torch.rand_like(b) < 0.15, torch.rand_like(b), b)

    def make(weight):
        return tb.VariationalModel(tb.TV(weight, 0.05), data_term=tb.SmoothL1(0.05))

    def loss(model):
        return (model(z, tolerance=1e-4) - b).square().sum().item()

    assert tb.fit(model := make(0.1), (z, b)).converged
    assert loss(model) < 1.03 * min(loss(make(weight)) for weight in (0.4, 0.6, 0.9))


def error_of(model, z, b):
    with torch.no_grad():
        return (model(z, tolerance=1e-4) - b).square().sum().item()


def test_inpainting_that_creeps_towards_zero_ends_at_a_weight_that_no_grid_beats():
    b, known = photo(24, top=150, left=120).float(), torch.rand(24, 24) < 0.5
    z = known * (b + 0.01 * torch.randn_like(b))

    def make(weight):
        return tb.VariationalModel(tb.TV(weight, 1e-2, isotropic=True), tb.Mask(known))

    result = tb.fit(model := make(0.01), (z, b), max_steps=1500)
    weights = [record.parameters["regularizer.weight"] for record in result.history]
    assert (
        result.converged
        and min(weights) < 3e-4
        and weights[-1] == pytest.approx(model.regularizer.weight.item())
    )
    assert error_of(model, z, b) < 1.015 * min(error_of(make(w), z, b) for w in (3e-4, 2e-3, 1e-2))


@pytest.mark.parametrize("kind", ["downsampling", "mask", "fourier", "periodic blur", "blur"])
def test_second_differences_flatten_an_image_behind_an_operator_in_few_steps(kind):
    known, kernel, ramp = torch.rand(24, 24) < 0.5, torch.ones(3, 3) / 9, torch.arange(24.0) / 24
    known[0, 0] = True
    operator = {
        "downsampling": tb.Downsample(2),
        "mask": tb.Mask(known),
        "fourier": tb.FourierSampling(known),
        "periodic blur": tb.Blur(kernel, "periodic"),
        "blur": tb.Blur(kernel),
    }[kind].double()
    image = (ramp + torch.rand(1, 1, 24, 24)).double()
    z, ones = operator(image), operator(torch.ones_like(image))
    best_constant = ((ones.conj() * z).sum() / ones.abs().square().sum()).real
    model = tb.VariationalModel(tb.SecondOrderTV(1e5, 1e-2), operator)
    assert (model(z, tolerance=1e-4, max_steps=300) - best_constant).abs().max() < 1e-3


@pytest.mark.parametrize("seed", [2, 3])
def test_a_fit_finds_the_large_second_order_weight_that_a_nearly_flat_image_needs(seed):
    # The weight overshoots until the iterate explodes, and may do so again from the last good weight.
    torch.manual_seed(seed)
    b, known = 0.5 + 0.002 * torch.randn(1, 1, 32, 32), torch.rand(32, 32) < 0.5
    z = known * (b + 0.1 * torch.randn_like(b))

    def make(weight):
        return tb.VariationalModel(tb.SecondOrderTV(weight, 1e-2), tb.Mask(known))

    assert tb.fit(model := make(0.01), (z, b), max_steps=1000).converged
    assert error_of(model, z, b) < 1.02 * min(error_of(make(w), z, b) for w in (10.0, 1000.0))


class Misleading(tb.InnerProblem):
    """Its best weight is 0.1, but its hypergradient only ever creeps upwards."""

    def __init__(self, weight=0.02, dimming=lambda log: 0.02 * log**2):
        super().__init__()
        self.weight, self.dimming = nn.Parameter(torch.tensor(weight)), dimming

    def energy(self, u, z):
        log = (self.weight / 0.1).log()
        factor = 1 - self.dimming(log.detach()) + 50 * (log - log.detach())
        return 0.5 * (u - factor * z).square().sum((1, 2, 3))


def test_a_line_search_takes_over_from_a_descent_that_does_not_come_to_rest():
    z, b = noisy_pair(8, noise=0.002)
    result = tb.fit(model := Misleading(), (z, b))
    assert result.history[270].parameters["weight"] < 0.04
    assert result.converged and model.weight.item() == pytest.approx(0.1, rel=0.3)
    assert result.history[-1].loss == pytest.approx(error_of(model, z, b) / 2, rel=1e-3)


@pytest.mark.parametrize("start", [1e-5, 3e-4])
def test_a_line_search_stays_exact_far_below_the_error_that_it_starts_from(start):
    z, b = noisy_pair(8, noise=0.002)
    model, best = (Misleading(w, lambda log: 0.5 * (log / 5).square().tanh()) for w in (start, 0.1))
    assert error_of(model, z, b) > 1000 * error_of(best, z, b)
    assert tb.fit(model, (z, b)).converged
    assert error_of(model, z, b) < 1.03 * error_of(best, z, b)


def test_a_line_search_does_not_pass_for_a_tight_tolerance():
    with pytest.warns(tb.ConvergenceWarning, match="stalled.*Raise the tolerance"):
        result = tb.fit(model := Misleading(), noisy_pair(8, noise=0.002), tolerance=9e-4)
    assert not result.converged and model.weight.item() == pytest.approx(0.1, rel=0.3)


def saw(x):
    """Its best tooth begins at -0.22, behind a jump at the origin."""
    return 0.7 * max(x, -1) + 0.1 * (x < 0.001) + 0.4 * (x < -0.22) + 2 * (x < -0.4)


LINES = {
    "a valley between a slope and a plateau": lambda x: (
        0.05 * max(x + 2, 0) ** 2 - 0.05 * math.exp(-((x + 2) ** 2))
    ),
    "a valley far along a plateau": lambda x: (
        1 / (1 + math.exp(x + 16)) - 0.3 * math.exp(-((x + 14) ** 2) / 2)
    ),
    "a valley behind a hill": lambda x: 0.3 - 0.3 * math.exp(-4 * x**2) - 0.6 * math.exp(-((x - 2.7) ** 2)),
    "a valley far up, where the first step is level": lambda x: (
        0.15 * math.tanh(0.2 * (x - 0.4) ** 2) - 0.35 * math.exp(-((x - 6) ** 2) / 2)
    ),
    "a saw": saw,
}


@pytest.mark.parametrize("name", LINES)
def test_a_line_search_comes_within_a_tenth_of_a_decibel_of_a_fine_grid(name):
    loss = LINES[name]
    line = Line({0.0: loss(0)}, (1, -1), LARGE_RISE, may_jump=loss is saw)
    for x in line.distances(closely=True):
        line.losses[x] = loss(x)
    assert min(line.losses.values()) < min(loss(x / 50) for x in range(-1000, 1000)) + 0.023
    assert len(line.losses) < 20


def test_a_saw_is_searched_in_few_solves():
    def solves(loss):
        line = Line({0.0: loss(0)}, (1, -1), LARGE_RISE / 2, may_jump=True)
        for x in line.distances(closely=True):
            line.losses[x] = loss(x)
        assert min(line.losses.values()) < min(loss(x / 500) for x in range(-500, 500)) + 0.025
        return len(line.losses)

    assert solves(saw) <= 8 and solves(lambda x: 0.7 * x + 2 * (x < 0.1)) <= 6


def test_a_tooth_is_found_between_a_level_stretch_and_a_far_higher_loss():
    def loss(x):
        return 4 * max(-0.1 - x, 0) + (x > 0.1) * (0.2 * x - 0.1) + 2 * max(x - 0.4, 0) ** 2

    line = Line({x: loss(x) for x in (-0.3, -0.05, 0.0, 0.6, 1.8)}, (1, -1), LARGE_RISE, may_jump=True)
    for x in line.distances(closely=True):
        line.losses[x] = loss(x)
    assert min(line.losses.values()) < loss(0.101) + 0.023


def test_the_descents_loss_is_found_again_between_its_jump_and_the_next():
    def loss(x):
        return 0.3 - 10 * x if x < 0.01 else 0.1 * x + 0.07 * (x > 0.04)

    line = Line({0.0: loss(0)}, (1, -1), LARGE_RISE, may_jump=True)
    for x in line.distances(closely=True):
        line.losses[x] = loss(x)
    assert min(line.losses.values()) < loss(0.01) + 0.023


def test_a_close_search_looks_into_a_factor_of_eight_beside_its_best_point():
    def loss(x):
        return 0.3 * max(-2 - x, 0) + 0.005 * abs(x) - 0.12 * math.exp(-3 * (x + 1.2) ** 2)

    line = Line({x: loss(x) for x in (-4.2, -2.2, 0.0, 1.4, 2.8)}, (), LARGE_RISE, may_jump=False)
    for x in line.distances(closely=True):
        line.losses[x] = loss(x)
    assert min(line.losses.values()) < loss(-1.2) + 0.023


def idle_probes():
    return probes.Probes(loop_on(tb.TVDenoising(0.01), noisy_pair(8), {}, "cpu"), lambda: True, 1.0, 1e-3)


def test_after_a_slow_descent_the_probes_cross_a_hill():
    made = idle_probes()
    made.epochs, made._warm = 100, lambda alpha: -0.1 if alpha > 0.04 else 0.2
    assert made.search(warm=True)[0] > 0.04


def test_a_warm_probe_goes_on_while_its_loss_still_falls():
    made, ages = idle_probes(), iter(range(1, 1000))
    made._step = lambda *_, **__: 0.09 * math.exp(-next(ages) / 25) - 0.035
    assert made.search(warm=True)[0] is not None


def test_a_warm_probe_that_falls_back_from_a_high_overshoot_is_followed():
    made, losses = idle_probes(), iter([0.0, 0.35, 0.22, *99 * [-0.06]])
    made._step = lambda *_, **__: next(losses)
    assert made._warm(made.here.alpha) == -0.06


def scripted_probes(*curves):
    """What solves from scratch find, if the one at the weight k has the loss ``curves[k](age)``."""
    made = idle_probes()

    def step(alpha, groups):
        groups.append(None)
        return curves[int(alpha)](len(groups))

    made._step = step
    return [made.cold(torch.tensor([float(k)])) for k in range(len(curves))]


def test_a_solve_that_is_as_slow_to_begin_as_its_rival_is_not_dropped():
    def slow_start(end):
        return lambda age: end + max(3 - 0.004 * age, 0) / (1 + math.exp((age - 100) / 10))

    assert scripted_probes(slow_start(0.0), slow_start(-0.1)) == pytest.approx([0, -0.1], abs=0.01)


def test_a_solve_that_only_passes_close_to_the_target_does_not_win():
    def passing(age):
        return 0.02 - 0.07 * math.exp(-(((age - 26) / 40) ** 2))

    assert scripted_probes(lambda age: 0.0, passing)[1] > 0


def test_a_slow_solve_is_awaited():
    assert scripted_probes(lambda age: math.exp(-age / 200))[0] < 0.03


@pytest.mark.parametrize("slow", [0, 1000])
def test_a_better_point_that_proves_false_is_not_kept(slow, monkeypatch):
    data, usual, model = noisy_pair(16), tb.TVDenoising(smoothing=0.02), tb.TVDenoising(smoothing=0.02)
    tb.fit(usual, data)
    monkeypatch.setattr(probes, "_SLOW_EPOCHS", slow)
    monkeypatch.setattr(probes.Probes, "_warm", lambda self, alpha: -1.0)
    assert tb.fit(model, data).converged
    assert true_loss(model, *data) < 1.003 * true_loss(usual, *data)


class Cliff(nn.Module):
    """A weight from ten numbers. Just past ``edge`` it leaps to a plateau, which has no gradient to lead back."""

    def __init__(self, edge):
        super().__init__()
        self.values, self.edge = nn.Parameter(torch.full((10,), 0.02)), edge

    def forward(self, z):
        return torch.where(self.values.mean() < self.edge, self.values.mean(), 5)


def test_a_fit_that_gets_much_worse_goes_back_to_its_best_parameters():
    (z, b), plain = noisy_pair(16), tb.TVDenoising(smoothing=0.02)
    tb.fit(plain, (z, b))
    model = tb.TVDenoising(Cliff(1.02 * plain.weight.item()), 0.02)
    result = tb.fit(model, (z, b))
    assert max(record.loss for record in result.history[10:]) > 2 * true_loss(plain, z, b)
    assert result.converged and true_loss(model, z, b) < 1.002 * true_loss(plain, z, b)


@pytest.mark.parametrize("change", [lambda z: z / 6, lambda z: 1.4 * z, lambda z: z + 0.2])
def test_pairs_of_unlike_brightness_are_named(change):
    z, b = noisy_pair(24, noise=0.05)
    with pytest.warns(UserWarning, match="differ in brightness"):
        tb.fit(tb.TVDenoising(smoothing=0.1), (change(z), b))


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
def test_a_kernel_that_is_too_small_is_named_with_a_size_that_will_do():
    scene = photo(76).float()
    z, b = tb.Blur(torch.eye(13) / 13)(scene) + 0.01 * torch.randn(64, 64), scene[6:-6, 6:-6]
    with pytest.warns(UserWarning, match=r"kernel is too small.*FreeKernel\(17\)"):
        tb.fit(tb.Deconvolution(tb.FreeKernel(7)), (z, b), max_steps=30)
    tb.fit(tb.Deconvolution(tb.FreeKernel(17)), (z, b), max_steps=30)
