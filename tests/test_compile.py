import pytest
import torch
from oracles import BareTV, noisy_pair

import torchbilevel as tb
from torchbilevel._compile import fused, schedule


@pytest.fixture(autouse=True)
def _nothing_reported(monkeypatch):
    monkeypatch.setattr(fused, "_reported", set())


def weights(model, data, **options):
    result = tb.fit(model, data, **options)
    assert result.converged
    return [record.parameters["weight"] for record in result.history]


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("make", [lambda: tb.TVDenoising(smoothing=0.02), lambda: BareTV(smoothing=0.1)])
def test_compiled_steps_are_the_eager_ones_and_do_not_run_the_models_python(make, dtype, error, monkeypatch):
    data, model, calls = [x.to(dtype) for x in noisy_pair(20, 24)], make(), []
    expected = weights(make(), data, compile=False)
    output = model.output
    monkeypatch.setattr(model, "output", lambda u, z: calls.append(None) or output(u, z), raising=False)
    found = weights(model, data, compile=True)
    assert found == pytest.approx(expected, rel=error) and len(calls) < len(found)


@pytest.mark.parametrize("read", [torch.Tensor.item, torch.Tensor.tolist, lambda x: x, lambda x: x.numpy()])
def test_an_energy_that_reads_values_runs_eagerly_and_says_so_once(read):
    class Branching(BareTV):
        def energy(self, u, z):
            return super().energy(u, z if read(self.weight.detach()) < 0.03 else 1.01 * z)

    data = noisy_pair(8)
    with pytest.warns(RuntimeWarning, match="runs eagerly.*reads a tensor's value") as caught:
        found = [weights(Branching(smoothing=0.3), data, compile=True) for _ in range(2)]
    assert len(caught) == 1 and found[0] == found[1] == weights(Branching(smoothing=0.3), data, compile=False)


def test_without_a_compiler_it_runs_eagerly_and_says_so(tmp_path):
    import os
    import subprocess
    import sys

    program = (
        "import torch, torchbilevel as tb; torch.manual_seed(0); b = torch.ones(12, 12).triu()\n"
        "assert tb.fit(tb.TVDenoising(), (b + 0.1 * torch.randn(12, 12), b), compile=True).converged"
    )
    environment = {
        **os.environ,
        "CXX": str(tmp_path / "no-compiler"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("runs eagerly") == 1, done.stderr


def test_a_small_job_does_not_compile(monkeypatch):
    monkeypatch.setattr(fused.Fused, "_build", lambda *arguments: pytest.fail("compiled"))
    model, (z, b) = tb.TVDenoising(), noisy_pair(64)
    assert tb.fit(model, (z, b)).converged and model(z).shape == z.shape


def test_a_large_job_compiles_at_once_and_a_long_one_in_time():
    cpu = torch.device("cpu")
    assert schedule.first_compiled_step(10**8, cpu, 2, expected_steps=100) == 0
    assert 1000 < schedule.first_compiled_step(128**2, cpu, 2, expected_steps=100) < 10**6


def test_a_step_that_the_compiler_gets_wrong_runs_eagerly(monkeypatch):
    def faulty(function, **options):
        return lambda *inputs: [1.05 * x for x in function(*inputs)]

    data = noisy_pair(12)
    expected = weights(tb.TVDenoising(), data, compile=False)
    monkeypatch.setattr(torch, "compile", faulty)
    with pytest.warns(RuntimeWarning, match="runs eagerly.*results differ"):
        assert weights(tb.TVDenoising(), data, compile=True) == expected


def test_forward_derivatives_in_a_kernel_compile_to_the_eager_ones():
    data, found = [x.float() for x in noisy_pair(16)], []
    for compile in (False, True):
        model = tb.Deconvolution(tb.RingKernel(), 0.01, blur_boundary="periodic")
        with pytest.warns(tb.ConvergenceWarning):
            tb.fit(model, data, compile=compile, max_steps=12)
        found.append(model.kernel.rings)
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)
