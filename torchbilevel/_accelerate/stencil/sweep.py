"""A pipeline as C++."""

from collections.abc import Container

from torchbilevel._accelerate.stencil.graph import Buffer, Read, Shape, Shift, Sink, View
from torchbilevel._accelerate.stencil.names import Names
from torchbilevel._accelerate.stencil.pipeline import REACH, Pipeline


class Sweep:
    """The buffers ``in_place`` may be an input's memory.

    The scratch has ``private`` entries for each thread, and ``shared`` ones that threads divide as they do the rows.
    """

    def __init__(self, pipeline: Pipeline, grid: Shape, in_place: Container[Buffer], names: Names) -> None:
        self.pipeline, self.in_place, self.names, self.depth = pipeline, in_place, names, grid[2]
        self._rows = self._strips = 0
        self._scratches: list[str] = []
        self._masks: dict[tuple[int, int], str] = {}
        #: What is the same for all rows of a slice.
        self.per_slice: list[str] = []
        #: For a view and a slice of it: the name of its address, its height, and the distance between its rows.
        self.slices: dict[tuple[View, str], tuple[str, str, str]] = {}
        self.rings = {
            plane: self.scratch(1 + rows + slices * pipeline.warm_up, slices)
            for plane, (slices, rows, _) in pipeline.delays.items()
        }
        self.edges: list[str] = []
        stages = [_Stage(self, number) for number in reversed(range(len(pipeline.lead)))]
        self._prefetch(stages)
        entries = (-(-grid[4] // REACH) + 2) * REACH
        self.private, self.shared = self._rows * entries, self._strips * grid[0] * grid[1] * grid[3] * entries
        batch, channels, depth, height, width, pitch, rows = map(names.number, (*grid, entries, self._rows))
        self.lines = [
            "#pragma omp parallel num_threads(threads)",
            "{",
            f"const long channels = {channels}, depth = {depth}, height = {height}, width = {width}, pitch = {pitch};",
            f"const long begin = share({batch} * channels * height, 0), end = share({batch} * channels * height, 1);",
            f"const long strip = least(end - begin, height), period = strip + {pipeline.warm_up};",
            f"const long taken = omp_get_thread_num() * {rows} + {self._strips} * begin;",
            "Real* const scratch = scratches + taken * pitch + REACH;",
            f"__builtin_memset(scratch - REACH, 0, ({rows} + {self._strips} * strip) * pitch * sizeof(Real));",
            *self._scratches,
            *(f"Edges<{pipeline.halo}> e{i}{{{edges}}};" for i, edges in enumerate(self.edges)),
            "for (long plane = begin / height; plane * height < end; plane++) {",
            "const long b = plane / channels, c = plane % channels;",
            "const long top = begin - least(begin, plane * height), bottom = least(end - plane * height, height);",
            f"for (long z = -{max(lead.slices for lead in pipeline.lead)}; z < depth; z++) {{",
            *self.per_slice,
            f"for (long y = top - {pipeline.warm_up}; y < bottom; y++) {{",
            *(line for stage in stages for line in stage.lines()),
            "}}}",
            "#pragma omp barrier" if self.edges else "",
            *(f"e{i}.write();" for i in range(len(self.edges))),
            "}",
        ]

    def scratch(self, rows: int, strips: int = 0) -> str:
        """A thread's own room for so many rows, and for so many times the height of its strip."""
        name, start = f"s{len(self._scratches)}", f"{self.names.number(self._rows)} + {self._strips} * strip"
        self._scratches.append(f"Real* const {name} = scratch + ({start}) * pitch;")
        self._rows, self._strips = self._rows + rows, self._strips + strips
        return name

    def mask(self, first: int = 0, count: int = 0) -> str:
        """A row that is true in so many columns."""
        if (first, count) not in self._masks:
            row = self._masks[first, count] = self.scratch(1)
            self._scratches.append(
                f"mark({row}, {self.names.number(first)}, {self.names.number(count)}, pitch);"
            )
        return self._masks[first, count]

    def _prefetch(self, stages: list["_Stage"]) -> None:
        """Spread over the stages by their length, so that memory is busy all the time."""
        leads: dict[tuple[View, int], int] = {}
        for k, (plane, shift) in self.pipeline.loads:
            if plane.view and plane.view.strides[-1]:
                slices, rows, _ = self.pipeline.lead[k].plus(shift)
                leads[plane.view, slices] = max(leads.get((plane.view, slices), -REACH), rows)
        by_line = [stage for stage in stages for _ in stage.body]
        for i, ((view, slices), rows) in enumerate(leads.items()):
            by_line[(2 * i + 1) * len(by_line) // (2 * len(leads))].prefetch(view, Shift(slices, rows))


class _Stage:
    """Row ``i`` of slice ``k`` of some planes, a vector at a time from column ``j``. The last may overrun the row."""

    def __init__(self, sweep: Sweep, number: int) -> None:
        self.sweep, self.pipeline, self.names, self.number = sweep, sweep.pipeline, sweep.names, number
        self.lead = self.pipeline.lead[number]
        self.before: list[str] = []
        self.body: list[str] = []
        # These follow all loads, whose memory they may overwrite.
        self.stores: list[str] = []
        self.after: list[str] = []
        self._values: dict[Read, str] = {}
        self._rows: dict[Read, str] = {}
        for sink in self.pipeline.sinks:
            if self.pipeline.stage[sink.plane] == number:
                self._write(sink)
        for plane in sweep.rings:
            if self.pipeline.stage[plane] == number:
                self.stores.append(
                    f"store({self._row(Read(plane))} + j, (Vector){self._value(Read(plane))});"
                )

    def lines(self) -> list[str]:
        loop = ["for (long j = 0; j < width; j += LANES) {", *self.body, *self.stores, "}"]
        return [
            f"if (const long k = z + {self.lead.slices}, i = y + {self.lead.rows}; k >= 0 && k < depth) {{",
            *self.before,
            *loop,
            *self.after,
            "}",
        ]

    def prefetch(self, view: View, lead: Shift) -> None:
        row = self._hoisted(self._address(view, lead.plus(-self.lead)))
        self.body.append(f"prefetch({row} + j);")

    def _hoisted(self, code: str) -> str:
        self.before.append(f"auto h{len(self.before)} = {code};")
        return f"h{len(self.before) - 1}"

    def _per_slice(self, code: str) -> str:
        self.sweep.per_slice.append(f"const auto p{len(self.sweep.per_slice)} = {code};")
        return f"p{len(self.sweep.per_slice) - 1}"

    def _slice(self, shift: Shift) -> str:
        return f"z + {self.lead.slices + shift.slices}"

    def _address(self, view: View, shift: Shift) -> str:
        """Of a row, or of the nearest one that exists."""
        key = view, self._slice(shift)
        if key not in self.sweep.slices:
            strides = (
                stride * (size > 1) for size, stride in zip(view.shape[:4], view.strides, strict=False)
            )
            offset, batch, channel, back, down, depth, height = map(
                self.names.number, (view.offset, *strides, *view.shape[2:4])
            )
            image = f"{self.names.buffer(view.buffer)} + {offset} + b * {batch} + c * {channel}"
            start = self._per_slice(f"{image} + within({key[1]}, {depth}) * {back}")
            self.sweep.slices[key] = start, height, down
        start, height, down = self.sweep.slices[key]
        return f"{start} + within(i + {shift.rows}, {height}) * {down}"

    def _row(self, read: Read) -> str:
        """A row of a ring or of memory, with ``REACH`` more entries on either side."""
        plane, shift = read = Read(read.plane, read.shift._replace(columns=0))
        if read not in self._rows:
            if view := plane.view:
                size, width = map(self.names.number, (view.buffer.size, view.shape[-1]))
                memory, spare = f"{self.names.buffer(view.buffer)}, {size}", self.sweep.scratch(1)
                row = f"with_margins({self._address(view, shift)}, {width}, {memory}, {spare}, pitch)"
            else:
                slices, rows, _ = self.pipeline.delays[plane]
                place = f"({self._slice(shift)}) * period + i + {shift.rows} + 2 * REACH"
                row = (
                    f"{self.sweep.rings[plane]} + size_t({place}) % ({slices} * period + {rows + 1}) * pitch"
                )
            self._rows[read] = self._hoisted(row)
        return self._rows[read]

    def _value(self, read: Read) -> str:
        if read not in self._values:
            code, kind = self._expression(read), "Mask" if read.plane.boolean else "Vector"
            name = self._values[read] = f"v{len(self._values)}"
            self.body.append(f"const {kind} {name} = ({kind})({code});")
        return self._values[read]

    def _expression(self, read: Read) -> str:
        plane, shift = read
        if plane.box is not None:
            corner, size = plane.box
            front, top, depth, height = map(self.names.number, (*corner[:2], *size[:2]))
            rows = self._per_slice(f"among({self._slice(shift)}, {front}, {depth}) ? {height} : 0")
            inside, outside = self.sweep.mask(corner.columns, size[2]), self.sweep.mask()
            row = self._hoisted(f"among(i + {shift.rows}, {top}, {rows}) ? {inside} : {outside}")
            return f"load({row} + j + {shift.columns})"
        if plane.view and not plane.view.strides[-1]:
            return self._hoisted(f"spread(*({self._address(plane.view, shift)}))")
        if plane.view or (not plane.cheap and self.pipeline.stage[plane] != self.number):
            return f"load({self._row(read)} + j + {shift.columns})"
        return plane.code.format(*map(self._value, self.pipeline.reads(read)))

    def _write(self, sink: Sink) -> None:
        value, address = self._value(Read(sink.plane)), self._hoisted(self._address(sink.target, Shift()))
        batch, channels, depth, height, width = map(self.names.number, sink.target.shape)
        # How many rows from this one on are this strip's to write.
        exists = self._per_slice(f"b < {batch} && c < {channels} && {self._slice(Shift())} < {depth}")
        owned = self._hoisted(f"{exists} && i >= top ? least(bottom, {height}) - i : 0")
        if sink.summed:
            total, columns = self._hoisted("Vector{}"), self.sweep.mask(0, sink.summed)
            self.body.append(f"{total} += chosen((Mask)load({columns} + j), {value}, Vector{{}});")
            self.after.append(f"if ({owned} > 0) *{address} = total({total});")
            return
        # An overrun is harmless where it lands in rows that are still to be written, and not to be read.
        room = f"{owned} * {width}"
        if sink.target.buffer in self.sweep.in_place:
            edges, room = f"e{len(self.sweep.edges)}", f"least({owned}, 1) * {width}"
            spare = self.sweep.scratch(2 * self.pipeline.halo * self.sweep.depth)
            self.sweep.edges.append(f"{spare}, pitch, {depth}, {height}, {width}, begin, end")
            address = self._hoisted(
                f"{owned} > 0 ? {edges}.divert({address}, k, plane * height + i) : {address}"
            )
        row = self._hoisted(f"{room} >= in_whole_vectors(width) ? {address} : {self.sweep.scratch(1)}")
        self.stores.append(f"store({row} + j, (Vector){value});")
        self.after.append(f"if ({owned} > 0 && {row} != {address}) copy({address}, {row}, {width});")
