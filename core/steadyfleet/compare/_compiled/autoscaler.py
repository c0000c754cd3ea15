"""What all simulated autoscalers share: a metric of each node's rate, read at fixed ticks.

A node is evaluated only at the ticks at which its metric changes, or at which its rule says that
its answer may. So the CPU time grows with the requests, and not with the time that they span.
"""

from typing import Final

from steadyfleet._engine.timeline import Timeline
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet.compare._compiled.allocator import Allocator, Claim
from steadyfleet.compare._compiled.pool import Pool, ScoredNode
from steadyfleet.compare._compiled.rival import Rival
from steadyfleet.compare._compiled.series import Series
from steadyfleet.compare._compiled.work import Interval, Work

_SCRAPE: Final = 15_000
"""The usual time between two readings of a metric."""


class Ticks:
    """When an autoscaler looks, and since when there has been anything to see."""

    def __init__(self, length: int, row_span: int) -> None:
        self.length, self.row_span = length, row_span
        self.first = self.first_sum = NO_CLOCK
        """The tick at the start, and the time of the first sum."""

    def at_or_after(self, time: int) -> int:
        return -(-time // self.length)

    def seeing(self, time: int) -> int:
        """A sum is known from its time, and a request after it."""
        return self.at_or_after(time if self.row_span else time + 1)

    def whole(self, window: int) -> int:
        """A window in whole ticks or whole sums. A shorter one would see each sum as a burst."""
        unit = self.row_span or self.length
        return -(-window // unit) * unit

    def observed(self, tick: int) -> int:
        """The milliseconds of traffic that this tick knows."""
        if self.row_span:
            return (
                max(0, tick * self.length - self.first_sum) // self.row_span + 1
            ) * self.row_span
        return max(1, tick - self.first) * self.length


class Window:
    """One node's work in the last `length` milliseconds."""

    def __init__(self, ticks: Ticks, length: int) -> None:
        self._ticks, self.length = ticks, ticks.whole(length)
        self._total = 0.0
        self.leaving = Series()
        """The work in the window, by the tick at which it leaves."""

    def add(self, row: Work, tick: int) -> None:
        since = row.end if self._ticks.row_span else tick * self._ticks.length
        self.leaving.add(self._ticks.at_or_after(since + self.length), row.weight)
        self._total += row.weight

    def total(self, tick: int) -> float:
        while self.leaving.time(0) <= tick:
            left = self._total - self.leaving.take_first()
            self._total = max(left, 0.0) if self.leaving.size else 0.0
        return self._total

    def rate(self, tick: int) -> float:
        """The work for each millisecond. At the start, that is the mean of a shorter time."""
        return self.total(tick) / min(self.length, self._ticks.observed(tick))

    def rate_changes_at(self, tick: int) -> int:
        """The next tick at which the rate changes with no new row."""
        is_filling = self._total > 0 and self._ticks.observed(tick) < self.length
        return tick + 1 if is_filling else self.leaving.time(0)


class Scaler(Claim):
    """One node's autoscaler."""

    def __init__(self, node: ScoredNode, servers: int, window: Window) -> None:
        super().__init__(node, servers)
        self.replicas, self.window = servers, window
        self.due_at = self.filed_for = NEVER
        """The tick at which it is next evaluated, and the last such tick put in the timeline."""

    def arrive(self, row: Work, tick: int) -> None:
        self.window.add(row, tick)

    def step(self, tick: int) -> int:
        """Set `replicas`. Returns the next tick at which they may change with no new row."""
        raise NotImplementedError

    def work_in(self, interval: int, tick: int) -> float:
        """What the node's metric now expects in an interval."""
        return self.window.rate(tick) * interval

    def within_limits(self, replicas: int) -> int:
        return max(self.node.least, min(self.node.most, replicas))


class Autoscaler(Rival):
    """`window` is that of the rate, and `target` the share of a replica's capacity to aim at.

    A real autoscaler does not wait for the recording's sums. So where its window is shorter than
    their span, it sees each sum arrive evenly, a window at a time.
    """

    def __init__(
        self, name: str, pool: Pool, tick: int, window: int, target: float, by_copy: bool = False
    ) -> None:
        super().__init__(name, pool)
        span = min(pool.row_span, -(-window // _SCRAPE) * _SCRAPE)
        self.is_late = span < pool.row_span
        self.ticks, self.window, self.target = Ticks(tick, span), window, target
        self.allocator = Allocator(pool, self.scorer, by_copy)
        self._scalers: list[Scaler] = []
        self._unseen: list[Work] = []
        self._soon: list[Scaler] = []
        self._soon_at = NEVER
        self._later = Timeline()
        """The scalers that are due at the tick `_soon_at`, and those that are due after it."""

    def new_scaler(self, node: ScoredNode, servers: int, start: int) -> Scaler:
        raise NotImplementedError

    def aim(self, node: ScoredNode) -> float:
        """The rate at which one of the node's replicas is at the target."""
        return self.target * node.capacity / self.pool.interval

    def decide(self, interval: Interval) -> None:
        ticks, last = self.ticks, interval.now // self.ticks.length
        if interval.is_last:  # The fleet has answered the last request, so this may answer it too.
            last = ticks.seeing(interval.now)
        self._add_nodes(interval.start)
        rows, seen = self._unseen, 0
        for row in interval.finer_sums(ticks.row_span) if self.is_late else interval.rows:
            if row.weight > 0 or not ticks.row_span:
                rows.append(row)
        if rows and ticks.first_sum == NO_CLOCK:
            ticks.first_sum = rows[0].end
        while True:
            next_row = ticks.seeing(rows[seen].end) if seen < len(rows) else NEVER
            tick = min(min(next_row, self._soon_at), self._later.next_time())
            if tick > last:
                break
            while seen < len(rows) and ticks.seeing(rows[seen].end) == tick:
                scaler = self._scalers[rows[seen].node.index]
                scaler.arrive(rows[seen], tick)
                self._call_soon(scaler, tick)
                seen += 1
            self._tick(tick)
        if seen:
            self._unseen = rows[seen:]
        if self.allocator.waiting:
            for each in self._scalers:
                each.load = (
                    each.work_in(self.pool.interval, last) if each.held or each.wanted else 0.0
                )
            self.allocator.preempt(max(interval.now, last * ticks.length))

    def _add_nodes(self, start: int) -> None:
        if self.ticks.first == NO_CLOCK:
            self.ticks.first = start // self.ticks.length
        for index in range(len(self._scalers), len(self.pool.nodes)):
            node = self.pool.nodes[index]
            scaler = self.new_scaler(node, self.scorer.servers(node), start)
            self._scalers.append(scaler)
            self.allocator.claims.append(scaler)
            if scaler.replicas:
                self._call_soon(scaler, start // self.ticks.length + 1)

    def _call_soon(self, scaler: Scaler, tick: int) -> None:
        """Evaluate a scaler at this tick, which is the next."""
        scaler.due_at = self._soon_at = tick
        self._soon.append(scaler)

    def _tick(self, tick: int) -> None:
        due, self._soon, self._soon_at = self._soon, [], NEVER
        while self._later.next_time() == tick:
            due.append(self._scalers[self._later.take()[0]])
        changed: list[int] = []
        for scaler in due:
            if scaler.due_at != tick:
                continue
            scaler.due_at = scaler.step(tick)
            if scaler.due_at <= tick + 1:
                self._call_soon(scaler, tick + 1)
            elif scaler.due_at < NEVER and scaler.due_at != scaler.filed_for:
                scaler.filed_for = scaler.due_at
                self._later.add(scaler.due_at, scaler.node.index)
            if scaler.replicas != scaler.wanted:
                changed.append(scaler.node.index)
        if changed:
            changed.sort()
            time = tick * self.ticks.length
            for index in changed:
                self.allocator.want(time, self._scalers[index], self._scalers[index].replicas)
            self.allocator.hand_out(time)
