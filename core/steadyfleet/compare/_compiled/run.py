"""The loop of a comparison: feed the fleet an interval, then ask it, and let every rival decide.

An interval passes three stages, and waits before each for as long as later rows can matter to it:

1. It **closes** when a row of a later interval comes. The fleet and the rivals decide on it.
2. Its **work is known** a row span later, since a sum describes the time before it. The rivals
   that see finer data than the sums, or the future, decide on it only then.
3. It is **scored** once every policy's servers are known until the deadline of that work.
"""

from collections import deque
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from steadyfleet._engine.batch import Batch
from steadyfleet._engine.engine import Engine
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._records import Move
from steadyfleet.compare._compiled.hindsight import BestFixed
from steadyfleet.compare._compiled.pool import Pool, Sample, ScoredNode
from steadyfleet.compare._compiled.recorder import Recorder
from steadyfleet.compare._compiled.rival import Rival
from steadyfleet.compare._compiled.scorer import Scorer, Waits
from steadyfleet.compare._compiled.work import Interval, Sums, Work, cells_of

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
        self.recorder: Recorder | None = None
        self.failures = Waits(pool)
        """The work that really failed at nodes with a deadline, over time."""
        self._others = [rival.scorer for rival in rivals] + ([self.never_move] if in_full else [])
        self._lag = pool.longest_deadline + max([0] + [rival.lookahead for rival in rivals])
        self._in_full = self._is_copying = in_full
        """never-move copies the fleet's moves until the warm-up is over and the pool is full."""
        self._reads_demand = in_full or any(rival.reads_demand for rival in rivals)
        self._no_sample = Sample(pool, [])
        self._delay = pool.rule.delay_ms

        self._placement: dict[str, int] = {}
        self.take_placement()
        self.clock = self._start = self._moved_at = NO_CLOCK
        """The latest time seen, the start of the open interval, and the fleet's last move."""
        self._rows: list[Work] = []
        self._second, self._second_from = NO_CLOCK, 0
        """The second of the latest row, and where the rows of that second begin."""
        self._sums = Sums(pool.row_span)
        self._closed: deque[Interval] = deque()
        self._known: deque[Interval] = deque()

    def take_placement(self) -> None:
        """Before the first row: every policy starts with the fleet's servers, which are ready."""
        self._placement = self._engine.allocator.servers_by_name()
        for node in self._engine.nodes.all:
            self._pool.node(node.name)

    def feed(self, batch: Batch, failed: vec[i64]) -> None:
        """A late or undated request counts at the clock. Those before any clock are not scored.

        `failed` is empty, or is 1 for each row that really failed.
        """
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
                weight = weights[row] if len(weights) else 1.0
                self._add_row(node, weight)
                if len(failed) and failed[row]:
                    self._add_failure(node, weight)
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

    def _add_failure(self, node: ScoredNode, weight: float) -> None:
        if (scored_for := self._start - self._pool.scored_from) >= 0:
            node.failed += weight
            if node.deadline:
                self.failures.add(scored_for, 0.0, weight, 0.0)

    def _begin(self) -> None:
        pool = self._pool
        start = pool.first_start(self.clock)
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
        if self._has_gaps(interval):
            sample = interval.sample
            self.ours.worst_gap = max(self.ours.worst_gap, sample.total - sample.optimum)
            self.never_move.measure_gap(sample)
        self._let_decide(interval, late=False)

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
        sample = Sample(self._pool, self._engine.nodes.all)
        if self._in_full:
            sample.optimum = self._engine.optimal_cost()
            sample.total = self._engine.allocator.placement.total()
        return sample

    def _follow(self, move: Move, start: int) -> None:
        dated = start if move.time is None else move.time
        time = self._moved_at = max(max(self._moved_at, start), dated)
        self.ours.follow(move, time)
        is_filling = move.source is None or move.time is None
        self._is_copying = self._is_copying and (is_filling or start < self._pool.scored_from)
        if self._is_copying:
            self.never_move.follow(move, time)

    def _has_gaps(self, interval: Interval) -> bool:
        return self._in_full and interval.start >= self._pool.scored_from

    def _let_decide(self, interval: Interval, late: bool) -> None:
        for rival in self.rivals:
            if rival.is_late == late:
                rival.decide(interval)
                if self._has_gaps(interval):
                    rival.measure_gap(interval)

    def _know(self, interval: Interval, work: list[Work]) -> None:
        interval.work, interval.cells = work, cells_of(work, may_overlap=self._pool.row_span > 0)
        self._let_decide(interval, late=True)
        self._known.append(interval)
        final_until = NEVER if interval.is_last else interval.end - self._lag
        while self._known and self._known[0].end <= final_until:
            self._score(self._known.popleft())

    def _score(self, interval: Interval) -> None:
        for cell in interval.cells:
            if interval.start >= self._pool.scored_from:
                cell.node.arrivals += cell.arrivals
                cell.node.weightless += cell.weightless
            lost = self.ours.serve(cell, interval)
            if self.recorder is not None:
                can_serve = cell.node.capacity * self.ours.ready(cell.node, interval)
                self.recorder.add_cell(interval.start, cell, can_serve, lost)
            for scorer in self._others:
                scorer.serve(cell, interval)
        if self.best_fixed is not None:
            self.best_fixed.add(interval)
        if self.recorder is not None:
            self.recorder.add_interval(interval)
        self._pool.scored_until = interval.end
