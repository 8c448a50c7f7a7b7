"""The base class of forward operators."""

from typing import Any

from torch import Tensor, nn

from torchbilevel._linear.maps import LinearMap


class Operator(nn.Module):
    """A linear forward model with its parameters: ``operator(image)`` measures an image."""

    def bind(self, z: Tensor) -> LinearMap:
        """The map whose results are shaped like the measurement ``z``. It runs in every step, and reads no value."""
        raise NotImplementedError

    def as_measurement(self, measured: Any) -> Any:
        """What a user passed, as an image or a batch of images."""
        return measured

    def check_measurement(self, z: Tensor) -> None:
        """Raise if ``z`` cannot have come from this operator."""

    def without_unmeasured(self, z: Tensor) -> Tensor:
        """``z``, with zeros where nothing was measured. Files often hold NaN or a marker there."""
        return z
