"""A pipeline as C++."""

from collections.abc import Container

from torchbilevel._accelerate.stencil.graph import Buffer, Plane, Read, Shape, Sink, View
from torchbilevel._accelerate.stencil.names import Names
from torchbilevel._accelerate.stencil.pipeline import REACH, Pipeline


class Sweep:
    """The buffers ``in_place`` may be an input's memory. A thread needs ``rows`` scratch rows of ``pitch``."""

    def __init__(self, pipeline: Pipeline, grid: Shape, in_place: Container[Buffer], names: Names) -> None:
        self.pipeline, self.in_place, self.names = pipeline, in_place, names
        self.rows, self.pitch = 0, (-(-grid[3] // REACH) + 2) * REACH
        self.rings = {plane: self.scratch(depth) for plane, depth in pipeline.depths.items()}
        self.edges: list[str] = []
        stages = [_Stage(self, number) for number in reversed(range(len(pipeline.lead)))]
        self._prefetch(stages)
        batch, channels, height, width, pitch = map(names.number, (*grid, self.pitch))
        self.lines = [
            "#pragma omp parallel num_threads(threads)",
            "{",
            f"const long channels = {channels}, height = {height}, width = {width}, pitch = {pitch};",
            f"const long begin = share({batch} * channels * height, 0), end = share({batch} * channels * height, 1);",
            f"Real* const scratch = scratches + omp_get_thread_num() * {self.rows} * pitch + REACH;",
            f"__builtin_memset(scratch - REACH, 0, {self.rows} * pitch * sizeof(Real));",
            *(f"Edges<{pipeline.halo}> e{i}{{{edges}}};" for i, edges in enumerate(self.edges)),
            "for (long plane = begin / height; plane * height < end; plane++) {",
            "const long b = plane / channels, c = plane % channels;",
            "const long top = begin - least(begin, plane * height), bottom = least(end - plane * height, height);",
            f"for (long y = top - {pipeline.warm_up}; y < bottom; y++) {{",
            *(line for stage in stages for line in stage.lines()),
            "}}",
            "#pragma omp barrier" if self.edges else "",
            *(f"e{i}.write();" for i in range(len(self.edges))),
            "}",
        ]

    def scratch(self, rows: int) -> str:
        self.rows += rows
        return f"scratch + {self.rows - rows} * pitch"

    def _prefetch(self, stages: list["_Stage"]) -> None:
        """Spread over the stages by their length, so that memory is busy all the time."""
        leads: dict[View, int] = {}
        for k, (plane, rows, _) in self.pipeline.loads:
            if plane.view and plane.view.strides[3]:
                leads[plane.view] = max(leads.get(plane.view, -REACH), self.pipeline.lead[k] + rows)
        by_line = [stage for stage in stages for _ in stage.body]
        for i, (view, lead) in enumerate(leads.items()):
            by_line[(2 * i + 1) * len(by_line) // (2 * len(leads))].prefetch(view, lead)


class _Stage:
    """Row ``i`` of some planes, a vector at a time from column ``j``. The last vector may overrun the row."""

    def __init__(self, sweep: Sweep, number: int) -> None:
        self.sweep, self.pipeline, self.names, self.number = sweep, sweep.pipeline, sweep.names, number
        self.before: list[str] = []
        self.body: list[str] = []
        # These follow all loads, whose memory they may overwrite.
        self.stores: list[str] = []
        self.after: list[str] = []
        self._values: dict[Read, str] = {}
        self._rows: dict[tuple[Plane, int], str] = {}
        for sink in self.pipeline.sinks:
            if self.pipeline.stage[sink.plane] == number:
                self._write(sink)
        for plane in sweep.rings:
            if self.pipeline.stage[plane] == number:
                self.stores.append(f"store({self._row(plane, 0)} + j, (Vector){self._value(Read(plane))});")

    def lines(self) -> list[str]:
        loop = ["for (long j = 0; j < width; j += LANES) {", *self.body, *self.stores, "}"]
        return [
            f"{{ const long i = y + {self.pipeline.lead[self.number]};",
            *self.before,
            *loop,
            *self.after,
            "}",
        ]

    def prefetch(self, view: View, lead: int) -> None:
        row = self._hoisted(self._address(view, lead - self.pipeline.lead[self.number]))
        self.body.append(f"prefetch({row} + j);")

    def _hoisted(self, code: str) -> str:
        self.before.append(f"auto h{len(self.before)} = {code};")
        return f"h{len(self.before) - 1}"

    def _address(self, view: View, rows: int = 0) -> str:
        """Of a row, or of the nearest one that exists."""
        offset, batch, channel, down, height = map(
            self.names.number, (view.offset, *view.strides[:3], view.shape[2])
        )
        start = f"{self.names.buffer(view.buffer)} + {offset} + b * {batch} + c * {channel}"
        return f"{start} + within(i + {rows}, {height}) * {down}"

    def _row(self, plane: Plane, rows: int) -> str:
        """A row of a ring or of memory, with ``REACH`` more entries on either side."""
        if (plane, rows) not in self._rows:
            if view := plane.view:
                size, width = map(self.names.number, (view.buffer.size, view.shape[3]))
                memory, spare = f"{self.names.buffer(view.buffer)}, {size}", self.sweep.scratch(1)
                row = f"with_margins({self._address(view, rows)}, {width}, {memory}, {spare}, pitch)"
            else:
                row = f"{self.sweep.rings[plane]} + (i + {rows} + 2 * REACH) % {self.pipeline.depths[plane]}ul * pitch"
            self._rows[plane, rows] = self._hoisted(row)
        return self._rows[plane, rows]

    def _value(self, read: Read) -> str:
        if read not in self._values:
            code, kind = self._expression(read), "Mask" if read.plane.boolean else "Vector"
            name = self._values[read] = f"v{len(self._values)}"
            self.body.append(f"const {kind} {name} = ({kind})({code});")
        return self._values[read]

    def _expression(self, read: Read) -> str:
        plane, rows, columns = read
        if plane.box is not None:
            top, left, height, width = map(self.names.number, plane.box)
            count = self._hoisted(f"i + {rows} >= {top} && i + {rows} < {top} + {height} ? {width} : 0")
            return f"inside(j, {self._hoisted(f'{left} - ({columns})')}, {count})"
        if plane.view and not plane.view.strides[3]:
            return self._hoisted(f"spread(*({self._address(plane.view, rows)}))")
        if plane.view or (not plane.cheap and self.pipeline.stage[plane] != self.number):
            return f"load({self._row(plane, rows)} + j + {columns})"
        return plane.code.format(*map(self._value, self.pipeline.reads(read)))

    def _write(self, sink: Sink) -> None:
        value, address = self._value(Read(sink.plane)), self._hoisted(self._address(sink.target))
        batch, channels, height, width = map(self.names.number, sink.target.shape)
        # How many rows from this one on are this strip's to write.
        owned = self._hoisted(f"b < {batch} && c < {channels} && i >= top ? least(bottom, {height}) - i : 0")
        if sink.summed:
            total, count = self._hoisted("Vector{}"), self._hoisted(self.names.number(sink.summed))
            self.body.append(f"{total} += inside(j, 0, {count}) ? {value} : Vector{{}};")
            self.after.append(f"if ({owned} > 0) *{address} = total({total});")
            return
        # An overrun is harmless where it lands in rows that are still to be written, and not to be read.
        room = f"{owned} * {width}"
        if sink.target.buffer in self.sweep.in_place:
            edges, room = f"e{len(self.sweep.edges)}", f"least({owned}, 1) * {width}"
            self.sweep.edges.append(
                f"{self.sweep.scratch(2 * self.pipeline.halo)}, pitch, {width}, begin, end"
            )
            address = self._hoisted(
                f"{owned} > 0 ? {edges}.divert({address}, plane * height + i) : {address}"
            )
        row = self._hoisted(f"{room} >= in_whole_vectors(width) ? {address} : {self.sweep.scratch(1)}")
        self.stores.append(f"store({row} + j, (Vector){value});")
        self.after.append(f"if ({owned} > 0 && {row} != {address}) copy({address}, {row}, {width});")
