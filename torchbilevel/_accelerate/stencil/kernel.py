"""Builds a stencil with the system's C++ compiler, and calls it."""

import ctypes
import functools
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbilevel._accelerate.stencil import cache
from torchbilevel._accelerate.stencil.graph import Unsupported
from torchbilevel._accelerate.stencil.recorder import Recorder
from torchbilevel._accelerate.stencil.source import Source
from torchbilevel._accelerate.watching import NoPythonReads

# Nothing is reordered, and NaN and infinity keep their meaning. Fused multiply-adds save a tenth.
_FLAGS = "-std=c++17 -O2 -march=native -fno-math-errno -ffp-contract=fast -fopenmp -shared -fPIC"


def _compile(compiler: str, text: str, *options: str) -> str:
    command = [*shlex.split(compiler), *_FLAGS.split(), "-xc++", "-", *options]
    # In a session of its own, so that a Ctrl-C which the fit handles does not pass for a failed build.
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8", start_new_session=True)
    if done.returncode:
        raise Unsupported(f"{command[0]} failed: {done.stderr}")
    return done.stdout


@functools.cache
def _target(compiler: str) -> str:
    """What a library depends on besides its text. The macros name the compiler's version and this processor."""
    macros = sorted(_compile(compiler, "", "-E", "-dM").splitlines())
    return "\n".join([compiler, _FLAGS, *platform.libc_ver(), *macros])


@functools.cache
def built(text: str) -> Callable[..., None]:
    """The function ``step(memory, numbers, threads)`` of this C++."""
    compiler = os.environ.get("CXX") or "g++"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library, key = Path(folder) / "step.so", _target(compiler) + text
        if kept := cache.read(key):
            library.write_bytes(kept)
        else:
            _compile(compiler, text, "-o", str(library))
            cache.write(key, library.read_bytes())
        try:
            step = ctypes.CDLL(str(library)).step
        except OSError as error:  # as where the temporary folder may hold no programs
            raise Unsupported(str(error)) from None
    step.argtypes, step.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_long], None
    return step


def build(
    function: Callable[..., list[Any]], inputs: Sequence[Any], dry: bool = False
) -> tuple["Kernel", list[Any]]:
    """``function``, for contiguous inputs of these shapes and types; and, unless ``dry``, its results for these."""
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    # On Linux the built code finds PyTorch's OpenMP library, so the two share their threads.
    if (
        platform.system() != "Linux"
        or not all(x.is_cpu for x in tensors)
        or not tensors[0].is_floating_point()
    ):
        raise Unsupported("not real numbers on a CPU under Linux")
    copies = [(torch.empty_like(x) if dry else x.clone()) if isinstance(x, Tensor) else x for x in inputs]
    with NoPythonReads(), Recorder([x for x in copies if isinstance(x, Tensor)], dry) as recorder:
        outputs = function(*copies)
    return Kernel(function, recorder, copies, outputs), outputs


def _form(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.stride(), x.storage_offset(), x.dtype, x.is_cpu


class Kernel:
    """Stands in for ``function``. Inputs and outputs that are no tensors stay what they were when it was recorded."""

    def __init__(
        self, function: Callable[..., list[Any]], recorder: Recorder, inputs: list[Any], outputs: list[Any]
    ) -> None:
        self.function = function
        taken, given = ([i for i, x in enumerate(xs) if isinstance(x, Tensor)] for xs in (inputs, outputs))
        graph = recorder.graph([outputs[i] for i in given])
        old, new = (
            dict(zip(taken, recorder.inputs, strict=True)),
            dict(zip(given, graph.outputs, strict=True)),
        )
        alike = [i for i in new if i in old and _form(outputs[i]) == _form(inputs[i])]
        source = Source(graph, [*recorder.inputs, *recorder.constants], {new[i]: old[i] for i in alike})
        self.text, self._step = source.text, built(source.text)
        self._numbers = (ctypes.c_long * len(source.names.numbers))(*source.names.numbers)
        self._workspace = source.shared_bytes, source.private_bytes
        position = {buffer: i for i, buffer in old.items()}
        self._inputs = [position[buffer] for buffer in source.given if buffer in position]
        constants = [recorder.constants[buffer] for buffer in source.given if buffer not in position]
        self._constants = [(x, _form(x)) for x in constants]
        shapes = {buffer: outputs[i].shape for i, buffer in new.items()}
        self._allocated = [
            (
                position[source.in_place[x]] if x in source.in_place else len(inputs),
                shapes.get(x, x.shape),
                x.dtype,
            )
            for x in source.allocated
        ]
        position |= {buffer: len(inputs) + i for i, buffer in enumerate(source.allocated)}
        self._outputs = [(position[new[i]], None) if i in new else (None, x) for i, x in enumerate(outputs)]

    def __call__(self, *inputs: Any, overwritable: int = 0) -> list[Any]:
        """Each of the first ``overwritable`` inputs may take the output in its place, which saves a third."""
        if any(_form(x) != form for x, form in self._constants):
            return self.function(*inputs)
        threads, (shared, private) = torch.get_num_threads(), self._workspace
        made = [
            inputs[i] if i < overwritable else torch.empty(shape, dtype=dtype, device="cpu")
            for i, shape, dtype in self._allocated
        ]
        made.append(torch.empty(shared + threads * private, dtype=torch.uint8, device="cpu"))
        addresses = [inputs[i].data_ptr() for i in self._inputs]
        addresses += [x.untyped_storage().data_ptr() for x, _ in self._constants]
        addresses += [x.data_ptr() for x in made]
        self._step((ctypes.c_void_p * len(addresses))(*addresses), self._numbers, threads)
        tensors = [*inputs, *made]
        return [fixed if i is None else tensors[i] for i, fixed in self._outputs]
