import pytest
import torch
from oracles import noisy_pair

import torchbilevel as tb
from torchbilevel._core.modes import solving
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._steps.outer.stochastic import _orthogonalised
from torchbilevel._training import setup
from torchbilevel._training.objectives.clean_pairs import CleanPairs
from torchbilevel._training.processes import Processes
from torchbilevel._training.samples import Samples
from torchbilevel._training.stream import PatchStream


@pytest.fixture(scope="module")
def pairs():
    torch.manual_seed(0)
    return [tuple(x.float() for x in noisy_pair(256, top=0, left=0))]


@pytest.fixture(scope="module")
def warm_weight(pairs):
    model = tb.TVDenoising()
    assert tb.fit(model, pairs, compile=False).converged
    return model.weight.item()


def small_bank():
    return tb.VariationalModel(tb.FilterBank(4, 3))


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_streamed_weight_agrees_with_the_warm_one(pairs, warm_weight, mode):
    model = tb.TVDenoising(0.04)
    result = tb.fit(
        model,
        pairs,
        method=tb.Automatic(mode=mode),
        patch_size=24,
        batch_size=96,
        max_steps=400,
        compile=False,
    )
    assert result.status == "scheduled" and not result.converged
    assert model.weight.item() == pytest.approx(warm_weight, rel=0.04)


def test_too_little_memory_streams_and_warns(pairs, warm_weight):
    model = tb.TVDenoising(0.04)
    with pytest.warns(tb.ConvergenceWarning, match="streamed"):
        result = tb.fit(model, pairs, memory=1.5e6, max_steps=400, compile=False)
    assert result.status == "scheduled"
    assert model.weight.item() == pytest.approx(warm_weight, rel=0.04)


def test_a_fresh_patch_starts_with_nearly_the_hypergradient_of_a_full_solve(pairs, monkeypatch):
    monkeypatch.setattr(tb.FilterBank, "starts_patches_warm", True)
    z, clean = (x.view(1, 1, 256, 256)[..., :32, :32] for x in pairs[0])
    model = tb.VariationalModel(tb.FilterBank(8, 5, convex=False))
    ((model(z) - clean).square().sum() / 2).backward()
    expected = torch.cat([p.grad.flatten() for p in model.parameters()])
    with solving():
        options = CleanPairs(), tb.Automatic(), {}, setup.Sampling(1, 32), Processes(False, z.device)
        made = setup.Setup(model, Samples(model, (z, clean), most_bytes=1e9, paired=True), *options)
        group = made.pool.groups[0]
        found = Sums.unpack(made.step(group.warm, group.batch, group.signal, None)[1], len(expected)).gradient
    assert (found - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("warm", [False, True])
def test_a_resumed_stream_ends_on_the_same_bits(pairs, tmp_path, monkeypatch, warm):
    monkeypatch.setattr(tb.FilterBank, "starts_patches_warm", warm)
    if not warm:
        monkeypatch.setattr(PatchStream, "LIFETIME", 12)
        monkeypatch.setattr(PatchStream, "SETTLING", 4)
    options = {"patch_size": 8, "batch_size": 4, "max_steps": 17 if warm else 26, "compile": False}
    straight, resumed = small_bank(), small_bank()
    tb.fit(straight, pairs, **options)
    options["checkpoint"] = tmp_path / "run.safetensors"
    # After the first cell has been replaced, and before the second is.
    assert tb.fit(small_bank(), pairs, callbacks=lambda record: record.step == 14, **options).steps == 14
    tb.fit(resumed, pairs, resume=True, **options)
    assert not torch.equal(straight.regularizer.taps, small_bank().regularizer.taps)
    torch.testing.assert_close(resumed.state_dict(), straight.state_dict(), rtol=0, atol=0)


def test_a_patch_larger_than_an_image_is_refused(pairs):
    with pytest.raises(tb.InputError, match="patch_size=257 is larger"):
        tb.fit(tb.TVDenoising(), pairs, patch_size=257)


@pytest.mark.parametrize("shape", [(5, 20), (20, 5)])
def test_orthogonalising_gives_the_polar_factor(shape):
    matrix = 1e3 * torch.randn(shape, dtype=torch.float64)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    torch.testing.assert_close(_orthogonalised(matrix), left @ right)
    assert not _orthogonalised(0 * matrix).any()
