"""`restore` behind a PSF, against Richardson-Lucy stopped at its best iterate.

Richardson-Lucy is told the camera's gain, offset and read noise, the background, and whether the scene goes on beyond
the stack. `restore` gets the stack and the PSF. Its settings were chosen on seeds 0 and 1.

    python scripts/benchmarks/deconvolution.py --seed 2 [--widen 1.3]
    python scripts/benchmarks/deconvolution.py --bars flowdec/datasets/bars-25pct
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import fft, ndimage, signal

import torchbilevel as tb

SHAPE, SPACING = (24, 56, 56), (0.3, 0.13, 0.13)
GAIN, OFFSET, READ_NOISE, BACKGROUND = 2.2, 100, 1.5, 0.03
# On single points, Richardson-Lucy improves without end.
MOST_ITERATES = 1000
# The specimen, the PSF, the photons at the peak, and how many voxels of the scene lie beyond each face of the stack.
CASES = [
    ("spots", "confocal", 40, 0),
    ("spots", "widefield", 1000, 0),
    ("fibres", "confocal", 1000, 0),
    ("fibres", "widefield", 40, 0),
    ("nucleus", "confocal", 40, 0),
    ("nucleus", "widefield", 1000, 0),
    ("shells", "confocal", 1000, 0),
    ("shells", "widefield", 40, 0),
    ("spots", "confocal", 1000, 4),
    ("fibres", "confocal", 200, 4),
    ("blobs", "confocal", 40, 4),
    ("blobs", "widefield", 1000, 2),
    ("points", "confocal", 200, 0),
    ("threads", "confocal", 40, 0),
    ("beads", "widefield", 200, 0),
]


def widefield(depth=19, side=25, aperture=1.3, index=1.512, wavelength=0.52):
    """Scalar diffraction at a round pupil, summed over pixels of twice the sampling."""
    waves = fft.fftfreq(512, SPACING[1] / 2)
    radial = waves[:, None] ** 2 + waves**2
    axial = np.sqrt(((index / wavelength) ** 2 - radial).clip(0))
    heights = (np.arange(depth) - depth // 2)[:, None, None] * SPACING[0]
    fields = fft.ifft2((radial <= (aperture / wavelength) ** 2) * np.exp(2j * np.pi * axial * heights))
    light = ndimage.convolve(fft.fftshift(abs(fields) ** 2, (1, 2)), np.outer([1, 2, 1], [1, 2, 1])[None])
    middle = slice(256 - side + 1, 256 + side, 2)
    return light[:, middle, middle] / light[:, middle, middle].sum()


def confocal():
    return ndimage.gaussian_filter(np.pad([[[1.0]]], 5), (1.6, 1.2, 1.2), truncate=3)


def specimen(name, random):
    scene, voxels = np.zeros(SHAPE), np.indices(SHAPE).T
    if name in ("spots", "points"):
        scene[tuple(random.integers(2, np.subtract(SHAPE, 2), (60, 3)).T)] = random.uniform(0.3, 1, 60)
    for _ in range(14 * (name in ("fibres", "threads"))):
        heading = random.normal(size=3) + 0.08 * random.normal(size=(200, 3)).cumsum(0)
        path = random.uniform(0, SHAPE) + (heading * (0.1, 0.4, 0.4)).cumsum(0)
        np.add.at(scene, tuple(path[((path >= 0) & (path < SHAPE)).all(1)].astype(int).T), 1)
    if name == "nucleus":
        texture = ndimage.gaussian_filter(random.normal(size=SHAPE), (0.8, 1.4, 1.4))
        inside = np.linalg.norm((voxels / SHAPE - 0.5) / (0.35, 0.4, 0.3), axis=-1).T < 1
        scene = inside * np.exp(0.3 * texture / texture.std())
    for _ in range(10 * (name == "shells")):
        distance = np.linalg.norm((voxels - random.uniform(0.2, 0.8, 3) * SHAPE) * (1.5, 1, 1), axis=-1).T
        scene = np.maximum(scene, random.uniform(0.4, 1) * (abs(distance - random.uniform(3, 7)) < 1.5))
    for _ in range(25 * (name == "blobs")):
        offsets = (voxels - random.uniform(0, SHAPE)) * SPACING / random.uniform(0.25, 0.6)
        scene = scene + random.uniform(0.3, 1) * np.exp(-(offsets**2).sum(-1).T / 2)
    for _ in range(30 * (name == "beads")):
        distance = np.linalg.norm((voxels - random.uniform(0.1, 0.9, 3) * SHAPE) * SPACING, axis=-1).T
        scene = scene + ((random.uniform(0.1, 0.3) - distance) / SPACING[1] + 0.5).clip(0, 1)
    sharp = name in ("shells", "points", "threads", "beads")
    return scene if sharp else ndimage.gaussian_filter(scene, 0.7)


def psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))


def simulations(seed):
    """For each case: the counted photons, the PSF, the background, and the true image."""
    random, psfs = np.random.default_rng(seed), {"confocal": confocal(), "widefield": widefield()}
    for name, kind, peak, beyond in CASES:
        scene, background = specimen(name, random), BACKGROUND * peak
        frame = tuple(slice(beyond, n - beyond) for n in SHAPE)
        blurred = signal.fftconvolve(scene, psfs[kind], "same").clip(0)[frame]
        counts = random.poisson(blurred * peak / blurred.max() + background)
        counts = counts + random.normal(0, READ_NOISE, counts.shape)
        yield counts, psfs[kind], background, scene[frame] * peak / blurred.max() + background


def best_richardson_lucy(counts, psf, background, truth, beyond):
    """It solves for the scene ``beyond`` the stack too, as Bertero and Boccacci do."""
    counts, psf = np.pad((counts + READ_NOISE**2).clip(0).astype("f"), beyond), psf.astype("f")
    frame = tuple(slice(beyond, n - beyond) for n in counts.shape)
    seen = signal.fftconvolve(np.pad(np.ones(truth.shape, "f"), beyond), np.flip(psf), "same").clip(1e-3)
    image, scores = np.full_like(counts, counts[frame].mean()), []
    while len(scores) < min(1.2 * np.argmax([0, *scores]) + 5, MOST_ITERATES):
        ratio = counts / (signal.fftconvolve(image, psf, "same") + np.float32(background + READ_NOISE**2))
        image = (image * signal.fftconvolve(ratio, np.flip(psf), "same") / seen).clip(1e-12)
        scores.append(psnr(image[frame] + background, truth))
    return max(scores), np.argmax(scores) + 1


def widened(psf, factor):
    centre = np.array(psf.shape) // 2
    wide = ndimage.affine_transform(psf, np.ones(3) / factor, centre - centre / factor).clip(0)
    return wide / wide.sum()


def bars(folder):
    """The files are each on their own scale, so an image is scored at the factor that suits it best."""
    stack, truth, psf = (
        tifffile.imread(folder / f"{x}.tif").astype(float) for x in ("data", "actual", "kernel")
    )

    def score(image):
        return psnr(image * (image * truth).sum() / (image**2).sum(), truth)

    print(f"the stack: {score(stack):.2f} dB")
    with tempfile.TemporaryDirectory() as out:
        line = ["restore", folder / "data.tif", "--psf", folder / "kernel.tif", "--out", out, "--no-figure"]
        subprocess.run([sys.executable, "-m", "torchbilevel", *line], check=True)
        print(f"restore: {score(tifffile.imread(Path(out, 'data.tif')).astype(float)):.2f} dB")
    # This simulation wraps around.
    transfer, image, scores = fft.rfftn(fft.ifftshift(psf / psf.sum())), np.ones_like(stack), []
    for _ in range(MOST_ITERATES):
        ratio = stack / fft.irfftn(fft.rfftn(image) * transfer).clip(1e-12)
        image = image * fft.irfftn(fft.rfftn(ratio) * transfer.conj()).clip(0)
        scores.append(score(image))
    print(f"Richardson-Lucy: {max(scores):.2f} dB at iterate {np.argmax(scores) + 1}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--widen", type=float, help="give both methods a PSF that is too wide by this factor")
    parser.add_argument(
        "--bars", type=Path, help="score this folder's data.tif, kernel.tif and actual.tif instead"
    )
    options = parser.parse_args()
    if options.bars:
        return bars(options.bars)
    print(
        "| specimen | PSF | photons | beyond | stack, dB | Richardson-Lucy, dB | iterate | `restore`, dB | core-s |"
    )
    print("|---" * 9 + "|")
    for case, (counts, exact, background, truth) in zip(CASES, simulations(options.seed), strict=True):
        psf = widened(exact, options.widen) if options.widen else exact
        stack = torch.tensor((OFFSET + GAIN * counts).round()).float()[None, None]
        start = time.process_time()
        restored = tb.restore(stack, tb.Blur(torch.tensor(psf).float()), spacing=SPACING)[0, 0].numpy()
        seconds, ours = time.process_time() - start, psnr((restored - OFFSET) / GAIN, truth)
        theirs, iterate = best_richardson_lucy(counts, psf, background, truth, case[-1])
        scores = f"{psnr(counts, truth):.2f}", f"{theirs:.2f}", iterate, f"{ours:.2f}"
        print("", *case, *scores, f"{seconds:.0f}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
