"""Learn the hyperparameters of variational image reconstruction from example images."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Names load on first use, so that `torchbilevel --help` does not wait for PyTorch.
if TYPE_CHECKING:
    from torchbilevel._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name in ("data", "pde", "plots", "primaldual"):
            return import_module(f"torchbilevel.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module("torchbilevel._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'torchbilevel' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__", "data", "pde", "plots", "primaldual"]
