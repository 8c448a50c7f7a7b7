"""Train the regularisers of `tb.pretrained`, as denoisers on a stream of patches.

By default they learn from the Kodak suite, less every sixth image, and the photographs of `data.Samples`.
"""

import argparse
import time
from pathlib import Path

import torch
from torch.nn import functional

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._models.experts.field import FieldOfExperts

TILE = 96
# Photographs at their full size are smoother than most images, so they are shown reduced as well.
ZOOMS = (1.0, 0.7, 0.5, 0.35)


def log_error(restored, clean):
    """A mean PSNR weighs each image by its inverse squared error, and so does this loss.

    The floor, a fifth of the noise's variance, keeps plain sky from counting for more than any whole image would.
    """
    return ((restored - clean).square().mean((1, 2, 3)) + 0.2).log().sum()


def tiles(images, count, spread):
    """Noisy and clean tiles in units of the noise, whose level is log-normal about 25/255 and within 5 to 50."""
    for level in (25 * (spread * torch.randn(count)).exp()).clamp(5, 50) / 255:
        image = images[torch.randint(len(images), ())]
        top, left = (torch.randint(n - TILE + 1, ()) for n in image.shape[1:])
        clean = image[:, top : top + TILE, left : left + TILE] / level
        yield clean + torch.randn_like(clean), clean


def training_images(options):
    grey = options.channels == 1
    if options.images:
        return [x for i, x in enumerate(data.ImageFolder(options.images, grey=grey)) if i % 20]
    images = [x for i, x in enumerate(data.ImageFolder(options.kodak, grey=grey)) if i % 6 != 2]
    images += [x for x in data.Samples("all", grey=grey) if grey or (x[0] != x[-1]).any()]
    return [
        functional.interpolate(x[None], scale_factor=zoom, mode="bicubic", antialias=True)[0]
        for x in images
        for zoom in ZOOMS
    ]


def starting_point(options):
    """Untrained; or the file `--start`, which in colour may be a grey one that then serves all channels."""
    prior = FieldOfExperts(channels=options.channels)
    if options.start is None:
        return prior
    start = tb.load(options.start)
    if start.channels == prior.channels:
        return start
    with torch.no_grad():
        for scale, grey in zip(prior.children(), start.children(), strict=True):
            scale.taps.copy_(grey.taps)
            scale.context.copy_(grey.context)
            scale.shapes[:, :, :3] += grey.shapes - 1
    return prior


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--kodak", type=Path, help="the folder of the 24 Kodak images")
    source.add_argument("--images", type=Path, help="other images instead; every twentieth is held out")
    parser.add_argument("--channels", type=int, choices=(1, 3), default=1)
    parser.add_argument("--start", type=Path, help="an earlier result to go on from")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--patch-size", type=int, default=72)
    parser.add_argument("--spread", type=float, default=0.4, help="of the noise level's logarithm")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, help="a file to resume from after an interruption")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    prior = starting_point(options)
    # The slopes learn all that the weight could, and so it stays at 1.
    prior.requires_grad_().weight.requires_grad_(False)
    pairs = list(tiles(training_images(options), 4000 // options.channels, options.spread))
    began = time.process_time()
    result = tb.fit(
        tb.VariationalModel(prior),
        pairs,
        loss=log_error,
        patch_size=options.patch_size,
        batch_size=options.batch_size,
        max_steps=options.steps,
        seed=options.seed,
        compile=False,
        checkpoint=options.checkpoint,
        resume=options.checkpoint is not None,
    )
    tb.save(prior, options.out)
    print(f"{result.steps} steps in {time.process_time() - began:.0f} s of processor time")


if __name__ == "__main__":
    main()
