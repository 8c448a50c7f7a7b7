"""The order of work in one pass over the images.

Planes that read one another unshifted share a *stage*, which is one loop along a row. A stage works a few rows
ahead of those that read it, and leaves its rows for them in a small ring. Each thread takes a strip of rows, and
starts a little above it to fill its rings. It takes that strip through every slice of a volume in turn, so a stage
can work some slices ahead too, and its ring then holds as many strips. Beyond an image's edge a plane holds rubbish,
which nothing uses.
"""

from collections import defaultdict
from collections.abc import Sequence
from graphlib import TopologicalSorter

from torchbilevel._accelerate.stencil.graph import Buffer, Plane, Read, Shift, Sink, Unsupported

#: No read goes further, along any axis: around a periodic edge, each strip would need the whole image.
#: It is also the margin on either side of a scratch row, and a whole number of vectors.
REACH = 16


class Pipeline:
    """For writing the ``sinks``. ``kept`` stands in for planes that an earlier pass has left in memory.

    Stage 0 is the last. Stage k works ``lead[k]`` ahead, and starts ``warm_up`` rows early. A ring's rows are read
    up to ``delays[plane]`` after they are written. ``loads`` are the reads of memory, each with its stage; a strip
    needs ``halo`` rows of its neighbours'.
    """

    def __init__(self, sinks: Sequence[Sink], kept: dict[Plane, Plane]) -> None:
        self.sinks, self.kept = sinks, kept
        needs = self._needs()
        self.stage = stage = _stages(
            {plane: [read for read in reads if not read.plane.cheap] for plane, reads in needs.items()},
            [sink.plane for sink in sinks],
        )
        reads = sorted(((stage[p], read) for p in needs for read in needs[p]), key=lambda pair: pair[0])
        across = [(k, read) for k, read in reads if not read.plane.cheap and stage[read.plane] != k]
        # `first` is the first row, from a strip's top, that anything needs of a stage.
        first = [0] * (1 + max(stage.values()))
        self.lead = [Shift()] * len(first)
        for k, (plane, shift) in across:
            self.lead[stage[plane]] = _furthest(self.lead[stage[plane]], self.lead[k].plus(shift))
            first[stage[plane]] = min(first[stage[plane]], first[k] + shift.rows)
        self.warm_up = max(ahead.rows - top for ahead, top in zip(self.lead, first, strict=True))
        self.delays: dict[Plane, Shift] = defaultdict(Shift)
        for k, (plane, shift) in across:
            delay = self.lead[stage[plane]].plus(-self.lead[k].plus(shift))
            self.delays[plane] = _furthest(self.delays[plane], delay)
        self.loads = [(k, read) for k, read in reads if read.plane.view]
        self.loads += [(stage[sink.plane], Read(sink.plane)) for sink in sinks if sink.plane.view]
        rows = (max(self.lead[k].rows + x.shift.rows, -first[k] - x.shift.rows) for k, x in self.loads)
        self.halo = max([1, *rows])
        if max(self.warm_up, self.halo, *(abs(x) for _, read in reads for x in read.shift[::2])) > REACH:
            raise Unsupported("a shift that reaches far")

    def reads(self, read: Read) -> list[Read]:
        """What computing ``read`` takes."""
        own = (x._replace(plane=self.kept.get(x.plane, x.plane)) for x in read.plane.reads)
        return [x.shifted(read.shift) for x in own]

    def _needs(self) -> dict[Plane, list[Read]]:
        """For each plane that has a stage, those that it reads, directly or by way of cheap ones."""
        needs: dict[Plane, list[Read]] = {}
        waiting = [sink.plane for sink in self.sinks]
        while waiting:
            if (plane := waiting.pop()) not in needs:
                found = needs[plane] = self.reads(Read(plane))
                for read in found:
                    if read.plane.cheap:
                        found += [x for x in self.reads(read) if x not in found]
                    else:
                        waiting.append(read.plane)
        return needs

    def has_read(self, buffer: Buffer, sink: Sink | None) -> bool:
        """Whether a strip is done with each entry of ``buffer`` when ``sink`` writes its own, or never reads it."""
        for k, (plane, shift) in self.loads:
            if plane.view and plane.view.buffer is buffer:
                if sink is None or plane.view[1:3] != sink.target[1:3]:
                    return False
                writer = self.stage[sink.plane]
                slices, rows, _ = self.lead[k].plus(shift).plus(-self.lead[writer])
                if (slices, rows, k - writer, shift.columns) < (0, 0, 0, 0):
                    return False
        return True


def _furthest(a: Shift, b: Shift) -> Shift:
    """In slices and in rows. A row is done whole, so no stage is ahead in columns."""
    return Shift(max(a.slices, b.slices), max(a.rows, b.rows))


def _stages(sources: dict[Plane, list[Read]], written: list[Plane]) -> dict[Plane, int]:
    """What is written comes as early as it can, and the rest as late as its readers allow. That needs few rings."""
    order = list(TopologicalSorter({p: [read.plane for read in sources[p]] for p in sources}).static_order())
    shifts: dict[Plane, int] = {}
    for plane in order:
        shifts[plane] = max((shifts[x] + bool(shift) for x, shift in sources[plane]), default=0)
    stages = dict.fromkeys(order, 0) | {plane: max(shifts.values()) - shifts[plane] for plane in written}
    for plane in reversed(order):
        for source, shift in sources[plane]:
            stages[source] = max(stages[source], stages[plane] + bool(shift))
    return stages
