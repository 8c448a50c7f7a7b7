import pytest
import torch

from torchbilevel._linear.blur_regression import Regression


def test_a_kernel_of_one_pixel_is_the_least_squares_gain_although_its_iteration_ends_in_rounding():
    for _ in range(100):
        clean = torch.rand(1, 8, 8, dtype=torch.float64)
        measured = 0.7 * clean + 0.1 * torch.randn_like(clean)
        x, y = ((image - image.mean()).flatten() for image in (clean, measured))
        kernel, residual = Regression(measured, clean, 1).solve(1)
        assert kernel[0, 0].item() == pytest.approx(gain := float(x @ y / (x @ x)))
        assert residual == pytest.approx(float((y - gain * x).square().sum()))
