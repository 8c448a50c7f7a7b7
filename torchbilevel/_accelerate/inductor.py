"""Any step, on any device, by ``torch.compile``.

Dynamo cannot follow ``torch.autograd.grad`` through a user's energy. So a step is first run once under
``make_fx``, which records it, derivatives included, as one flat graph; that graph is what gets compiled.
"""

import gc
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, fx

from torchbilevel._accelerate import complex_writes, rewrites
from torchbilevel._accelerate.watching import NoPythonReads, Watcher


@torch.no_grad()
def trace(function: Callable[..., Any], inputs: Sequence[Any]) -> fx.GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))
    traced = make_fx(function, rewrites.DECOMPOSITIONS if on_cpu else None)(*inputs)
    if complex_writes.writes_to_complex(traced.graph):
        traced = make_fx(torch.func.functionalize(traced), complex_writes.WITHOUT_WRITES)(*inputs)
    traced.graph.eliminate_dead_code()
    if on_cpu:
        rewrites.store_reused(traced.graph)
    traced.recompile()
    return traced


@contextmanager
def _compiling() -> Iterator[None]:
    from torch._dynamo import config

    # It would report a missing CUDA runtime while compiling for the CPU.
    logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)
    # The compiler makes objects by the million, and the garbage collector would go through them again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        # Otherwise an infinity in the graph has it traced twice.
        with warnings.catch_warnings(), config.patch(specialize_float=True):
            # The compiler's remarks on its own internals are nothing that a user can act on.
            warnings.simplefilter("ignore")
            yield
    finally:
        if collecting:
            gc.enable()


def build(
    function: Callable[..., list[Any]], inputs: Sequence[Any]
) -> tuple[Callable[..., list[Any]], list[Any]]:
    """``function``, for inputs of these shapes and types; and what it returns for these ones."""
    with NoPythonReads(), Watcher():
        outputs = function(*inputs)
    with _compiling():
        compiled = torch.compile(trace(function, inputs).forward, fullgraph=True, dynamic=False)
        compiled(*inputs)
    return lambda *leaves, overwritable=0: compiled(*leaves), outputs
