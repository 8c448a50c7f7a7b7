"""Train a FilterBank to denoise grey photographs, and score it on others.

Every twentieth training image is held out, to choose settings on. The noise is not clipped.
"""

import argparse
import statistics
import time
from collections import Counter
from pathlib import Path

import torch

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._core.batch import Batch
from torchbilevel._models import filters
from torchbilevel._models.problem import poser
from torchbilevel._steps.solver import Solver

HELD_OUT_EVERY = 20


def psnr(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


def log_error(restored, clean):
    """A mean PSNR weighs each image by its inverse squared error, and so does this loss.

    The floor keeps a patch of plain sky from counting for more than any whole image would.
    """
    return ((restored - clean).square().mean((1, 2, 3)) + 5e-4).log().sum()


def score(model, images, options, name):
    """Print the mean of the images' PSNR, with the output as it is and clipped to [0, 1]."""
    began, scores = time.perf_counter(), []
    pairs = data.Degraded(images, data.GaussianNoise(options.noise), seed=1)
    # What `model(measured)` runs; kept from image to image, it compiles its step once for each orientation.
    solver = Solver(poser(model), options.tolerance)
    for shape, count in Counter(images[i][None].shape for i in range(len(images))).items():
        solver.expect(Batch(torch.zeros(shape)), count)
    for index in range(len(pairs)):
        measured, clean = (x[None] for x in pairs[index])
        with torch.no_grad():
            restored = solver(Batch(measured))
        scores.append([psnr(x, clean) for x in (measured, restored, restored.clamp(0, 1))])
    noisy, plain, clipped = map(statistics.fmean, zip(*scores, strict=True))
    print(
        f"{name}, {len(scores)} images: {noisy:.3f} dB noisy, {plain:.3f} dB restored, "
        f"{clipped:.3f} dB restored and clipped ({time.perf_counter() - began:.0f} s)",
        flush=True,
    )


def train(images, options):
    if options.curvature:
        filters._CONVEX_CURVATURE = options.curvature
    model = tb.VariationalModel(
        tb.FilterBank(options.filters, options.size, convex=not options.weakly_convex)
    )
    # The bank is symmetric from left to right and upside down already; a transpose shows it something new.
    pairs = data.Degraded([*images, *(x.mT for x in images)], data.GaussianNoise(options.noise))
    began, processor = time.perf_counter(), time.process_time()
    limit = {"max_steps": options.steps} if options.steps else {"max_seconds": options.seconds}
    result = tb.fit(model, pairs, loss=log_error, patch_size=options.patch_size, **limit)
    print(
        f"{result.steps} steps in {time.perf_counter() - began:.0f} s, compiling included "
        f"({time.process_time() - processor:.0f} s of processor time, {torch.get_num_threads()} thread(s))",
        flush=True,
    )
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="the file to write, or without --train the one to score")
    parser.add_argument("--train", type=Path, help="a folder of clean images, such as BSD400")
    parser.add_argument("--test", type=Path, help="a folder of other clean images, such as BSD68")
    parser.add_argument("--weakly-convex", action="store_true")
    parser.add_argument("--filters", type=int, default=64)
    parser.add_argument("--size", type=int, default=9)
    parser.add_argument("--patch-size", type=int, default=48)
    parser.add_argument("--noise", type=float, default=25 / 255)
    parser.add_argument("--seconds", type=float, default=590)
    parser.add_argument("--steps", type=int, help="in place of --seconds")
    parser.add_argument("--curvature", type=float, help="try another convex bound; such a model is not saved")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="of the solves that are scored")
    options = parser.parse_args()
    if not options.train and not options.test:
        parser.error("give --train, --test or both")
    if options.curvature and (options.test or options.weakly_convex):
        parser.error("--curvature is for a convex bank, and is judged on the held-out images alone")
    # A mistyped folder should show now, not after half an hour.
    test = data.ImageFolder(options.test, grey=True) if options.test else None
    if options.train:
        options.model.parent.mkdir(parents=True, exist_ok=True)
        images = list(data.ImageFolder(options.train, grey=True))
        if len(images) < 2:
            parser.error("--train needs two images at least, as one is held out")
        model = train([x for i, x in enumerate(images) if i % HELD_OUT_EVERY], options)
        if not options.curvature:
            tb.save(model, options.model)
        score(model, images[::HELD_OUT_EVERY], options, "held out")
    if test is not None:
        score(tb.load(options.model), test, options, options.test.name)


if __name__ == "__main__":
    main()
