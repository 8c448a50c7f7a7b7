"""Image files, datasets and simulated degradations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchbilevel._io.image_files import read_image, write_image
from torchbilevel.data._degradations import GaussianNoise, ImpulseNoise, KernelBlur, PoissonNoise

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

# The datasets load on first use: importing torchvision takes as long as importing PyTorch.
if TYPE_CHECKING:
    from torchbilevel.data._datasets import Degraded, ImageFolder, Kodak, PairedFolder, Samples
else:

    def __getattr__(name: str) -> Any:
        if name in __all__:
            return getattr(import_module("torchbilevel.data._datasets"), name)
        raise AttributeError(f"module 'torchbilevel.data' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
