"""The image problems that the benchmarks and the paper's experiments share."""

import argparse
import os
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchbilevel as tb
from torchbilevel import data
from torchbilevel._accelerate.stencil import kernel

warnings.filterwarnings("ignore", category=tb.ConvergenceWarning)


def parser(description):
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--data", type=Path, default=Path("datasets"), help="holds kodak/ (default: datasets)")
    made.add_argument("--out", type=Path, default=Path("results"), help="for figures (default: results)")
    return made


@contextmanager
def nothing_compiled():
    """Both compilers start from an empty cache, as in a user's first run."""
    kernel.built.cache_clear()
    with tempfile.TemporaryDirectory() as folder:
        names = "TORCHBILEVEL_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"
        with mock.patch.dict(os.environ, dict.fromkeys(names, folder)):
            yield


def kodak(folder):
    """The 24 images, grey, each (1, H, W)."""
    images = data.Kodak(folder, grey=True)
    return [images[i] for i in range(len(images))]


def centre(image, size):
    top, left = ((n - size) // 2 for n in image.shape[-2:])
    return image[..., top : top + size, left : left + size].clone()


def degraded(images, *degradations):
    pairs = data.Degraded(images, *degradations)
    return [pairs[i] for i in range(len(pairs))]


def denoising_pair(image, size):
    return degraded([centre(image, size)], data.GaussianNoise(0.1))[0]


def deblurring_pair(image, size):
    """The paper's data: blurred on a grid turned by one degree, so that no ring kernel explains it exactly."""
    blur = data.KernelBlur(tb.RingKernel((0.15, 0.1, 0.75))().detach(), boundary="periodic", rotation=1)
    return degraded([centre(image, size)], blur, data.GaussianNoise(0.01))[0]


def stored_pair(path):
    with np.load(path) as file:
        return tuple(torch.from_numpy(file[name]).float()[None] for name in ("measured", "clean"))


def papers_denoiser(weight=0.01):
    return tb.TVDenoising(weight, boundary="dirichlet")


def papers_deblurrer(weight=0.04):
    return tb.Deconvolution(tb.RingKernel(), weight, boundary="dirichlet", blur_boundary="periodic")


def psnr(model, pairs):
    with torch.no_grad():
        errors = [(model(z, tolerance=1e-4) - b).square().mean() for z, b in pairs]
    return float(-10 * torch.stack(errors).log10().mean())
