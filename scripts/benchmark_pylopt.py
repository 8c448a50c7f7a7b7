"""Quality against training time and restoring time: pylopt's field of experts beside ours, both from scratch.

Both learn to denoise at 25/255 from the same images, and are scored on the centres of every twentieth, held out.
pylopt runs as its own description has it: 48 filters of 7×7, Student-t potentials, NAPG inside and Adam outside.
Times are processor time; run it on one thread.
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import torch
from benchmark_pretrained import centre, psnr
from train_pretrained import log_error

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._models.experts.field import FieldOfExperts

NOISE = 25 / 255


class Endless(torch.utils.data.IterableDataset):
    def __init__(self, images):
        self.images = images

    def __iter__(self):
        while True:
            yield self.images[torch.randint(len(self.images), ())][None]


class OutOfTime(Exception):
    pass


def with_pylopt(images, options):
    from pylopt.bilevel_problem import BilevelOptimisation
    from pylopt.energy import Energy, MeasurementModel
    from pylopt.lower_problem import solve_lower
    from pylopt.optimise.proximal_maps.ProximalOperator import DenoisingProx
    from pylopt.regularisers import FieldsOfExperts, ImageFilter, StudentT

    filters = ImageFilter(init_options={"mode": "dct", "normalise": True})
    prior = FieldsOfExperts(StudentT(48, {"multiplier": options.pylopt_start}), filters)
    inner = {
        "max_num_iterations": 1000,
        "rel_tol": 1e-4,
        "prox": DenoisingProx(NOISE),
        "batch_optimisation": True,
    }
    identity, end = torch.nn.Identity(), time.process_time() + options.seconds

    def loss(clean, restored):
        if time.process_time() > end:
            raise OutOfTime
        return (restored - clean).square().sum() / 2

    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(OutOfTime):
        learner = BilevelOptimisation("napg", inner, identity, NOISE, path_to_experiments_dir=folder)
        outer = {"max_num_iterations": 10_000, "lr": [1e-3, 1e-1]}
        learner.learn(prior, 1.0, loss, Endless(images), "adam", outer, batch_size=2, crop_size=40)

    def restore(noisy):
        measurement = MeasurementModel(noisy, identity, NOISE)
        measurement.u_noisy.data.copy_(noisy)
        return solve_lower(Energy(measurement, prior, 1.0), "napg", inner).solution

    return restore


def with_ours(images, options):
    prior = FieldOfExperts()
    prior.weight.requires_grad_(False)
    model = tb.VariationalModel(prior)
    pairs = [(x / NOISE + torch.randn_like(x), x / NOISE) for x in images]
    tb.fit(model, pairs, loss=log_error, patch_size=40, batch_size=8, max_steps=options.steps, compile=False)
    return lambda noisy: NOISE * model(noisy / NOISE, tolerance=1e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of clean images, such as BSD400")
    parser.add_argument("--seconds", type=float, default=30, help="of pylopt's training")
    parser.add_argument("--steps", type=int, default=600, help="of ours")
    parser.add_argument("--pylopt-start", type=float, default=1.0, help="its potentials' first weight")
    options = parser.parse_args()
    images = list(data.ImageFolder(options.images, grey=True))
    clean = torch.stack([centre(x, 48) for x in images[::20]])
    noisy = clean + NOISE * torch.randn(clean.shape, generator=torch.Generator().manual_seed(1))
    for name, train in (("pylopt", with_pylopt), ("torchbilevel", with_ours)):
        torch.manual_seed(0)
        began = time.process_time()
        restore = train([x for i, x in enumerate(images) if i % 20], options)
        trained = time.process_time()
        with torch.no_grad():
            score = sum(map(psnr, restore(noisy), clean)) / len(clean)
        cost = 1e6 * (time.process_time() - trained) / clean.numel()
        print(
            f"{name}: {score:.2f} dB after {trained - began:.0f} s, restoring {cost:.0f} µs a pixel",
            flush=True,
        )


if __name__ == "__main__":
    main()
