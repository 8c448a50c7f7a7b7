"""Each rule that adapts a step length, on a problem that needs it."""

import pytest
import torch
from oracles import noisy_pair, photo
from torch import nn

import torchbilevel as tb
from torchbilevel._core.batch import Batch
from torchbilevel._models.problem import poser
from torchbilevel._steps.outer.gradient_rules import Adaptive
from torchbilevel._steps.outer.parameters import Entry, Parameters
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.solver import Solver, default_step


def test_a_solve_whose_steps_have_sunk_into_rounding_lengthens_them_again():
    known, b = torch.rand(20, 20) < 0.5, photo(20, top=40, left=90).float()
    model = tb.VariationalModel(tb.TV(0.1, 1e-4), tb.Mask(known))
    exact = model(b.double() * known, tolerance=1e-8)
    torch.testing.assert_close(model(b * known, max_steps=800), exact.float(), rtol=0, atol=1e-4)


def test_a_nearly_exact_tv_gets_as_large_a_dual_step_as_it_needs():
    z = torch.poisson(20 * photo(12, top=40, left=90) + 1)
    model = tb.VariationalModel(tb.TV(0.3, 1e-7, isotropic=True), data_term=tb.Poisson(1.0))
    batch, u = z[None, None], model(z, max_steps=2000)[None, None]
    assert all(model.energy(u, batch) < model.energy(u + 1e-6 * torch.randn_like(u), batch) for _ in range(5))


@torch.no_grad()
def test_an_eased_iterate_follows_a_weight_that_has_leapt():
    batch = Batch(noisy_pair(16)[0][None, None])
    state = Solver(poser(tb.TVDenoising(0.1))).solve(batch)[1]
    inner = default_step(poser(tb.TVDenoising(50.0))(batch))
    state = inner.after_jump(state)
    for _ in range(100):
        state = inner.step(state)[0]
    assert (state.u - batch.measured.mean()).norm() < 0.05 * (batch.measured - batch.measured.mean()).norm()


class Spare(tb.InnerProblem):
    """Nine weights that count, and one whose effect is lost in rounding."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.full((10,), 0.1))

    def energy(self, u, z):
        weight = self.weights[:9].mean() + 1e-12 * self.weights[9]
        return ((u - z).square().sum((1, 2, 3)) + weight * u.diff().square().sum((1, 2, 3))) / 2


def test_an_entry_that_has_no_effect_stays_where_it_is():
    tb.fit(model := Spare(), noisy_pair(12), callbacks=lambda record: record.step == 60)
    assert model.weights[0] > 0.15 and model.weights[9].item() == pytest.approx(0.1, rel=1e-3)


def test_a_constrained_tensor_moves_by_a_small_share_of_its_size_even_when_its_gradient_leaps():
    weights = nn.Parameter(torch.ones(10))
    rule = Adaptive(Parameters([Entry("weights", weights, tb.NonNegative())]), momentum=0.0)
    alpha, one = weights.detach(), torch.ones(())
    state = rule.start(alpha)
    for size in (1e-6, 1e-6, 1.0):
        move = rule.step(state, alpha, Sums(*[one] * 6, torch.full((10,), -size), one), one)
        assert 1 < move.alpha[0] / alpha[0] < 1.1
        alpha, state = move.alpha, move.state


def test_an_adjoint_that_has_not_converged_is_no_convergence():
    # With p still at its first value, the weight comes to rest where that p says so.
    data, method = noisy_pair(12), tb.FIFB(tau=0.2, theta=1e-12, sigma=2e-2)
    with pytest.warns(tb.ConvergenceWarning, match="out of steps.*adjoint"):
        tb.fit(tb.TVDenoising(0.01, smoothing=0.3), data, method=method, max_steps=300)
