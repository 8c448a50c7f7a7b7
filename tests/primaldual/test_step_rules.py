import math

import pytest

from torchbilevel._core.errors import InputError
from torchbilevel.primaldual import Accelerated, Constant, LinearRate


@pytest.mark.parametrize(
    "rule",
    [Constant(), Constant(tau=0.01), Constant(sigma=(1, 5)), Accelerated(0.5), LinearRate(0.5, (0.1, 2.0))],
)
def test_steps_left_out_keep_the_blocks_together_just_inside_the_limit(rule):
    steps = rule.first_steps([3.0, 0.2])
    next_tau = rule.next_steps(steps).tau
    assert 0.8 < next_tau * (steps.sigma[0] * 9 + steps.sigma[1] * 0.04) < 1


def test_accelerated_tau_tends_to_one_over_gamma_n_with_a_constant_product():
    rule = Accelerated(0.5, 0.25, (0.5, 2.0))
    steps = rule.first_steps([1.0, 1.0])
    assert (steps.tau, steps.omega) == pytest.approx((0.25, 1 / math.sqrt(1.25)))
    for _ in range(10_000):
        steps = rule.next_steps(steps)
    assert steps.tau == pytest.approx(1 / (0.5 * 10_000), rel=1e-2)
    assert [steps.tau * steps.omega * sigma for sigma in steps.sigma] == pytest.approx([0.125, 0.5])


def test_linear_rate_contracts_the_primal_and_every_dual_block_alike():
    steps = LinearRate(0.5, (0.1, 2.0), tau=0.2).first_steps([1.0, 1.0])
    assert [1 + 0.2 * steps.sigma[0], 1 + 4 * steps.sigma[1], 1 / steps.omega] == pytest.approx([1.2] * 3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Constant(tau=0), "tau"),
        (lambda: Constant(sigma=(1, math.nan)), "sigma"),
        (lambda: Accelerated(-1), "convexity"),
        (lambda: LinearRate(1, 0), "dual_convexity"),
        (lambda: Constant(sigma=(1, 2)).first_steps([1.0]), "2 entries"),
    ],
)
def test_bad_steps_are_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
