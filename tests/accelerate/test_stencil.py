import itertools
import math
import os
import random
import sys

import pytest
import torch
import torch.nn.functional as F

import torchbilevel as tb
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
    for threads, overwrites in itertools.product((1, 2, 3, 5), (False, True)):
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
    shifts, value = [generator.randint(-2, 2) for _ in x.shape[2:]], generator.choice([0, 0.5])
    if generator.random() < 0.5:
        return F.pad(x, [side for shift in shifts for side in (shift, -shift)], value=value)
    crop = (slice(2 + shift, 2 + shift + size) for shift, size in zip(shifts, x.shape[2:], strict=True))
    return F.pad(x, (2, 2, 2, 3, 3, 2)[: 2 * len(shifts)], value=value)[(..., *crop)]


def assigned(x, y):
    x = x + 0 * y
    x[:, :, 1:, ..., :-1] = y[:, :, :-1, ..., 1:]
    x[..., :2, :].mul_(2)
    return x


OPERATIONS = [
    lambda x, y, generator: shifted(x, generator) - y,
    lambda x, y, generator: shifted(x * y + 1, generator),
    lambda x, y, generator: shifted(x, generator) - x,
    lambda x, y, generator: x / (1 + y * y).sqrt(),
    lambda x, y, generator: torch.maximum(x, y.abs() / 2),
    lambda x, y, generator: x - y * (x * y).mean(tuple(range(1, x.ndim)), keepdim=True),
    lambda x, y, generator: x + y.sum(1, keepdim=True),
    lambda x, y, generator: x + y[:, :, 1:, ..., 2:].mean(),
    lambda x, y, generator: torch.cat([x[..., :1], y[..., :-1]], -1).diff(dim=2, prepend=y[:, :, :1]),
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
        total = ((pool[-1] + pool[0]) ** 2).sum(tuple(range(1, u.ndim)))
        last = pool[-2] if seed % 2 else torch.autograd.grad(total.sum(), u)[0]
        return [x.detach() for x in (last, pool[-1], pool[4][:, :, 1:, ..., :-1], total)]

    return step


SEEDS = int(os.environ.get("STENCIL_SEEDS", 16))


@pytest.mark.parametrize("axes", [2, 3], ids=["images", "volumes"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_steps_give_what_pytorch_gives(seed, axes):
    seed += (axes == 3) * 10**6
    generator = random.Random(seed)
    size = tuple(map(generator.choice, ([3, 4, 9], [3, 7, 40], [4, 16, 31, 48])))[-axes:]
    batch, channels = generator.choice([1, 3]), generator.choice([1, 2])
    weights = [generator.choice([1, n, n]) for n in size]
    shapes = [(batch, channels, *size)] * 2 + [
        generator.choice([weights, weights[1:]]),
        (batch, 1) + (1,) * axes,
    ]
    dtype, tolerance = generator.choice([(torch.float32, 1e-4), (torch.float64, 1e-9)])
    assert_same(random_step(seed), lambda: [torch.randn(shape, dtype=dtype) for shape in shapes], tolerance)


@pytest.mark.parametrize("depth", [1, 2, 6])
def test_thin_volumes_and_sums_over_single_slices_are_right(depth):
    def step(u):
        centred = u - u.mean((3, 4), keepdim=True)
        return [F.pad(centred * u, (0, 0, 0, 0, -1, 1)) - centred, centred.square().sum((3, 4), keepdim=True)]

    assert_same(step, lambda: [torch.randn(1, 1, depth, 4, 5, dtype=torch.float64)])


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
        powers = 0.9**table + table.abs() ** table + table**7
        return [u.mean(), joined, stacked, powers, joined.amax().float(), joined.norm(), joined[1] > 0]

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


def test_a_volume_is_overwritten_only_where_no_later_slice_needs_it():
    def step(a, b, c):
        ahead = F.pad(b * b + 1, (0, 0, 1, -1, -1, 1))
        return [a + F.pad(a, (1, -1, 2, -2, -1, 1)), b * b + 1 + ahead, c + F.pad(c, (0, 0, -1, 1, 1, -1))]

    inputs = [torch.randn(1, 1, 5, 12, 20) for _ in range(3)]
    found = kernel.build(step, inputs)[0](*inputs, overwritable=3)
    assert [new is old for new, old in zip(found, inputs, strict=True)] == [True, True, False]
    assert_same(step, lambda: [torch.randn(1, 1, 5, 12, 20) for _ in range(3)], 1e-6)


@pytest.mark.parametrize(
    ("options", "mode"), [({}, "forward"), ({"isotropic": True, "spacing": (3, 1, 1)}, "reverse")]
)
def test_tv_steps_a_volume_in_one_pass_in_place_and_follows_the_eager_fit(options, mode, monkeypatch):
    sources, source, found = [], kernel.Source, []
    monkeypatch.setattr(
        kernel, "Source", lambda *arguments: sources.append(source(*arguments)) or sources[-1]
    )
    clean = torch.rand(1, 1, 3, 3, 3, dtype=torch.float64).kron(torch.ones(1, 1, 2, 3, 7))
    data = clean + 0.1 * torch.randn_like(clean), clean
    torch.set_num_threads(2)
    for compile in (False, True):
        model, method = tb.TVDenoising(**options).double(), tb.Automatic(mode=mode)
        with pytest.warns(tb.ConvergenceWarning):
            result = tb.fit(model, data, method=method, max_steps=15, compile=compile)
        found.append([x for record in result.history for x in (record.loss, record.parameters["weight"])])
    assert found[0][1] != found[0][-1] and found[1] == pytest.approx(found[0], rel=1e-8)
    (step,) = sources
    volumes = [buffer for buffer in step.allocated if buffer.size >= clean.numel()]
    assert step.text.count("omp parallel") == 1 and len(volumes) == 8 and set(volumes) <= set(step.in_place)


def test_tensors_from_outside_are_followed_through_changes():
    weight, u = torch.nn.Parameter(torch.rand(4, 5)), torch.rand(1, 1, 4, 5)
    with torch.no_grad():
        built, _ = kernel.build(lambda u: [weight * u], [u])
        for change in (weight.mul(2), torch.rand(5), torch.rand(5, 4).T, torch.rand(4, 5).double()):
            weight.data = change
            torch.testing.assert_close(built(u)[0], change * u)


@pytest.mark.parametrize(
    ("dim", "sizes"), [(-2, [(9, 20), (33, 17)]), (-3, [(1, 1, 4, 9, 20), (1, 1, 7, 33, 17)])]
)
def test_one_build_serves_images_of_any_size(dim, sizes):
    kernel.built.cache_clear()
    for size in sizes:
        assert_same(
            lambda u: [F.pad((u * u + 1).diff(dim=dim), (1, 0)), u.sum()],
            lambda size=size: [torch.rand(size)],
            1e-5,
        )
    assert kernel.built.cache_info().misses == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.exp(),
        lambda u: u**0.3,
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


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.sum(2, keepdim=True),
        lambda u: (2 * u)[:, :, ::2],
        lambda u: (2 * u)[:, :, 0],
        lambda u: (2 * u)[:, :, :1] + u,
        lambda u: (2 * u).transpose(1, 2) + u,
        lambda u: torch.cat([u, u], 1),
        lambda u: torch.stack([u, u]),
        lambda u: 2 * u[None],
        lambda u: F.pad(u, (0, 0, 0, 0, 30, 0)),
        lambda u: F.pad(u, (0, 0, 0, 0, 0, 0, 1, -1)),
    ],
)
def test_what_is_no_stencil_of_a_volume_is_declined(function):
    with pytest.raises(Unsupported):
        kernel.build(lambda u: [function(u)], [torch.rand(3, 3, 3, 8, 8)])


def test_an_operation_without_a_rule_does_no_harm_if_its_result_is_unused():
    assert_same(lambda u: [(u.exp(), u + 1)[1]], lambda: [torch.rand(3, 4)], 1e-6)
