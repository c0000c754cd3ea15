"""The loop of a comparison: feed the fleet an interval, then ask it, and let every rival decide.

An interval passes three stages, and waits before each for as long as later rows can matter to it:

1. It **closes** when a row of a later interval comes. The fleet and the rivals decide on it.
2. Its **work is known** a row span later, since a sum describes the time before it.
3. It is **scored** once every policy's servers are known until the deadline of that work.
"""

from collections import deque
from collections.abc import Callable
from typing import Final

import numpy as np
from librt.vecs import vec

from steadyfleet._engine.batch import Batch
from steadyfleet._engine.engine import Engine
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._records import Move
from steadyfleet.compare._compiled.hindsight import BestFixed, Clairvoyant
from steadyfleet.compare._compiled.pool import Pool, Sample, ScoredNode
from steadyfleet.compare._compiled.rival import Rival
from steadyfleet.compare._compiled.scorer import Scorer
from steadyfleet.compare._compiled.work import Interval, Sums, Work, cells_of
from steadyfleet.compare._results import IntervalResult

OURS: Final = "steadyfleet"
NEVER_MOVE: Final = "never-move"


class Run:
    """Without `in_full`, there is no `never-move` and no `best-fixed`, and no gap is measured."""

    def __init__(
        self, engine: Engine, pool: Pool, rivals: list[Rival], warmup: int, in_full: bool
    ) -> None:
        self._engine, self._pool, self.rivals, self._warmup = engine, pool, rivals, warmup
        self.ours, self.never_move = Scorer(OURS, pool), Scorer(NEVER_MOVE, pool)
        self.best_fixed = BestFixed(pool) if in_full else None
        self.on_interval: Callable[[IntervalResult], None] | None = None
        self._others = [rival.scorer for rival in rivals] + ([self.never_move] if in_full else [])
        self._clairvoyants = [rival for rival in rivals if isinstance(rival, Clairvoyant)]
        self._lag = pool.longest_deadline + max([0] + [c.lookahead for c in self._clairvoyants])
        self._in_full = self._is_copying = in_full
        """never-move copies the fleet's moves until the warm-up is over and the pool is full."""
        self._reads_demand = in_full or any(rival.reads_demand for rival in rivals)
        self._no_sample = Sample(pool, [], 0.0)
        self._delay = pool.rule.delay_ms

        self._placement = engine.allocator.servers_by_name()
        for node in engine.nodes.all:
            pool.node(node.name)
        engine.settle_if_needed()
        self.clock = self._start = self._moved_at = NO_CLOCK
        """The latest time seen, the start of the open interval, and the fleet's last move."""
        self._rows: list[Work] = []
        self._second, self._second_from = NO_CLOCK, 0
        """The second of the latest row, and where the rows of that second begin."""
        self._sums = Sums(pool.row_span)
        self._closed: deque[Interval] = deque()
        self._known: deque[Interval] = deque()

    def feed(self, batch: Batch) -> None:
        """A late or undated request counts at the clock. Those before any clock are not scored."""
        pool, times, weights, fed = self._pool, batch.times, batch.weights, 0
        found: list[ScoredNode | None] = [None] * len(batch.names)
        for row in range(len(batch.nodes)):
            if len(times) and times[row] > self.clock:
                self.clock = int(times[row])
                # A sum whose time is the end of an interval belongs to that interval.
                time = self.clock - 1 if pool.row_span else self.clock
                if time >= self._start + pool.interval:
                    self._engine.feed(batch, fed, row)
                    fed = int(row)
                    self._go_to(time // pool.interval * pool.interval)
            name = batch.nodes[row]
            node = found[name]
            if node is None:
                node = found[name] = pool.node(pool.rule.node_named(batch.names[name]))
            if self.clock != NO_CLOCK:
                self._add_row(node, weights[row] if len(weights) else 1.0)
        self._engine.feed(batch, fed, len(batch.nodes))

    def finish(self) -> None:
        self._close(self._start + self._pool.interval, is_last=True)
        self.never_move.moves = self.never_move.units_started = 0

    def _add_row(self, node: ScoredNode, weight: float) -> None:
        rows, time, takes_sums = self._rows, self.clock, self._pool.row_span > 0
        second = (time + 999 if takes_sums else time) // 1000
        if second != self._second:
            self._second, self._second_from = second, len(rows)
        place = node.last_row
        if not (self._second_from <= place < len(rows) and rows[place].node is node):
            node.last_row = place = len(rows)
            rows.append(Work(node, time, time, 0.0))
        row = rows[place]
        row.end = time
        row.weight += weight
        if weight == 0 and not takes_sums:
            row.weightless += 1

    def _begin(self) -> None:
        pool = self._pool
        start = (self.clock - pool.row_span) // pool.interval * pool.interval
        self._start = self._moved_at = pool.scored_until = start
        pool.scored_from = start + self._warmup
        for name, servers in self._placement.items():
            self.ours.start_with(pool.node(name), servers)
            self.never_move.start_with(pool.node(name), servers)
        for rival in self.rivals:
            rival.begin(start, self._placement, self._engine.allocator.moves)

    def _go_to(self, start: int) -> None:
        """Close every interval before this time, and a silence up to the fleet's next event."""
        if self._start == NO_CLOCK:
            self._begin()
        pool, length = self._pool, self._pool.interval
        silent_until = (start - pool.row_span) // length * length
        while self._start < start:
            end = self._start + length
            if not self._rows:
                event = -((self._delay - self._engine.next_change()) // length) * length
                end = max(end, min(event, silent_until))
                if self._start < pool.scored_from:
                    end = min(end, pool.scored_from)
            # With sums, the fleet closes its slot a moment after the end, unless a row is sooner.
            self._engine.advance(min(end + self._delay, self.clock))
            self._close(end, is_last=False)

    def _close(self, end: int, is_last: bool) -> None:
        interval = Interval(self._start, end, self._rows, self._sample())
        self._start, self._rows, self._second = end, [], NO_CLOCK
        if is_last:
            interval.now, interval.is_last = self.clock, True
        interval.moves = self._engine.take_moves()
        for move in interval.moves:
            self._follow(move, interval.start)
        if self.on_interval is not None:
            interval.servers = self.ours.placement()
            interval.gap = self.ours.gap(interval.sample)
        for rival in self.rivals:
            rival.decide(interval)
        if self._in_full and interval.start >= self._pool.scored_from:
            self._measure_gaps(interval.sample)

        span = self._pool.row_span
        if not span:
            return self._know(interval, interval.rows)
        self._sums.add(interval.rows)
        self._closed.append(interval)
        while self._closed and (is_last or self._closed[0].end + span <= end):
            oldest = self._closed.popleft()
            self._know(oldest, self._sums.take(oldest.start, oldest.end))
        return None

    def _sample(self) -> Sample:
        if not self._reads_demand:
            return self._no_sample
        optimum = self._engine.optimal_cost() if self._in_full else 0.0
        return Sample(self._pool, self._engine.nodes.all, optimum)

    def _follow(self, move: Move, start: int) -> None:
        dated = start if move.time is None else move.time
        time = self._moved_at = max(max(self._moved_at, start), dated)
        self.ours.follow(move, time)
        is_filling = move.source is None or move.time is None
        self._is_copying = self._is_copying and (is_filling or start < self._pool.scored_from)
        if self._is_copying:
            self.never_move.follow(move, time)

    def _measure_gaps(self, sample: Sample) -> None:
        self.ours.measure_gap(sample)
        self.never_move.measure_gap(sample)
        for rival in self.rivals:
            if not isinstance(rival, Clairvoyant):
                rival.scorer.measure_gap(sample)

    def _know(self, interval: Interval, work: list[Work]) -> None:
        interval.cells = cells_of(work, may_overlap=self._pool.row_span > 0)
        for clairvoyant in self._clairvoyants:
            clairvoyant.foresee(interval)
        self._known.append(interval)
        final_until = NEVER if interval.is_last else interval.end - self._lag
        while self._known and self._known[0].end <= final_until:
            self._score(self._known.popleft())

    def _score(self, interval: Interval) -> None:
        for cell in interval.cells:
            if interval.start >= self._pool.scored_from:
                cell.node.arrivals += cell.arrivals
                cell.node.weightless += cell.weightless
            cell.unserved, cell.missed = self.ours.serve(cell, interval)
            for scorer in self._others:
                scorer.serve(cell, interval)
        if self.best_fixed is not None:
            self.best_fixed.add(interval)
        if self.on_interval is not None:
            self.on_interval(self._result(interval))
        self._pool.scored_until = interval.end

    def _result(self, interval: Interval) -> IntervalResult:
        pool, size = self._pool, len(self._pool.nodes)
        table = vec[float]([0.0] * (5 * size))
        for cell in interval.cells:
            index = cell.node.index
            table[index], table[size + index] = cell.arrivals, cell.unserved
            table[2 * size + index] = cell.missed
        for node in pool.nodes:
            table[3 * size + node.index] = self.ours.ready(node, interval)
        for index, held in enumerate(interval.servers):
            table[4 * size + index] = float(held)
        arrivals, unserved, missed, ready, servers = np.array(table).reshape(5, size)
        return IntervalResult(
            start=interval.start,
            intervals=(interval.end - interval.start) / pool.interval,
            scored=interval.start >= pool.scored_from,
            names=pool.names,
            arrivals=arrivals,
            unserved=unserved,
            missed=missed,
            servers=servers.astype(np.int64),
            ready=ready,
            service_cost=interval.sample.optimum + interval.gap,
            optimal_cost=interval.sample.optimum,
            moves=interval.moves,
        )
