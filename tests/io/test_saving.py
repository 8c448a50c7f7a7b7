import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from safetensors import safe_open
from torch import nn
from torch.nn.utils import parametrize

import torchbilevel as tb
from torchbilevel._io.saving import STORABLE
from torchbilevel._operators.base import Operator
from torchbilevel._training.restoration.components import OnComponents, PerChannel
from torchbilevel._training.restoration.learned import RestorationModel


def _tied():
    first = tb.TV(0.02)
    return tb.VariationalModel(first + tb.SecondOrderTV(first.weight))


MODELS = {
    "tv": lambda: tb.TVDenoising(0.07, 1e-2, "dirichlet", isotropic=True),
    "spacing": lambda: tb.VariationalModel(tb.TV(spacing=(2, 1)) + tb.Tikhonov(spacing=(0.1, 0.3))),
    "weight map": lambda: tb.TVDenoising(torch.rand(12, 12)),
    "rings": lambda: tb.Deconvolution(tb.RingKernel(sum_penalty=7), 0.04, blur_boundary="periodic"),
    "free kernel": lambda: tb.Deconvolution(tb.FreeKernel((3, 5))),
    "fixed kernel": lambda: tb.Deconvolution(torch.rand(9).softmax(0).view(3, 3)),
    "parameter kernel": lambda: tb.Deconvolution(nn.Parameter(torch.eye(3) / 3)),
    "sum": lambda: tb.VariationalModel(
        tb.TV(boundary="periodic") + tb.SecondOrderTV(0.2, 0.1) + tb.Tikhonov(0.3, order=2),
        tb.Blur(tb.FreeKernel(3), "periodic"),
        tb.SmoothL1(0.05),
    ),
    "tied": _tied,
    "mask": lambda: tb.VariationalModel(tb.TV(), tb.Mask(torch.rand(12, 12) > 0.3)),
    "downsample": lambda: tb.VariationalModel(tb.TV(), tb.Downsample(3)),
    "fourier mask": lambda: tb.VariationalModel(tb.TV(), tb.FourierSampling(torch.rand(12, 1) > 0.3, True)),
    "fourier weight": lambda: tb.VariationalModel(tb.TV(), tb.FourierSampling(torch.rand(12, 12))),
    "fourier coils": lambda: tb.VariationalModel(
        tb.TGV(0.1, 0.3), tb.MultiCoil(torch.rand(3, 12, 12), torch.ones(12))
    ),
    "radon": lambda: tb.VariationalModel(
        tb.TGV(spacing=(2, 1)), tb.Radon(torch.arange(12) * 15, 12, 5.5), tb.Poisson(0.5), nonnegative=True
    ),
    "filters": lambda: tb.VariationalModel(tb.FilterBank(4, 3, channels=3, convex=False)),
    "pretrained": lambda: tb.VariationalModel(PerChannel([tb.pretrained(0.1, 1), tb.TV(), tb.Tikhonov()])),
    "colour": lambda: RestorationModel(OnComponents(tb.pretrained(0.1, 3))),
}


class Mine(tb.InnerProblem):
    def __init__(self, size=2):
        super().__init__()
        self.weight = nn.Parameter(torch.rand(()))
        self.extra = nn.Parameter(torch.rand(size))
        self.register_buffer("coils", torch.randn(2, dtype=torch.complex128))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def state(model):
    return {name: x.clone() for name, x in model.state_dict().items()}


def assert_state(model, expected):
    torch.testing.assert_close(state(model), expected, rtol=0, atol=0)


def rewrite(path, change):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = {name: x.clone() for name, x in safetensors.torch.load_file(path).items()}
    contents = json.loads(metadata["contents"])
    change(metadata, contents, tensors)
    safetensors.torch.save_file(tensors, path, {**metadata, "contents": json.dumps(contents)})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODELS)
def test_a_built_in_model_comes_back_with_its_energy_dtype_and_flags(name, dtype, path):
    model = MODELS[name]().to(dtype)
    for number, parameter in enumerate(model.parameters()):
        parameter.detach().add_(0.1 * torch.rand_like(parameter))
        parameter.requires_grad_(number != 1)
    tb.save(model, path)
    loaded = tb.load(path)

    assert repr(loaded) == repr(model)
    assert_state(loaded, state(model))
    for listing in (nn.Module.named_parameters, nn.Module.named_buffers):
        ours, theirs = ({n: (x.dtype, x.requires_grad) for n, x in listing(m)} for m in (model, loaded))
        assert ours == theirs
    z = torch.rand(2, 3, 12, 12, dtype=dtype)
    z = torch.fft.fft2(z) if "fourier" in name else z
    u = torch.rand_like(model.initial(z))
    assert torch.equal(loaded.energy(u, z), model.energy(u, z))


def test_every_exported_part_is_in_the_table_and_tried_here():
    abstract = {tb.InnerProblem, tb.Regularizer, Operator}
    around_user_code = {tb.LinearOperator, tb.SingleLoop}
    exported = {
        x for x in map(tb.__getattr__, tb.__all__) if isinstance(x, type) and issubclass(x, nn.Module)
    }
    table = {recipe.type for recipe in STORABLE.values() if issubclass(recipe.type, nn.Module)}
    assert exported - abstract - around_user_code <= table
    assert table <= {type(module) for make in MODELS.values() for module in make().modules()}


def test_a_part_saves_on_its_own_with_values_that_its_constructor_would_refuse(path):
    kernel = tb.FreeKernel(3)
    kernel.values.detach()[0, 0] = -0.2
    tb.save(kernel, path)
    assert_state(tb.load(path), state(kernel))


def test_the_penalty_on_the_rings_is_kept(path):
    tb.save(tb.RingKernel(sum_penalty=7), path)
    assert tb.load(path).sum_penalty == 7


def test_a_file_of_format_version_1_still_opens():
    model = tb.load(Path(__file__).parent / "model-v1.safetensors")
    expected = tb.VariationalModel(
        tb.TV(0.125, 1e-3, "dirichlet", isotropic=True) + tb.Tikhonov(0.5, order=2),
        tb.Blur(tb.RingKernel((0.5, 0.375, 0.125)), "periodic"),
        tb.SmoothL1(0.25),
    )
    u, z = torch.rand(2, 1, 3, 8, 8)
    assert torch.equal(model.energy(u, z), expected.energy(u, z))
    assert [p.requires_grad for p in model.parameters()] == [True, False, True]


def _parametrized():
    model = tb.TVDenoising(torch.rand(()))
    return parametrize.register_parametrization(model, "weight", nn.Softplus())


def _with(name, value):
    model = tb.TVDenoising(torch.rand(()))
    setattr(model, name, value)
    return model


class Subclass(tb.TVDenoising):
    pass


@pytest.mark.parametrize(
    "make",
    [
        Mine,
        _parametrized,
        lambda: Subclass(torch.rand(())),
        lambda: tb.TVDenoising(nn.Conv2d(1, 1, 1)),
        lambda: tb.VariationalModel(tb.TV(torch.rand(())), lambda u: 2 * u),
        lambda: _with("extra", nn.Parameter(torch.rand(1))),
        lambda: _with("energy", lambda u, z: u.sum()),
    ],
)
def test_a_model_with_code_of_its_own_loads_only_into_an_instance(make, path):
    model, instance = make(), make()
    tb.save(model, path)
    with pytest.raises(tb.InputError, match="into=instance"):
        tb.load(path)
    assert tb.load(path, into=instance) is instance
    assert_state(instance, state(model))


@pytest.mark.parametrize(
    ("saved", "instance", "cause"),
    [
        (Mine, lambda: Mine(3), r"extra is of shape \(2,\) in the file and of shape \(3,\) here"),
        (Mine, tb.TVDenoising, "absent"),
        (lambda: Subclass(0.5, smoothing=0.1), Subclass, "smoothing is 0.1 in the file"),
        (lambda: tb.SecondOrderTV(0.5), tb.TV, "SecondOrderTV"),
        (MODELS["downsample"], lambda: tb.VariationalModel(tb.TV(0.5)), "operator"),
    ],
)
def test_a_mismatch_is_named_and_leaves_the_instance_untouched(saved, instance, cause, path):
    tb.save(saved(), path)
    instance = instance()
    before = state(instance)
    with pytest.raises(tb.InputError, match=cause):
        tb.load(path, into=instance)
    assert_state(instance, before)


def test_a_hook_that_refuses_leaves_the_instance_untouched(path):
    tb.save(Mine(), path)
    instance = Mine()
    instance.register_load_state_dict_post_hook(lambda *_: 1 / 0)
    before = state(instance)
    with pytest.raises(ZeroDivisionError):
        tb.load(path, into=instance)
    assert_state(instance, before)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda metadata, *_: metadata.update(format_version="2"), "format version 2.*upgrade"),
        (lambda metadata, *_: metadata.update(kind="torchbilevel checkpoint"), "not a torchbilevel model"),
        (
            lambda _, contents, __: contents["modules"][""].update(type="torch.nn.Identity"),
            "class torch.nn.Identity",
        ),
        (lambda _, contents, __: contents["modules"][""].update(boundary="mirror"), "damaged"),
        (lambda _, contents, __: contents["modules"][""].pop("smoothing"), "damaged"),
        (lambda _, contents, __: contents.clear(), "damaged"),
        (lambda _, __, tensors: tensors.clear(), "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(change, cause, path):
    tb.save(tb.TVDenoising(), path)
    rewrite(path, change)
    with pytest.raises(tb.FileFormatError, match=cause):
        tb.load(path)


def test_a_truncated_file_and_a_pickle_are_refused(path):
    tb.save(tb.TVDenoising(), path)
    whole = path.read_bytes()
    for length in (0, 7, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(tb.FileFormatError, match="truncated"):
            tb.load(path)
    torch.save(tb.TVDenoising().state_dict(), path)
    with pytest.raises(tb.FileFormatError):
        tb.load(path)


def test_swapped_arguments_and_a_class_for_an_instance_are_refused(path):
    with pytest.raises(tb.InputError, match="module and then a path"):
        tb.save(path, tb.TVDenoising())
    with pytest.raises(tb.InputError, match="instance"):
        tb.load(path, into=Mine)
