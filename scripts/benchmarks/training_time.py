"""Quality against training time and restoring time: the field of experts beside pylopt's.

Both learn to denoise from a folder such as BSD400, and are scored on every twentieth image, which they do not see.
pylopt 1.0 needs tensorboard and pandas too. Times are processor time.
"""

import argparse
import itertools
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import Mock

import torch
from pretrained import psnr, with_bm3d
from train_pretrained import log_error, tiles

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._models.experts.field import FieldOfExperts

NOISE = 25 / 255


def ours(images, seconds):
    prior = FieldOfExperts()
    prior.weight.requires_grad_(False)
    pairs, options = list(tiles(images, 1000, 0)), {"patch_size": 48, "batch_size": 4, "compile": False}
    tb.fit(tb.VariationalModel(prior), pairs, loss=log_error, max_seconds=seconds, **options)
    prior.requires_grad_(False).noise.fill_(NOISE)
    return lambda z: tb.VariationalModel(prior)(z, tolerance=1e-3)


class Endless(torch.utils.data.IterableDataset):
    def __init__(self, images, seconds):
        self.images, self.end = images, time.process_time() + seconds

    def __iter__(self):
        draws = (random.choice(self.images)[None] for _ in itertools.count())
        return itertools.takewhile(lambda _: time.process_time() < self.end, draws)


def pylopts(images, seconds):
    """48 filters of 7×7 with Student-t potentials, trained by Adam on implicit gradients, as in its README.

    It starts from scaled cosines, and on small batches, or a CPU would not get it anywhere in minutes.
    """
    # This extension builds CUDA code on import, and only the spline potentials need it.
    sys.modules["quartic_bspline_extension"] = sys.modules["quartic_bspline_extension.functions"] = Mock()
    from pylopt.bilevel_problem import BilevelOptimisation
    from pylopt.energy import Energy, MeasurementModel
    from pylopt.lower_problem import solve_lower
    from pylopt.optimise.proximal_maps.ProximalOperator import DenoisingProx
    from pylopt.regularisers.fields_of_experts import FieldsOfExperts, ImageFilter, StudentT

    filters = ImageFilter(init_options={"mode": "dct", "multiplier": 40.0, "normalise": True})
    prior = FieldsOfExperts(StudentT(48, {"multiplier": 0.02}), filters).float()
    lower = {"max_num_iterations": 300, "rel_tol": 1e-4, "prox": DenoisingProx(NOISE), "lip_const": 1e3}
    problem = {"operator": torch.nn.Identity(), "noise_level": NOISE}
    with tempfile.TemporaryDirectory() as folder:
        solver = {"options_solver": {"max_num_iterations": 30}, "path_to_experiments_dir": folder}
        BilevelOptimisation("napg", lower, **problem, **solver).learn(
            prior,
            1.0,
            lambda clean, restored: (restored - clean).square().sum() / 2,
            Endless(images, seconds),
            "adam",
            {"max_num_iterations": 10**6, "lr": [0.03, 0.1]},
            batch_size=4,
            crop_size=48,
        )

    def restore(z):
        measurement = MeasurementModel(z[None], **problem)
        measurement.u_noisy.data = z[None]
        return solve_lower(Energy(measurement, prior, 1.0), "napg", lower).solution[0].detach()

    return restore


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--seconds", type=float, nargs="+", default=[15, 60])
    parser.add_argument(
        "--methods", nargs="+", choices=("ours", "pylopt", "bm3d"), default=["ours", "pylopt", "bm3d"]
    )
    options = parser.parse_args()
    images = list(data.ImageFolder(options.images, grey=True))
    training = [x for i, x in enumerate(images) if i % 20]
    pairs = list(data.Degraded(images[::20], data.GaussianNoise(NOISE), seed=1))
    methods = {"ours": ours, "pylopt": pylopts, "bm3d": lambda *_: lambda z: with_bm3d(z, NOISE)}
    for name in options.methods:
        for seconds in [0] if name == "bm3d" else options.seconds:
            torch.manual_seed(0)
            random.seed(0)
            began = time.process_time()
            restore, trained = methods[name](training, seconds), time.process_time()
            score = statistics.fmean(psnr(restore(noisy), clean) for noisy, clean in pairs)
            each = (time.process_time() - trained) / len(pairs)
            print(f"{name}: {score:.2f} dB after {trained - began:.0f} s; {each:.2f} s an image", flush=True)


if __name__ == "__main__":
    main()
