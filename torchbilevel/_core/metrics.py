"""How close a (C, H, W) image is to the clean one. Nothing is clipped first."""

import math

from torch import Tensor

from torchbilevel._core.images import UNIT_SCALE_LIMIT

# The side of the Gaussian window of Wang et al., whose standard deviation is 1.5.
_SSIM_WINDOW = 11


def peak(clean: Tensor) -> float:
    """White: 1, unless the image is plainly on another scale."""
    largest = float(clean.detach().abs().max())
    return largest if largest > UNIT_SCALE_LIMIT else 1.0


def psnr(image: Tensor, clean: Tensor) -> float:
    error = float(((image - clean).detach().abs() / peak(clean)).square().mean())
    return -10 * math.log10(error) if error else math.inf


def ssim(image: Tensor, clean: Tensor) -> float:
    """The mean over channels; NaN for an image that is smaller than the window."""
    from skimage.metrics import structural_similarity

    if min(clean.shape[-2:]) < _SSIM_WINDOW:
        return math.nan
    arrays = (x.detach().cpu().numpy() / peak(clean) for x in (image, clean))
    return float(
        structural_similarity(
            *arrays, data_range=1, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
        )
    )
