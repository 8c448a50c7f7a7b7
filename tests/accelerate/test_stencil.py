import itertools
import math
import os
import random
import sys

import pytest
import torch
import torch.nn.functional as F

from torchbilevel._accelerate.stencil import kernel
from torchbilevel._accelerate.stencil.graph import Unsupported

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="stencils are built on Linux only")


@pytest.fixture(autouse=True)
def _threads_restored():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def among_nans(x):
    return torch.full((x.numel() + 400,), torch.nan, dtype=x.dtype)[200:-200].view(x.shape).copy_(x)


def assert_same(function, make_inputs, tolerance=1e-9):
    """On fresh inputs, with any number of threads, and whether or not it may overwrite them."""
    built, _ = kernel.build(function, make_inputs())
    for threads, overwrites in itertools.product((1, 2, 5), (False, True)):
        inputs = make_inputs()
        expected, copies = function(*inputs), [among_nans(x) for x in inputs]
        torch.set_num_threads(threads)
        found = built(*copies, overwritable=overwrites * len(inputs))
        torch.set_num_threads(1)
        for a, b in zip(found, expected, strict=True):
            scale = float(b.double().nan_to_num(0, 0, 0).abs().max())
            torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
        assert all(torch.isnan(x._base[:200]).all() and torch.isnan(x._base[-200:]).all() for x in copies)
        if not overwrites:
            torch.testing.assert_close(copies, inputs, rtol=0, atol=0, equal_nan=True)


def shifted(x, generator):
    rows, columns, value = generator.randint(-2, 2), generator.randint(-2, 2), generator.choice([0, 0.5])
    if generator.random() < 0.5:
        return F.pad(x, (columns, -columns, rows, -rows), value=value)
    height, width = x.shape[-2:]
    return F.pad(x, (2, 2, 2, 3), value=value)[
        ..., 2 + rows : 2 + rows + height, 2 + columns : 2 + columns + width
    ]


def assigned(x, y):
    x = x + 0 * y
    x[..., 1:, :-1] = y[..., :-1, 1:]
    x[..., :2, :].mul_(2)
    return x


OPERATIONS = [
    lambda x, y, generator: shifted(x, generator) - y,
    lambda x, y, generator: shifted(x * y + 1, generator),
    lambda x, y, generator: shifted(x, generator) - x,
    lambda x, y, generator: x / (1 + y * y).sqrt(),
    lambda x, y, generator: torch.maximum(x, y.abs() / 2),
    lambda x, y, generator: x - y * (x * y).mean((1, 2, 3), keepdim=True),
    lambda x, y, generator: x + y.sum(1, keepdim=True),
    lambda x, y, generator: x + y[..., 1:, 2:].mean(),
    lambda x, y, generator: torch.cat([x[..., :1], y[..., :-1]], -1).diff(dim=-2, prepend=y[..., :1, :]),
    lambda x, y, generator: assigned(x, y),
]


def random_step(seed):
    """Some of the operations, chained at random, and a derivative of the result."""
    operations = random.Random(seed).sample(OPERATIONS, 5)

    @torch.enable_grad()
    def step(u, v, weights, scale):
        generator, u = random.Random(seed), u.detach().requires_grad_()
        pool = [u * scale, v, weights * u]
        for _ in range(6):
            operation = generator.choice([op for op in operations if seed % 2 or op is not OPERATIONS[-1]])
            pool.append(operation(generator.choice(pool[-2:]), generator.choice(pool), generator))
        total = ((pool[-1] + pool[0]) ** 2).sum((1, 2, 3))
        last = pool[-2] if seed % 2 else torch.autograd.grad(total.sum(), u)[0]
        return [x.detach() for x in (last, pool[-1], pool[4][..., 1:, :-1], total)]

    return step


@pytest.mark.parametrize("seed", range(int(os.environ.get("STENCIL_SEEDS", 16))))
def test_random_steps_give_what_pytorch_gives(seed):
    generator = random.Random(seed)
    size = generator.choice([3, 7, 40]), generator.choice([4, 16, 31, 48])
    batch, channels = generator.choice([1, 3]), generator.choice([1, 2])
    shapes = [(batch, channels, *size)] * 2 + [
        generator.choice([size, (size[0], 1), size[1:]]),
        (batch, 1, 1, 1),
    ]
    dtype, tolerance = generator.choice([(torch.float32, 1e-4), (torch.float64, 1e-9)])
    assert_same(random_step(seed), lambda: [torch.randn(shape, dtype=dtype) for shape in shapes], tolerance)


def every_formula(x, y):
    inside = (x > y) & ~(x >= 2) | (x == y).logical_and(y != 0).logical_or(x < -1).logical_not() & (y <= 0)
    return [
        *(x.abs(), x.neg(), x.reciprocal(), x.relu(), x.rsqrt(), x.sign(), x.sgn(), x.sqrt(), x.nan_to_num()),
        *(
            x.add(y, alpha=2),
            x.sub(y, alpha=3),
            2 - x,
            x / y,
            x.addcmul(x, y, value=2),
            x.addcdiv(x, y, value=2),
        ),
        *(x.maximum(y), x.minimum(y), x.clamp(-1, 2), x.clamp(max=y), x.clamp_min(0.5), x.clamp_max(0.5)),
        *(x**exponent for exponent in (0, 1, 2, 3, -1, -2)),
        x.abs() ** 1.5,
        x.nan_to_num(0, 0, 0).lerp(y.nan_to_num(0, 0, 0), 0.3),
        x.nan_to_num(0, 0, 0).lerp(y.nan_to_num(0, 0, 0), 1.5),
        torch.ops.aten.threshold_backward(y, x, 0.5),
        *(torch.where(inside, x, 3), x.masked_fill(x.bool(), -math.inf), inside * torch.full_like(x, 2)),
        *(x.new_zeros(x.shape).add_(y).mul_(x), torch.ones_like(x), x.clone().fill_(math.nan)),
    ]


@pytest.mark.parametrize("shape", [(1, 1, 9, 9), (81,)], ids=["images", "numbers"])
def test_every_formula_treats_zero_infinity_and_nan_as_pytorch_does(shape):
    values = torch.tensor([-math.inf, -2, -0.3, 0, 0.5, 1, 2.5, math.inf, math.nan])
    inputs = [
        torch.rand(4, 4),
        *(x.flatten().view(shape) for x in torch.meshgrid(values, values, indexing="ij")),
    ]
    built, expected = kernel.build(lambda image, x, y: [-image, *every_formula(x, y)], inputs)
    torch.testing.assert_close(built(*inputs), expected, equal_nan=True)


def test_numbers_are_joined_reduced_and_converted_as_pytorch_does():
    def step(u, table):
        sums = u.sum((2, 3)).double()
        joined = torch.cat([sums.flatten(), table[1::2], table[:0]])
        stacked = torch.stack([joined[:1], joined[2:3].exp().log()], 1)
        return [u.mean(), joined, stacked, joined.amax().float(), joined.norm(), joined[1] > 0]

    assert_same(
        step, lambda: [torch.randn(3, 1, 5, 6, dtype=torch.float64), torch.randn(7, dtype=torch.float64)]
    )


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_the_squared_error_and_its_slope_are_pytorchs(reduction):
    @torch.enable_grad()
    def step(u, b):
        u = u.detach().requires_grad_()
        loss = F.mse_loss(u, b, reduction=reduction)
        return [torch.autograd.grad(loss.sum(), u)[0], loss.detach()]

    assert_same(step, lambda: [torch.randn(2, 2, 5, 6, dtype=torch.float64) for _ in range(2)])


def test_an_input_is_overwritten_only_where_no_later_read_needs_it():
    def step(a, b, c):
        return [a + F.pad(a, (-1, 1, -1, 1)), b + F.pad(b, (1, -1)), c + F.pad(c, (0, 0, 1, -1))]

    inputs = [torch.randn(2, 1, 12, 32) for _ in range(3)]
    found = kernel.build(step, inputs)[0](*inputs, overwritable=3)
    assert [new is old for new, old in zip(found, inputs, strict=True)] == [True, False, False]
    assert_same(step, lambda: [torch.randn(2, 1, 12, 32) for _ in range(3)], 1e-6)


def test_tensors_from_outside_are_followed_through_changes():
    weight, u = torch.nn.Parameter(torch.rand(4, 5)), torch.rand(1, 1, 4, 5)
    with torch.no_grad():
        built, _ = kernel.build(lambda u: [weight * u], [u])
        for change in (weight.mul(2), torch.rand(5), torch.rand(5, 4).T, torch.rand(4, 5).double()):
            weight.data = change
            torch.testing.assert_close(built(u)[0], change * u)


def test_one_build_serves_images_of_any_size():
    kernel._built.cache_clear()
    for size in ((9, 20), (33, 17)):
        assert_same(
            lambda u: [F.pad(u.diff(dim=-2), (1, 0)), u.sum()], lambda size=size: [torch.rand(size)], 1e-5
        )
    assert kernel._built.cache_info().misses == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.exp(),
        lambda u: u.roll(1, -1),
        lambda u: u.flip(0) + u,
        lambda u: (2 * u).transpose(2, 3) + u,
        lambda u: (2 * u)[..., ::2],
        lambda u: (2 * u)[:1] + u,
        lambda u: (2 * u)[:, 1:],
        lambda u: (2 * u)[..., :1] + u,
        lambda u: u.sum(0),
        lambda u: u.sum(1),
        lambda u: u.amax((2, 3), keepdim=True) * u,
        lambda u: u.double() * u,
        lambda u: u.div(0.3, rounding_mode="floor"),
        lambda u: u.mul_(2),
        lambda u: torch.add(u, u, out=u.clone()),
        lambda u: u + torch.rand_like(u),
        lambda u: F.pad(u, (0, 0, 30, -30)),
        lambda u: F.pad(u, (0, 0, 0, 0, 1, -1)),
        lambda u: (u > 0) * (u < 1) * u,
        lambda u: torch.fft.irfft2(torch.fft.rfft2(u)),
    ],
)
def test_what_is_no_stencil_is_declined(function):
    with pytest.raises(Unsupported):
        kernel.build(lambda u: [function(u)], [torch.rand(2, 2, 40, 40)])


def test_an_operation_without_a_rule_does_no_harm_if_its_result_is_unused():
    assert_same(lambda u: [(u.exp(), u + 1)[1]], lambda: [torch.rand(3, 4)], 1e-6)
