"""The package follows PyTorch's conventions, and leaves the user's process as it found it."""

import os
import platform
import signal
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from oracles import BareTV, noisy_pair

import torchbilevel as tb


def pair(size=12):
    return tuple(x.float()[None, None] for x in noisy_pair(size))


def blurred_by_a_convolution():
    return tb.VariationalModel(tb.TV(0.05, 0.1), lambda u: F.conv2d(u, torch.ones(1, 1, 3, 3) / 9, padding=1))


@pytest.mark.parametrize("make", [blurred_by_a_convolution, lambda: tb.VariationalModel(tb.FilterBank(4, 3))])
def test_autocast_reaches_neither_a_solve_nor_its_gradient_nor_a_layer(make):
    (z, b), found = pair(), []
    z = z.bfloat16()
    for enabled in (False, True):
        model = make()
        with torch.autocast("cpu", torch.bfloat16, enabled):
            outputs = [f(z if enabled else z.float()) for f in (model, tb.SingleLoop(model))]
            gradients = [torch.autograd.grad((x - b).square().sum(), [*model.parameters()]) for x in outputs]
        found.append((outputs, gradients))
    torch.testing.assert_close(found[0][0], found[1][0], rtol=0, atol=0)
    # The last link of a backward pass, from the solver to the parameters, is PyTorch's own.
    torch.testing.assert_close(found[0][1], found[1][1], rtol=0.03, atol=1e-3)


def test_reduced_precision_products_are_off_in_a_fit_and_come_back():
    seen, switches = (
        set(),
        (torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.matmul),
    )

    def state():
        return torch.get_float32_matmul_precision(), *(switch.fp32_precision for switch in switches)

    default = state()
    torch.set_float32_matmul_precision("medium")
    try:
        before = state()
        tb.fit(tb.TVDenoising(), pair(), callbacks=lambda record: seen.add(state()))
        assert seen == {("highest", "ieee", "ieee", "ieee")} and state() == before
    finally:
        torch.set_float32_matmul_precision(default[0])
        for switch, value in zip(switches, default[1:], strict=True):
            switch.fp32_precision = value


@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [
        tb.TVDenoising,
        BareTV,
        lambda: tb.Deconvolution(tb.FreeKernel(3)),
        lambda: tb.VariationalModel(tb.FilterBank(4, 3)),
    ],
)
def test_a_default_dtype_of_float64_leaves_float32_images_in_float32(make):
    (z, b), losses = pair(), []
    for dtype in (torch.float32, torch.float64):
        torch.set_default_dtype(dtype)
        try:
            losses.append(tb.fit(model := make(), (z, b), max_steps=25).history[-1].loss)
            assert model(z, tolerance=1e-2).dtype == tb.SingleLoop(model)(z).dtype == torch.float32
        finally:
            torch.set_default_dtype(torch.float32)
    assert losses[1] == pytest.approx(losses[0], rel=1e-2)


@pytest.mark.parametrize("make", [lambda: tb.TVDenoising(0.05, 0.1), lambda: BareTV(0.05, 0.1)])
def test_function_transforms_agree_with_autograd(make):
    model, z = make().double(), torch.rand(3, 1, 6, 6, dtype=torch.float64)

    def loss(weight, x):
        return torch.func.functional_call(model, {"weight": weight}, x).square().sum()

    weight = model.weight.detach()
    rows = [[weight.clone().requires_grad_(), x.clone().requires_grad_()] for x in z]
    expected = [
        torch.stack(x) for x in zip(*(torch.autograd.grad(loss(*row), row) for row in rows), strict=True)
    ]
    torch.testing.assert_close(
        list(torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(weight, z)), expected
    )
    mapped = torch.vmap(model)(z)
    torch.testing.assert_close(mapped, model(z))
    torch.testing.assert_close(torch.autograd.grad(mapped.square().sum(), model.weight)[0], expected[0].sum())
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.func.grad(torch.func.grad(loss))(weight, z[0])


def test_an_energy_written_with_a_norm_solves():
    class Ridge(tb.InnerProblem):
        def energy(self, u, z):
            return (u - z).flatten(1).norm(dim=1) ** 2 + 0.5 * u.square().sum((1, 2, 3)).sqrt() ** 2

    torch.testing.assert_close(Ridge()(z := pair()[0]), z / 1.5, rtol=0, atol=1e-4)


def test_the_programs_own_handler_hears_of_a_signal_after_the_checkpoint(tmp_path):
    path, heard = tmp_path / "run", []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(path.stat().st_size))
    try:
        with pytest.raises(SystemExit):
            tb.fit(
                tb.TVDenoising(),
                pair(),
                checkpoint=path,
                callbacks=lambda r: r.step == 5 and os.kill(os.getpid(), signal.SIGTERM),
            )
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [path.stat().st_size]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's allocator")
def test_large_blocks_go_back_to_the_system_after_a_fit():
    program = """
import torch, torchbilevel as tb
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * 4096
b = torch.ones(96, 96).triu()
tb.fit(model := tb.TVDenoising(), (z := b + 0.1 * torch.randn(96, 96), b)); model(z)
before, blocks = resident(), [torch.ones(2**21) for _ in range(40)]
del blocks[:-1]
assert resident() - before < 40e6, resident() - before
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
