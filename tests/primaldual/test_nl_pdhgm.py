import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from torch.autograd.function import once_differentiable

from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, InputError
from torchbilevel.primaldual import (
    Accelerated,
    Constant,
    L1Norm,
    L21Norm,
    LinearRate,
    Quadratic,
    Term,
    nl_pdhgm,
)


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def forward_differences(u):
    return torch.stack([u.diff(dim=-2, append=u[..., -1:, :]), u.diff(dim=-1, append=u[..., -1:])], -1)


@pytest.mark.parametrize("rule", [Constant(tau=0.02), Accelerated(0.5)])
def test_rof_agrees_with_scikit_image_for_each_image_of_a_batch(rule):
    clean = torch.from_numpy(data.camera()[100:148:3, 200:272:3] / 255)
    noisy = clean + 0.1 * torch.randn(2, *clean.shape, dtype=torch.float64)
    terms = [Term(L21Norm(0.05), forward_differences)]
    result = nl_pdhgm(Quadratic(target=noisy), terms, noisy, steps=rule, batched=True, tolerance=1e-6)
    expected = [denoise_tv_chambolle(z.numpy(), weight=0.05, eps=0, max_num_iter=5000) for z in noisy]
    assert result.converged
    assert np.abs(result.x.numpy() - expected).max() < 1e-4


@pytest.mark.parametrize("linearised", [False, True])
def test_two_steps_match_the_algorithm_worked_by_hand(linearised):
    x, y, tau, sigma = 1.5, 0.0, 0.2, 0.1
    for _ in range(2):
        omega = (1 + 2 * 0.5 * tau) ** -0.5
        new = (x - tau * 2 * x * y) / (1 + tau)
        ahead, sigma, tau = new + omega * (new - x), sigma / omega, tau * omega
        value = x**2 + 2 * x * (ahead - x) if linearised else ahead**2
        x, y = new, (y + sigma * value) / (1 + sigma)
    options = {"steps": Accelerated(0.5, 0.2, 0.1), "linearised": linearised, "tolerance": 0, "max_steps": 2}
    result = nl_pdhgm(Quadratic(), [Term(Quadratic(), torch.square)], vector(1.5), **options)
    assert (result.x.item(), result.y[0].item()) == pytest.approx((x, y), rel=1e-12)


@pytest.mark.parametrize("linearised", [False, True])
@pytest.mark.parametrize("rule", [Constant(), Constant(0.1, (0.05, 1.0)), LinearRate(0.5, (1.0, 0.25))])
def test_a_linear_and_a_nonlinear_block_reach_scipys_minimiser(rule, linearised):
    matrix, target = torch.randn(4, 3, dtype=torch.float64), vector(0.3, -0.2)
    network = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh()).double()
    terms = [Term(Quadratic(1.0, 1.0), lambda x: matrix @ x), Term(Quadratic(4.0, target), network)]

    @torch.no_grad()
    def objective(x):
        x = torch.from_numpy(x)
        return float(
            x @ x / 2 + (matrix @ x - 1).square().sum() / 2 + 2 * (network(x) - target).square().sum()
        )

    result = nl_pdhgm(Quadratic(), terms, vector(0, 0, 0), steps=rule, linearised=linearised, tolerance=1e-8)
    assert result.x.numpy() == pytest.approx(minimize(objective, np.zeros(3), tol=1e-10).x, abs=1e-6)
    assert network[0].weight.grad is None


def test_steps_shorten_when_the_derivative_grows_along_the_way():
    # ‖∇K‖ grows from 1 to 20, so the steps that suit the start are 400 times too long at the end.
    result = nl_pdhgm(Quadratic(0.0), [Term(Quadratic(0.1, 20.0), torch.exp)], vector(0.0))
    assert result.converged
    assert result.x.item() == pytest.approx(np.log(20), rel=1e-4)


@pytest.mark.parametrize("linearised", [False, True])
def test_an_operator_with_a_hand_written_backward_pass_works(linearised):
    class Sinh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = x.cosh()
            return x.sinh()

        @staticmethod
        @once_differentiable
        def backward(ctx, y):
            return ctx.slope * y

    terms = [Term(Quadratic(1.0, 2.0), Sinh.apply)]
    x = nl_pdhgm(Quadratic(), terms, vector(0.0), linearised=linearised, tolerance=1e-9).x
    assert (x + (x.sinh() - 2) * x.cosh()).abs() < 1e-7


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("weight", [0.0, 0.5, 10.0])
def test_the_stopping_rule_holds_where_x_or_y_is_zero_at_the_solution(weight, dtype):
    z = torch.tensor([2.0, -0.2, -1.0], dtype=dtype)
    result = nl_pdhgm(L1Norm(weight), [Term(Quadratic(target=z), torch.clone)], torch.ones_like(z))
    torch.testing.assert_close(result.x, torch.nn.functional.softshrink(z, weight), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("scale", "rule"), [(1e-9, Constant()), (1.0, Constant(1e-12, 1e-12))])
def test_a_run_that_hardly_moves_is_not_called_converged(scale, rule):
    z = torch.tensor([1.0, 3.0])
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        result = nl_pdhgm(
            Quadratic(scale, z), [Term(L1Norm(scale / 2), torch.diff)], z, steps=rule, max_steps=50
        )
    assert not result.converged


def test_a_large_problem_does_not_hide_a_small_one_in_its_batch():
    weights, z = vector(1.0, 0.02)[:, None], vector(1e6, 1.0)[:, None]
    result = nl_pdhgm(Quadratic(weights, z), [Term(Quadratic(weights), torch.clone)], 0 * z, batched=True)
    torch.testing.assert_close(result.x, z / 2, rtol=1e-3, atol=0)


def test_a_callback_can_end_the_run():
    terms = [Term(L1Norm(), torch.diff)]
    result = nl_pdhgm(Quadratic(), terms, vector(1, 5), callback=lambda step, x, y: step == 3)
    assert (result.steps, result.converged) == (3, False)


def test_steps_that_are_too_long_raise_and_leave_the_start_alone():
    start = vector(1.0, 2.0)
    with pytest.raises(DivergenceError, match="smaller tau"):
        nl_pdhgm(Quadratic(0.0), [Term(Quadratic(), lambda x: 10 * x)], start, steps=Constant(5.0, 5.0))
    assert start.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": vector(1, torch.nan)}, "NaN"),
        ({"start": torch.tensor([1, 2])}, "float32 or float64"),
        ({"terms": []}, "empty"),
        ({"terms": Term(L1Norm(), torch.diff)}, "list of Term"),
        ({"terms": [Term(L1Norm(), torch.detach)]}, "autograd"),
        ({"terms": [Term(L1Norm(), torch.fft.fft)]}, "complex"),
        ({"terms": [Term(Quadratic(target=vector(1, 2, 3)), torch.diff)]}, "must match"),
        ({"penalty": Quadratic(target=vector(1, 2, 3))}, "does not fit"),
        ({"batched": True}, "first axis"),
        ({"steps": 0.1}, "Constant"),
        ({"max_steps": 0}, "max_steps"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_input_is_refused_by_name(change, cause):
    good = {"penalty": Quadratic(), "terms": [Term(L1Norm(), torch.diff)], "start": vector(1, 2)}
    with pytest.raises(InputError, match=cause):
        nl_pdhgm(**good | change)
