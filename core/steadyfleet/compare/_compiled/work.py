"""An interval's rows, and the work that they describe."""

from steadyfleet._records import Move
from steadyfleet.compare._compiled.pool import Sample, ScoredNode


class Work:
    """A weight that arrives at a node evenly from `start` to `end`, or at once if they are equal.

    A **row** is all that a node's requests, or its sums, with stamps in one second add up to.
    """

    def __init__(self, node: ScoredNode, start: int, end: int, weight: float) -> None:
        self.node, self.start, self.end, self.weight = node, start, end, weight
        self.weightless = 0
        """How many of the requests weighed 0."""


class Cell:
    """One node's work in one interval."""

    def __init__(self, node: ScoredNode) -> None:
        self.node = node
        self.arrivals = 0.0
        self.weightless = 0
        self.queued: list[Work] = []
        """At a node with a deadline: the work in order of time, with no overlap."""


class Interval:
    """An interval that has ended, or several with no request."""

    def __init__(self, start: int, end: int, rows: list[Work], sample: Sample) -> None:
        self.start, self.end, self.rows, self.sample = start, end, rows, sample
        self.now = end
        """The last interval of a recording is scored whole, but only reaches its last request."""
        self.is_last = False
        self.moves: list[Move] = []
        """The fleet's."""
        self.work: list[Work] = []
        self.cells: list[Cell] = []
        """Both are set once no later sum can reach into the interval."""
        self._finer: dict[int, list[Work]] = {}

    def finer_sums(self, span: int) -> list[Work]:
        """The work as the rows of sums over a shorter span, in order of time."""
        if span not in self._finer:
            rows: list[Work] = []
            time = self.start // span * span
            while self.work and time < self.end:
                for item in self.work:
                    if (inside := min(item.end, time + span) - max(item.start, time)) > 0:
                        weight = item.weight * inside / (item.end - item.start)
                        rows.append(Work(item.node, time + span, time + span, weight))
                time += span
            self._finer[span] = rows
        return self._finer[span]


def cells_of(work: list[Work], may_overlap: bool) -> list[Cell]:
    cells: dict[int, Cell] = {}
    for item in work:
        cell = cells.get(item.node.index)
        if cell is None:
            cell = cells[item.node.index] = Cell(item.node)
        cell.arrivals += item.weight
        cell.weightless += item.weightless
        if item.node.deadline and item.weight > 0:
            cell.queued.append(item)
    found = list(cells.values())
    for each in found:
        if may_overlap and len(each.queued) > 1:
            each.queued = _without_overlaps(each.queued)
    return found


class Sums:
    """Spreads each sum evenly over the span that ends at its time, and cuts that into intervals."""

    def __init__(self, span: int) -> None:
        self._span = span
        self._rows: list[Work] = []

    def add(self, rows: list[Work]) -> None:
        self._rows += [row for row in rows if row.weight > 0]

    def take(self, start: int, end: int) -> list[Work]:
        """The work that arrives from `start` to `end`. Earlier work is forgotten."""
        parts: list[Work] = []
        for row in self._rows:
            begins = row.start - self._span
            first, last = max(begins, start), min(row.end, end)
            if first < last:
                share = (last - first) / (row.end - begins)
                parts.append(Work(row.node, first, last, row.weight * share))
        self._rows = [row for row in self._rows if row.end > end]
        return parts


def _without_overlaps(work: list[Work]) -> list[Work]:
    """The same arrivals at one node, cut wherever their rate changes."""
    steps: list[tuple[int, int, float]] = []
    for item in work:
        own = item.weight / (item.end - item.start)
        steps += [(item.start, 1, own), (item.end, -1, -own)]
    parts: list[Work] = []
    since, under_way, rate = 0, 0, 0.0
    for time, more, faster in sorted(steps):
        if rate > 0 and time > since:
            parts.append(Work(work[0].node, since, time, rate * (time - since)))
        since, under_way = time, under_way + more
        rate = rate + faster if under_way else 0.0
    return parts
