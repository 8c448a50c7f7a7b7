"""Image files, datasets and simulated degradations."""

from torchbilevel._io.image_files import read_image, write_image
from torchbilevel.data._datasets import ImageFolder, PairedFolder, Samples
from torchbilevel.data._degradations import Degraded, GaussianNoise, ImpulseNoise, KernelBlur, PoissonNoise
from torchbilevel.data._kodak import Kodak

__all__ = [
    "Degraded",
    "GaussianNoise",
    "ImageFolder",
    "ImpulseNoise",
    "KernelBlur",
    "Kodak",
    "PairedFolder",
    "PoissonNoise",
    "Samples",
    "read_image",
    "write_image",
]
