"""The pretrained regulariser beside the bm3d package and TV: denoising, speed, deblurring and inpainting.

bm3d's licence allows non-commercial use only.
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
import torch

import torchbilevel as tb
from torchbilevel import data


def psnr(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


def centre(image, side):
    top, left = ((n - side) // 2 for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def with_bm3d(noisy, noise):
    import bm3d

    image = noisy.permute(1, 2, 0).squeeze(2).numpy()
    restored = (bm3d.bm3d if len(noisy) == 1 else bm3d.bm3d_rgb)(image, noise)
    return torch.tensor(np.atleast_3d(restored)).permute(2, 0, 1).float()


def denoise(images, options):
    """The mean PSNR, with noise that is not clipped and the output as it is."""
    noise = options.noise / 255
    prior = tb.load(options.model) if options.model else tb.pretrained(noise, len(images[0]))
    prior.noise.fill_(noise)
    model = tb.VariationalModel(prior.requires_grad_(False))
    methods = {f"tolerance {t:g}": lambda z, t=t: model(z, tolerance=t) for t in options.tolerances}
    if options.bm3d:
        methods["bm3d"] = lambda z: with_bm3d(z, noise)
    pairs = list(data.Degraded(images, data.GaussianNoise(noise), seed=1))
    for name, method in methods.items():
        method(centre(pairs[0][0], 64))  # imports, and the first use's build
        began, busy = time.perf_counter(), time.process_time()
        scores = [psnr(method(noisy), clean) for noisy, clean in pairs]
        seconds, busy = time.perf_counter() - began, time.process_time() - busy
        print(f"{name}: {statistics.fmean(scores):.3f} dB, {seconds:.2f} s, {busy:.2f} s of processor time")


def mosaic(images, side):
    """A square of the images' centres, 256 pixels wide each."""
    count = side // 256
    tiles = [centre(images[i % len(images)], 256) for i in range(count**2)]
    return torch.cat([torch.cat(tiles[i * count : (i + 1) * count], 2) for i in range(count)], 1)


def carry_over(images, options):
    """The regulariser's weight is fitted on the first image and scored on the others. TV's is fitted on those."""
    mask = torch.rand(images[0].shape[1:], generator=torch.Generator().manual_seed(0)) < 0.3
    problems = {"inpainting from 30 %": (lambda x, generator: mask * x, tb.Mask(mask))}
    for path in options.kernels:
        kernel = torch.tensor(np.load(path)).float()
        problems[path.stem] = data.KernelBlur(kernel), tb.Blur(kernel)
    for name, (degradation, operator) in problems.items():
        first, *rest = data.Degraded(images, degradation, data.GaussianNoise(options.noise / 255), seed=1)
        scores, learned = [], tb.pretrained(25 / 255)
        learned.weight.data.fill_(2 * (options.noise / 25) ** 2)
        for prior, pairs in ((tb.TV(isotropic=True), rest), (learned, [first])):
            model = tb.VariationalModel(prior, operator)
            result = tb.fit(model, pairs, tolerance=3e-2, compile=False)
            with torch.no_grad():
                score = statistics.fmean(psnr(model(z, tolerance=1e-3), clean) for z, clean in rest)
            scores.append(f"{score:.2f} dB at weight {prior.weight.item():.3g} ({result.steps} steps)")
        print(f"{name}: TV {scores[0]}; pretrained {scores[1]}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("denoise", "carry-over"))
    parser.add_argument("images", type=Path, help="a folder of clean images")
    parser.add_argument("--pick", type=int, nargs=2, default=(0, 1), help="the first image, and the step")
    parser.add_argument("--crop", type=int, help="keep the central square of this side")
    parser.add_argument("--mosaic", type=int, help="restore one image of this side, a multiple of 256")
    parser.add_argument("--colour", action="store_true")
    parser.add_argument("--noise", type=float, default=25, help="out of 255")
    parser.add_argument("--tolerances", type=float, nargs="*", default=[1e-3])
    parser.add_argument("--model", type=Path, help="a result of train_pretrained.py, to denoise with instead")
    parser.add_argument("--bm3d", action="store_true")
    parser.add_argument("--kernels", type=Path, nargs="*", default=[], help="blur kernels, as .npy files")
    options = parser.parse_args()
    folder = data.ImageFolder(options.images, grey=not options.colour)
    images = [folder[i] for i in range(options.pick[0], len(folder), options.pick[1])]
    images = [centre(x, options.crop) for x in images] if options.crop else images
    images = [mosaic(images, options.mosaic)] if options.mosaic else images
    (denoise if options.task == "denoise" else carry_over)(images, options)


if __name__ == "__main__":
    main()
