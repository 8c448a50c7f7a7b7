"""Running a step under watch. A value that it read in Python would be frozen into the compiled code."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS_A_VALUE = "it reads a tensor's value in Python"


class NoPythonReads(TorchFunctionMode):
    """Refuses the reads that a :class:`Watcher` does not see."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            raise RuntimeError(_READS_A_VALUE)
        return function(*args, **(kwargs or {}))


class Watcher(TorchDispatchMode):
    """Sees each operation, those of autograd included."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # To be skipped, it would be imported, which takes seconds.
        return False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.data_dependent_output in function.tags:
            raise RuntimeError(_READS_A_VALUE)
        return self.run(function, args, kwargs or {})

    def run(self, function: Any, args: Any, kwargs: Any) -> Any:
        return function(*args, **kwargs)
