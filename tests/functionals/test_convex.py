import pytest
import torch

from torchbilevel._core.errors import InputError
from torchbilevel.primaldual import Convex, L1Norm, L21Norm, MoreauYosida, Quadratic

WEIGHTS = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)
PLAIN = [Quadratic(), Quadratic(WEIGHTS, 0.3, -0.5, 0.6), L1Norm(0.7), L1Norm(WEIGHTS), L21Norm(1.5, dim=0)]
FUNCTIONS = PLAIN + [MoreauYosida(function, 0.4) for function in PLAIN]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_no_nearby_point_beats_the_proximal_point(function):
    x = torch.randn(2, 3, dtype=torch.float64)
    best = function.prox(x, 0.6)

    def cost(v):
        return 0.6 * function(v) + (v - x).square().sum() / 2

    moves = 1e-4 * torch.eye(6, dtype=torch.float64).view(6, 2, 3)
    assert cost(best).isfinite()
    assert all(cost(best + move) > cost(best) for move in torch.cat([moves, -moves]))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("step", [0.3, 7.0])
def test_closed_form_conjugates_obey_moreaus_identity(function, step):
    y = 3 * torch.randn(20, 3, dtype=torch.float64)
    torch.testing.assert_close(function.conjugate_prox(y, step), Convex.conjugate_prox(function, y, step))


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
