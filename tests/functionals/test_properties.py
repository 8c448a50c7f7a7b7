"""What every functional must satisfy. A new one is one more line in the table."""

import pytest
import torch
from oracles import noisy_pair

import torchbilevel as tb
from torchbilevel import primaldual
from torchbilevel._core.errors import InputError
from torchbilevel._functionals.base import Functional
from torchbilevel._functionals.orthant import Orthant
from torchbilevel._functionals.potentials import HalfSquare, SmoothAbs, SmoothNorm
from torchbilevel.primaldual import L1Norm, L21Norm, MoreauYosida, Quadratic

WEIGHTS = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)
PLAIN = [Quadratic(), Quadratic(WEIGHTS, 0.3, -0.5, 0.6), L1Norm(0.7), L1Norm(WEIGHTS), L21Norm(1.5, dim=1)]
POTENTIALS = [
    HalfSquare(),
    SmoothAbs(0.0),
    SmoothAbs(0.7),
    SmoothNorm(0.0),
    SmoothNorm(0.7),
    tb.SmoothL1(0.3),
    Orthant(),
    *(tb.Poisson(background).for_measurement(WEIGHTS) for background in (0.0, 0.4)),
]
PENALTIES = [
    tb.Penalty(),
    tb.NonNegative(),
    tb.Box(-0.2, 0.4),
    tb.Simplex(),
    tb.NonNegativeL1(0.5),
    tb.SumPenalty(2),
]
FUNCTIONS = PLAIN + [MoreauYosida(function, 0.4) for function in PLAIN] + POTENTIALS + PENALTIES
each = pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: type(function).__name__)


def points():
    return torch.randn(1, 2, 2, 3, dtype=torch.float64)


def test_every_exported_functional_is_in_the_table():
    exported = {getattr(module, name) for module in (tb, primaldual) for name in module.__all__}
    # The proximal map of TV has no closed form; tests/training checks what the outer step makes of it.
    # Poisson is there as the function that it becomes for given counts.
    others = {tb.Poisson, tb.Potential, primaldual.Convex, tb.TVPenalty}
    assert {x for x in exported if isinstance(x, type) and issubclass(x, Functional)} - others <= set(
        map(type, FUNCTIONS)
    )


@each
def test_no_feasible_point_beats_the_proximal_point(function):
    x = points()
    best = function.prox(x, 0.6)

    def cost(v):
        return 0.6 * function(v) + (v - x).square().sum() / 2

    moves = [*torch.eye(12, dtype=torch.float64).view(12, *x.shape), *(points() for _ in range(20))]
    # With no step, the proximal map projects onto the function's domain.
    rivals = [function.prox(best + length * move, 1e-300) for move in moves for length in (1e-4, -1e-4, 0.3)]
    assert cost(best).isfinite() and all(cost(rival) > cost(best) - 1e-13 for rival in rivals)
    assert any(cost(rival) > cost(best) + 1e-3 for rival in rivals)


@each
@pytest.mark.parametrize("step", [0.3, 7.0])
def test_moreaus_identity_holds(function, step):
    x = 3 * points()
    torch.testing.assert_close(function.prox(x, step) + step * function.conjugate_prox(x / step, 1 / step), x)


@pytest.mark.parametrize("function", [*POTENTIALS, Quadratic(2.0, 0.3), L1Norm(0.7)])
def test_the_resolvent_and_its_gain_are_the_proximal_map_and_its_derivative(function):
    (s, change), weight, sigma = (points(), points()), *torch.tensor([0.8, 1.7], dtype=torch.float64)
    (slope,), gain = function.field_resolvent((s,), weight, sigma)
    ahead, here, behind = (
        sigma * function.prox((s + h * change) / sigma, weight / sigma) for h in (1e-6, 0, -1e-6)
    )
    torch.testing.assert_close(weight * slope + here, s)
    torch.testing.assert_close(gain((change,))[0], (ahead - behind) / 2e-6, rtol=0, atol=1e-6)


def test_any_functional_serves_in_any_role():
    z, b = noisy_pair(10)
    expected = tb.VariationalModel(tb.Tikhonov(0.3), data_term=tb.SmoothL1(0))(z)
    torch.testing.assert_close(tb.VariationalModel(tb.Tikhonov(0.3), data_term=L1Norm())(z), expected)
    model = tb.TVDenoising(smoothing=0.1)
    assert tb.fit(model, (z, b), penalties={"weight": Quadratic(0.0, upper=0.02)}).converged
    assert model.weight.item() == pytest.approx(0.02)
    nearest = primaldual.nl_pdhgm(tb.Box(0.2, 0.5), [primaldual.Term(Quadratic(1.0, z), lambda x: 1 * x)], b)
    torch.testing.assert_close(nearest.x, z.clamp(0.2, 0.5), rtol=0, atol=1e-4)


def test_the_envelope_of_the_l1_norm_is_hubers_function():
    x = torch.randn(50)
    expected = torch.nn.functional.smooth_l1_loss(x, torch.zeros(50), reduction="sum", beta=0.4)
    torch.testing.assert_close(MoreauYosida(L1Norm(), 0.4)(x), expected)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: L1Norm(-1.0), "weight"),
        (lambda: Quadratic(torch.tensor([1.0, torch.nan])), "weight"),
        (lambda: Quadratic(target=torch.tensor(torch.nan)), "target"),
        (lambda: Quadratic(lower=1, upper=0), "between"),
        (lambda: MoreauYosida(L1Norm(), 0), "smoothing"),
        (lambda: MoreauYosida(abs, 1), "Convex"),
    ],
)
def test_bad_parameters_are_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
