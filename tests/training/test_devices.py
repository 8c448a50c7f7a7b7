"""No step may create a tensor on another device or read a value back. A meta tensor allows neither."""

import copy

import pytest
import torch
from oracles import BareTV, noisy_pair
from torch._subclasses import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torchbilevel as tb
from torchbilevel._training.loop import Loop
from torchbilevel._training.objectives.clean_pairs import CleanPairs
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Samples
from torchbilevel._training.setup import Sampling, Setup

CASES = {
    "tv": (tb.TVDenoising, {}),
    "minibatches": (lambda: tb.TVDenoising(isotropic=True), {"batch_size": 1}),
    "bare": (BareTV, {}),
    "bare in reverse": (BareTV, {"method": tb.Automatic(mode="reverse")}),
    "own loss": (tb.TVDenoising, {"loss": torch.nn.L1Loss()}),
    "rings": (lambda: tb.Deconvolution(tb.RingKernel(), blur_boundary="periodic"), {}),
    "free kernel": (lambda: tb.Deconvolution(tb.FreeKernel(3)), {}),
    "map": (lambda: tb.TVDenoising(torch.full((12, 12), 0.1)), {"penalties": {"weight": tb.TVPenalty(0.1)}}),
    "impulses": (
        lambda: tb.VariationalModel(
            tb.SecondOrderTV() + tb.Tikhonov(), tb.Mask(torch.rand(12, 12) > 0.2), tb.SmoothL1()
        ),
        {},
    ),
    "mri": (lambda: tb.VariationalModel(tb.TV(), tb.FourierSampling(torch.ones(12, 1))), {}),
    "coils": (lambda: tb.VariationalModel(tb.TGV(), tb.MultiCoil(torch.ones(1, 12, 12), torch.ones(12))), {}),
    "ct": (lambda: tb.VariationalModel(tb.TV(), tb.Radon(torch.arange(12) * 15, 12), nonnegative=True), {}),
    "counts": (lambda: tb.VariationalModel(tb.TV(), None, tb.Poisson(0.1)), {}),
    "filters": (lambda: tb.VariationalModel(tb.FilterBank(4, 3)), {}),
    "gauss-seidel": (tb.TVDenoising, {"method": tb.Automatic("gauss-seidel")}),
    "quasi-cg": (tb.TVDenoising, {"method": tb.Automatic("quasi-cg")}),
    "fifb": (lambda: tb.TVDenoising(smoothing=0.2), {"method": tb.FIFB(0.1, 0.1, 1e-4)}),
    "aid": (lambda: tb.TVDenoising(smoothing=0.2), {"method": tb.AID(0.1, 1e-4, 2, 2)}),
}
LAUNCHES = {"tv": 160, "bare": 350, "rings": 1070, "free kernel": 460, "map": 510, "filters": 670}


def data(name):
    z, b = (
        torch.stack(x)[:, None].float() for x in zip(noisy_pair(12), noisy_pair(12, left=150), strict=True)
    )
    z = z.abs() if name == "counts" else z
    return torch.fft.fft2(z, norm="ortho") if name in ("mri", "coils") else z, b


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        # A 0-dim CPU tensor is how PyTorch itself passes a Python number.
        tensors = [x for x in pytree.tree_leaves((args, result)) if isinstance(x, torch.Tensor) and x.ndim]
        assert all(x.is_meta for x in tensors), function
        return result


def to_meta(tree):
    return pytree.tree_map_only(torch.Tensor, lambda x: x.to("meta"), tree)


def loop_on(model, data, options, device):
    samples, processes = (
        Samples(model.to(device), data, 1e9, "objective" not in options),
        Processes(False, torch.device(device)),
    )
    objective = options.get("objective", CleanPairs(options.get("loss"))).prepared(model, samples)
    method, sampling = options.get("method", tb.Automatic()), Sampling(options.get("batch_size"))
    setup = Setup(model, samples, objective, method, options.get("penalties", {}), sampling, processes)
    return Loop(setup.scheme, setup.pool, processes)


def loop_on_meta(model, data, options):
    loop = loop_on(model, data, options, "cpu")
    for tensor in (*model.parameters(), *model.buffers()):
        moved = tensor.detach().to("meta")
        torch.utils.swap_tensors(tensor, torch.nn.Parameter(moved) if tensor.requires_grad else moved)
    for owner in (loop, loop.pool, *loop.pool.groups):
        vars(owner).update(to_meta(vars(owner)))
    return loop


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_steps_stay_on_the_device_and_read_nothing_back(name):
    make, options = CASES[name]
    loop = loop_on_meta(make(), data(name), options)
    for group in loop.pool.groups:
        group.age = 9  # so that the step lengths are retuned too
    with OnlyMeta():
        for _ in range(2):
            loop.advance(0.0)
    assert loop.outer.alpha.is_meta and loop.step == 2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore::torchbilevel.ConvergenceWarning")
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_cuda_gives_the_cpus_answer(name, compile):
    make, options = CASES[name]
    on_cpu, (z, b) = make().double(), data(name)
    on_gpu, z = copy.deepcopy(on_cpu), z.to(torch.complex128 if z.is_complex() else torch.float64)
    tb.fit(on_cpu, (z, b), device="cpu", max_steps=30, **options)
    tb.fit(on_gpu, (z, b), device="cuda", max_steps=30, compile=compile, **options)
    torch.testing.assert_close(on_gpu.state_dict(), on_cpu.state_dict(), rtol=1e-4, atol=1e-7)
    torch.testing.assert_close(
        on_gpu.cuda()(z.cuda(), tolerance=1e-6).cpu(), on_cpu(z, tolerance=1e-6), rtol=0, atol=1e-3
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", ["tv", "bare", "free kernel", "filters"])
@torch.no_grad()
def test_a_cuda_graph_captures_the_step(name):
    make, options = CASES[name]
    loop = loop_on(make(), data(name), options, "cuda")
    (group,), graph, stream = loop.pool.groups, torch.cuda.CUDAGraph(), torch.cuda.Stream()
    arguments = loop.arguments(group)[:4]
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        expected = loop.scheme.step(*arguments)[1]
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        found = loop.scheme.step(*arguments)[1]
    graph.replay()
    torch.testing.assert_close(found, expected)


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("name", "most"), LAUNCHES.items())
@torch.no_grad()
def test_a_step_launches_no_more_operations_than_it_did(name, most):
    """A GPU waits for these, and the choice of when to compile counts on about a hundred for each unit of cost."""
    make, options = CASES[name]
    loop = loop_on_meta(make(), data(name), options)
    with Launches() as launches:
        loop.advance(0.0)
    assert 0.9 * most < launches.count <= most and 40 < most / loop.accelerator.cost < 300


class NoFloat64OnMPS(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in pytree.tree_leaves(result) if isinstance(x, torch.Tensor)]
        assert not any(x.device.type == "mps" and x.dtype == torch.float64 for x in tensors), function
        return result


@pytest.mark.parametrize("name", ["tv", "minibatches"])
@torch.no_grad()
def test_float64_stays_on_the_host_when_the_images_are_on_mps(name):
    make, options = CASES[name]
    model, mode = make(), FakeTensorMode()
    loop = loop_on(model, data(name), options, "cpu")

    def faked(x):
        with mode:
            return torch.empty(x.shape, dtype=x.dtype, device="cpu" if x.dtype == torch.float64 else "mps")

    step, (group, *_) = loop.scheme.step, loop.pool.groups
    arguments = pytree.tree_map_only(torch.Tensor, faked, loop.arguments(group)[:4])
    del model.weight
    model.weight = faked(torch.ones(()))
    with mode, NoFloat64OnMPS():
        warm, sums = step(*arguments)
    assert warm.inner.u.device.type == "mps" and sums.device.type == "cpu" and sums.dtype == torch.float64
