import pytest
import torch

from torchbilevel._accelerate import accelerator
from torchbilevel._accelerate.accelerator import Accelerator


@pytest.fixture(autouse=True)
def _a_compiler_that_says_what_it_was_asked_for(monkeypatch):
    def fused(step):
        return lambda *, stencil_only, **options: "stencil" if stencil_only else "any"

    monkeypatch.setattr(accelerator, "Fused", fused)


def image(side, device="cpu"):
    return torch.empty((), device=device).expand(1, 1, side, side)


def first_steps(step, x, count):
    ways = [step(x) for _ in range(count)]
    return {way: ways.index(way) for way in set(ways)}


def test_a_large_job_compiles_at_once():
    step = Accelerator(lambda: "eager", 2)
    step.expect(image(10**4), 100)
    assert step(image(10**4)) == "any"


def test_a_long_job_compiles_once_it_has_lost_as_much_time():
    step = Accelerator(lambda: "eager", 2)
    step.expect(image(128), 100)
    first = first_steps(step, image(128), 40_000)
    assert first["eager"] == 0 and 1000 < first["stencil"] < first["any"]


def test_a_gpu_is_priced_by_its_launches_and_has_no_stencil():
    first = first_steps(Accelerator(lambda: "eager", 6), image(128, "meta"), 5000)
    assert first.keys() == {"eager", "any"} and 3000 < first["any"] < 3500


@pytest.mark.parametrize(("larger", "expected"), [(2000, "stencil"), (4000, "any")])
def test_a_second_size_is_priced_as_a_later_compile_only_if_there_is_a_first(larger, expected):
    step = Accelerator(lambda: "eager", 2)
    for side in (1900, larger):
        step.expect(image(side), 100)
    assert step(image(1900)) == expected


def test_a_run_that_must_end_soon_does_not_wait_for_torch_compile():
    step = Accelerator(lambda: "eager", 2, most_seconds=60)
    step.expect(image(10**4), 100)
    assert step(image(10**4)) == "stencil"
