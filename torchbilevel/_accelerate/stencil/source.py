"""A graph as one C++ function: sweeps over the images, and between them loops over single numbers."""

from importlib.resources import files

import torch

from torchbilevel._accelerate.stencil.graph import (
    TYPES,
    Buffer,
    Graph,
    Loop,
    Plane,
    Shape,
    Sink,
    Unsupported,
    View,
)
from torchbilevel._accelerate.stencil.names import Names
from torchbilevel._accelerate.stencil.pipeline import REACH, Pipeline
from torchbilevel._accelerate.stencil.sweep import Sweep

_ALIGNMENT = 64
# Coupled channels each have their own code.
_MOST_COUPLED = 4


def prelude(real: torch.dtype) -> str:
    """The vectors of this type, and the functions on them, that the C++ is written in."""
    text = files(__package__).joinpath("prelude.hpp").read_text()
    return f"typedef {TYPES[real]} Real; constexpr long REACH = {REACH};\n{text}"


class Source:
    """``step(memory, n, threads)``. ``memory`` holds the addresses of ``given``, of ``allocated``, and of a workspace.

    That has ``shared_bytes``, and ``private_bytes`` more for each thread. ``n`` holds ``names.numbers``.
    ``in_place`` are those ``successors``, outputs each with an input, that may be given that input's address.
    """

    def __init__(self, graph: Graph, given: list[Buffer], successors: dict[Buffer, Buffer]) -> None:
        self.graph, self.names = graph, Names()
        self._needed: dict[Buffer | Plane, None] = {}
        for output in graph.outputs:
            self._need(output)
        buffers = [x for x in self._needed if isinstance(x, Buffer)]
        self.given = [buffer for buffer in given if buffer in self._needed]
        self.allocated = [buffer for buffer in graph.outputs if buffer not in given]
        self.shared_bytes = self.private_bytes = 0
        sinks = [sink for buffer in buffers for sink in self._sinks(buffer)]
        self.grid = self._grid(sinks)
        pipelines, body = self._pipelines(sinks), []
        self.in_place = {
            new: old for new, old in successors.items() if self._can_replace(new, old, pipelines)
        }
        sweeps = [Sweep(pipeline, self.grid, self.in_place, self.names) for pipeline in pipelines]
        for after in range(len(sweeps) + 1):
            body += [self._loop(loop) for buffer in buffers if buffer.after == after for loop in buffer.loops]
            body += sweeps[after].lines if after < len(sweeps) else []
        self.private_bytes = max(sweep.private for sweep in sweeps) * graph.real.itemsize
        self.text = "\n".join(
            [
                prelude(graph.real),
                'extern "C" void step(char** memory, const long* n, long threads) {',
                *self._declarations(),
                *body,
                "}",
            ]
        )
        self.shared_bytes += max(sweep.shared for sweep in sweeps) * graph.real.itemsize

    def _sinks(self, buffer: Buffer) -> list[Sink]:
        return buffer.sinks if self.graph.coupled else buffer.sinks[:1]

    def _need(self, node: Buffer | Plane) -> None:
        """Note what it is made from, and then itself."""
        if node in self._needed:
            return
        sources: list[Buffer | Plane]
        if isinstance(node, Plane):
            sources = [node.view.buffer] if node.view else [read.plane for read in node.reads]
        else:
            sources = [
                view.buffer for loop in node.loops for view in loop.operands if view.buffer is not node
            ]
            sources += [sink.plane for sink in self._sinks(node)]
        for source in sources:
            self._need(source)
        self._needed[node] = None

    def _grid(self, sinks: list[Sink]) -> Shape:
        """Samples, channels that are looped over, slices, rows and columns: enough for every image."""
        shapes = [(*sink.target.shape[:-1], sink.summed or sink.target.shape[-1]) for sink in sinks]
        if not shapes:
            raise Unsupported("no images")
        shapes += [x.view.shape for x in self._needed if isinstance(x, Plane) and x.view]
        batch, channels, *size = map(max, zip(*shapes, (1, 1, *self.graph.extent), strict=True))
        if any(shape[0] not in (1, batch) or shape[1] not in (1, channels) for shape in shapes):
            raise Unsupported("batches of several sizes")
        if self.graph.coupled and channels > _MOST_COUPLED:
            raise Unsupported("many coupled channels")
        return batch, 1 if self.graph.coupled else channels, *size

    def _pipelines(self, sinks: list[Sink]) -> list[Pipeline]:
        """A plane is computed in the first sweep that can, and kept in memory if a later one reads it."""
        count = 1 + max(sink.plane.after for sink in sinks)
        written = [[sink for sink in sinks if sink.plane.after == k] for k in range(count)]
        kept: dict[Plane, Plane] = {}
        free: set[Plane] = set()
        for reader in (x for x in self._needed if isinstance(x, Plane)):
            if reader.cheap and all(read.plane in free for read in reader.reads):
                free.add(reader)
            for plane, _ in reader.reads:
                if plane.after < reader.after and plane not in free and plane not in kept:
                    self.allocated.append(buffer := Buffer(self.grid, self.graph.real))
                    view = buffer.whole().expand(self.grid)
                    written[plane.after].append(Sink(plane, view))
                    kept[plane] = Plane(view=view, boolean=plane.boolean, cheap=True)
        return [Pipeline(written[k], {p: x for p, x in kept.items() if p.after < k}) for k in range(count)]

    def _can_replace(self, new: Buffer, old: Buffer, pipelines: list[Pipeline]) -> bool:
        # An image that several samples or channels share is read by several threads throughout.
        own = (
            new.sinks
            and new.shape[0] == self.grid[0]
            and (self.graph.coupled or new.shape[1] == self.grid[1])
        )
        loops = [loop for x in self._needed if isinstance(x, Buffer) for loop in x.loops]
        if (
            not own
            or old in self.graph.outputs
            or any(x.buffer is old for loop in loops for x in loop.operands)
        ):
            return False
        writing, *later = pipelines[new.after - 1 :]
        unread = all(pipeline.has_read(old, None) for pipeline in later)
        return unread and all(writing.has_read(old, sink) for sink in self._sinks(new))

    def _loop(self, loop: Loop) -> str:
        shape, number = loop.target.shape, self.names.number
        dims = [dim for dim, size in enumerate(shape) if size != 1]

        def entry(view: View) -> str:
            strides = view.expand(shape).strides
            index = "".join(f" + i{dim} * {number(strides[dim])}" for dim in dims if strides[dim])
            return f"{self.names.buffer(view.buffer)}[{view.offset}{index}]"

        heads = "".join(f"for (long i{dim} = 0; i{dim} < {number(shape[dim])}; i{dim}++) " for dim in dims)
        return f"{heads}{entry(loop.target)} = {loop.code.format(*map(entry, loop.operands))};"

    def _declarations(self) -> list[str]:
        outside, lines = [*self.given, *self.allocated], []
        workspace = f"memory[{len(outside)}]"
        for buffer, name in self.names.buffers.items():
            kind, size = TYPES[buffer.dtype], buffer.size
            if buffer in outside:
                lines.append(f"{kind}* const {name} = ({kind}*)memory[{outside.index(buffer)}];")
            elif size == 1:
                lines.append(f"{kind} {name}[1];")
            else:
                lines.append(
                    f"{kind}* const {name} = ({kind}*)({workspace} + {self.names.number(self.shared_bytes)});"
                )
                self.shared_bytes += -(-size * buffer.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT
        return [
            *lines,
            f"Real* const scratches = (Real*)({workspace} + {self.names.number(self.shared_bytes)});",
        ]
