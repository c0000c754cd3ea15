"""Runs the fleet over the requests in one pass, and lets every rival decide after each interval."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet import NO_TIME, Fleet, Move, Settings, SettingsError
from steadyfleet._arrays import Floats, Ints
from steadyfleet._demand.protocol import Noise
from steadyfleet._limits import NEVER
from steadyfleet._requests import Requests, gather
from steadyfleet._sampler import Sampler
from steadyfleet._settings.settings import rule_of
from steadyfleet._settings.units import duration_ms
from steadyfleet.compare._block import EndedPeriod
from steadyfleet.compare._nodes import ScoredNodes
from steadyfleet.compare._policy import CompareError, DemandCosts, Period, Policy
from steadyfleet.compare._rivals.hindsight import BestFixed, Clairvoyant
from steadyfleet.compare._rivals.named import RIVALS, RecordedCounts, rival
from steadyfleet.compare._rows import RowBuffer, SumSpreader, WorkItems, totals
from steadyfleet.compare._runner import PolicyRunner, record_move
from steadyfleet.compare._scoreboard import NEVER_MOVE, OURS, Scoreboard
from steadyfleet.compare._scores import ComparisonResults, IntervalResult, Score

MAX_POLICIES = 64
MAX_LAG_INTERVALS = 20_000
"""An interval is kept until a row span and a deadline have passed. This many may be kept."""


class _Batch(NamedTuple):
    """The requests of one call of `feed`."""

    nodes: Ints
    names: Sequence[str]
    numbers: Ints
    """The comparison's number for each name, or -1 until that is looked up."""
    weights: Floats | None
    clock: Ints
    intervals: deque[tuple[int, slice]]
    """The start and the rows of each interval that the comparison has yet to take."""


class Comparison:
    """Scores a fleet with these settings, `never-move`, `best-fixed` and the given policies.

    A policy is a `Policy`, or the name of a rival such as `"hpa"` or `"periodic:6h"`. `warmup`
    counts from the start of the first request's interval, and is rounded up to whole intervals.
    With a row span, that is the interval in which the first row's span begins.
    """

    _IN_FULL = True

    def __init__(
        self,
        settings: Settings,
        policies: Iterable[Policy | str] = RIVALS,
        warmup: str | None = None,
    ) -> None:
        self._fleet, self._rule = Fleet(settings), rule_of(settings)
        self._nodes = scored_nodes = ScoredNodes(self._fleet, needs_optimum=self._IN_FULL)
        pool = self._pool = scored_nodes.pool
        try:
            self._warmup = -(-duration_ms(warmup or "0s") // pool.interval) * pool.interval
        except ValueError:
            raise SettingsError(f"warmup: expected a time such as 7d, not {warmup!r}.") from None
        if pool.row_span + scored_nodes.longest_deadline > MAX_LAG_INTERVALS * pool.interval:
            raise SettingsError(
                f"the row span and the deadline add up to more than {MAX_LAG_INTERVALS:,}"
                " intervals, which is more than a comparison keeps. Use a longer interval."
            )
        self._policies = [rival(each) if isinstance(each, str) else each for each in policies]
        _check_names(self._policies)
        for policy in self._policies:
            if isinstance(policy, Clairvoyant):
                policy.plan_for(pool.interval, scored_nodes.longest_move)

        self._lookahead = max((policy._lookahead for policy in self._policies), default=0)
        self._is_sampled = self._IN_FULL or bool(self._policies)
        """False if nothing reads the fleet's demand, so that the fleet may run a batch ahead."""
        if self._is_sampled and self._rule.clocked:
            self._fleet._engine.sampler = Sampler(self._rule, self._take_sample)

        self._first_servers = scored_nodes.vector(self._fleet.placement)
        self._copying = self._IN_FULL
        """True while never-move still copies the fleet's moves."""
        self._runners: list[PolicyRunner] = []
        self._on_interval: Callable[[IntervalResult], None] | None = None
        self._clock: int | None = None
        self._start = self._scored_from = self._moved_at = 0
        """The open interval's start, the warm-up's end, and the time of the fleet's last move."""
        self._rows = RowBuffer(sums=pool.row_span > 0)
        self._spreader = SumSpreader(pool.row_span)
        self._unspread: deque[tuple[EndedPeriod, Period | None]] = deque()
        """Periods that have been decided on, but into which a later sum may still reach."""
        self._moves = deque(self._fleet.settle())
        self._sampled_at = NO_TIME
        self._costs: DemandCosts
        self._ended = False
        self._results: ComparisonResults | None = None

    def feed(
        self,
        nodes: ArrayLike | Sequence[str],
        weights: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        """Take requests as `Fleet.feed` does. A late or undated request gets the latest time."""
        if self._ended:
            raise CompareError("this comparison is finished. Start another.")
        requests, names = gather(nodes, weights, times, None, names, allow_ends=False)
        if not len(requests):
            return
        names = list(map(self._rule.node_named, names))
        if requests.times is None:
            requests.times = np.full(len(requests), NO_TIME)
        clock = np.maximum.accumulate(requests.times)
        if self._clock is not None:
            clock = np.maximum(clock, self._clock)
        numbers = np.full(len(names), -1)
        if undated := int(clock.searchsorted(NO_TIME, side="right")):
            self._nodes.translate(requests.nodes[:undated], names, numbers)
            self._feed_fleet(requests[:undated], names)
            requests, clock = requests[undated:], clock[undated:]
            if not len(requests):
                return

        interval, span = self._pool.interval, self._pool.row_span
        if self._clock is None:
            self._begin((clock.item(0) - span) // interval * interval)
        self._clock = clock.item(-1)
        # A sum whose time is the end of an interval belongs to that interval.
        starts = (clock - bool(span)) // interval * interval
        cuts = [0, *((starts[1:] != starts[:-1]).nonzero()[0] + 1).tolist(), len(starts)]
        intervals = deque((starts.item(first), slice(first, end)) for first, end in pairwise(cuts))
        weights = self._rule.raised(requests.weights, len(requests))
        self._batch = _Batch(requests.nodes, names, numbers, weights, clock, intervals)
        if self._is_sampled and not self._rule.clocked:
            # Such a fleet does not follow the time, so it cannot sample itself.
            for start, rows in list(intervals):
                self._take_rows(before=start + 1)
                self._feed_fleet(requests[rows], names)
                self._costs = self._nodes.present_costs()
        else:
            self._feed_fleet(requests, names)
            self._take_rows(before=NEVER)

    def finish(self) -> list[Score]:
        """Score the last interval, and sum up. steadyfleet comes first."""
        return list(self._finish().scores)

    def _finish(self) -> ComparisonResults:
        if self._clock is None:
            raise CompareError("no request has a time, so there are no intervals to score.")
        if not self._ended:
            self._ended, self._costs = True, self._nodes.present_costs()
            self._close(self._clock, last=True)
        self._results = self._results or self._board.results(self._clock, self._warmup > 0)
        return self._results

    def _begin(self, start: int) -> None:
        self._start = self._moved_at = start
        self._scored_from = start + self._warmup
        scored_nodes, self._costs = self._nodes, self._nodes.present_costs()
        board = self._board = Scoreboard(
            self._pool, self._scored_from, scored_nodes.longest_deadline, self._IN_FULL
        )
        board.on_interval = self._on_interval
        self._ours = board.new_scorer(OURS, self._first_servers)
        if self._IN_FULL:
            self._never_move = board.new_scorer(NEVER_MOVE, self._first_servers)
        for policy in self._policies:
            if isinstance(policy, RecordedCounts):
                counts = {change.node: change.servers for change in policy.until(start)}
                scorer = board.new_scorer(policy.name, scored_nodes.vector(counts))
            else:
                # A rival starts with the fleet's moves that meet each node's `min` and `max`.
                scorer = board.new_scorer(policy.name, self._first_servers)
                for move in self._moves:
                    record_move(scorer, move, start, scored_nodes.node_id, not self._warmup)
            self._runners.append(PolicyRunner(policy, scorer, scored_nodes.node_id))

    def _feed_fleet(self, requests: Requests, names: Sequence[str]) -> None:
        nodes = requests.nodes
        if len(names) > 2 * len(nodes) + 128:
            # The fleet looks up every name that it is given, at each call.
            distinct, nodes = np.unique(nodes, return_inverse=True)
            names = [names[node] for node in distinct.tolist()]
        self._moves.extend(self._fleet.feed(nodes, requests.weights, requests.times, names=names))

    def _take_sample(self, time: int, y: Floats, noise: Noise) -> None:
        """The fleet, in the middle of a batch, has reached the end of an interval."""
        self._moves.extend(self._fleet._take_moves())
        self._sampled_at = time
        self._take_rows(before=time)
        self._go_to(time, self._nodes.demand_costs(y, noise))

    def _take_rows(self, before: int) -> None:
        """Take the batch's intervals that begin before this time. The last of them stays open."""
        nodes, names, numbers, weights, clock, intervals = self._batch
        while intervals and intervals[0][0] < before:
            start, rows = intervals[0]
            self._go_to(start, self._costs)
            intervals.popleft()
            ours = self._nodes.translate(nodes[rows], names, numbers)
            self._rows.add(ours, clock[rows], None if weights is None else weights[rows])

    def _go_to(self, time: int, costs: DemandCosts) -> None:
        """Close every interval before this time, at which the fleet has these costs."""
        interval, next_rows = self._pool.interval, self._batch.intervals[0][0]
        silent_until = min(time, (next_rows - self._pool.row_span) // interval * interval)
        while self._start < time:
            end = self._start + interval
            if not self._rows:
                # With no requests, skip to the fleet's next event, for the rivals too.
                end = max(end, silent_until)
                if self._start < self._scored_from:
                    end = min(end, self._scored_from)
            if end == time:
                self._costs = costs
            self._close(end, last=False)

    def _close(self, end: int, last: bool) -> None:
        """Let every policy decide on the open period, and score those whose rows have all come."""
        pool, start = self._pool, self._start
        moves = self._moves_until(NEVER if last else end)
        self._record_moves(moves, start)
        rows, zero_weight = self._rows.take()
        self._start = start + pool.interval if last else end
        period = self._period(start, end, last, rows) if self._runners else None
        for runner in self._runners:
            if period and not runner.policy._lookahead:
                runner.decide(period, self._scored_from)
        ended = EndedPeriod(start, self._start, rows, zero_weight, self._costs, moves)
        if not pool.row_span:
            self._score(ended, period, last)
            return
        self._spreader.add(self._rows.by_second(rows))
        self._unspread.append((ended, period))
        while self._unspread and (last or self._unspread[0][0].end <= end - pool.row_span):
            ended, period = self._unspread.popleft()
            work = self._spreader.take(ended.start, min(ended.end, end))
            if period and self._lookahead:
                arrivals = totals(work.nodes, work.weights, len(pool.names))
                period = dataclasses.replace(period, arrivals=arrivals)
            self._score(ended._replace(work=work), period, last and not self._unspread)

    def _period(self, start: int, end: int, last: bool, rows: WorkItems) -> Period:
        return Period(
            pool=self._pool,
            start=start,
            end=end,
            last=last,
            nodes=rows.nodes,
            times=np.minimum(np.maximum(self._rows.seconds(rows), start), end),
            weights=rows.weights,
            arrivals=totals(rows.nodes, rows.weights, len(self._pool.names)),
            _costs=self._costs,
            _scored_end=self._start,
            _rows=self._rows.by_second(rows),
        )

    def _score(self, ended: EndedPeriod, period: Period | None, last: bool) -> None:
        for runner in self._runners:
            if period and runner.policy._lookahead:
                runner.decide(period, self._scored_from)
        self._board.add(ended, final_until=NEVER if last else ended.end - self._lookahead)

    def _moves_until(self, end: int) -> list[Move]:
        """Take the fleet's moves of the period that ends then.

        A move at that very time is among them, unless a request of the next period may cause it.
        """
        before = end + (self._pool.row_span > 0 or end == self._sampled_at)
        moves, taken = self._moves, []
        while moves and ((time := moves[0].time) is None or time < before):
            taken.append(moves.popleft())
        return taken

    def _record_moves(self, moves: list[Move], start: int) -> None:
        """Record the fleet's moves. never-move copies them until the warm-up is over and the pool
        is full, and they are not counted as its own."""
        node_id, warming = self._nodes.node_id, start < self._scored_from
        self._ours.decided_until = start
        for move in moves:
            time = self._moved_at = max(self._moved_at, NO_TIME if move.time is None else move.time)
            record_move(self._ours, move, time, node_id, time >= self._scored_from)
            if self._copying:
                if warming or move.source is None or move.time is None:
                    self._never_move.decided_until = start
                    record_move(self._never_move, move, time, node_id, counted=False)
                else:
                    self._copying = False


class DetailedComparison(Comparison):
    """A comparison that also gives the results for each node and for each interval."""

    def on_interval(self, callback: Callable[[IntervalResult], None]) -> None:
        """Call this with the fleet's result in each period. Set it before the first `feed`."""
        self._on_interval = callback

    def results(self) -> ComparisonResults:
        """Finish the comparison, and return all of its results."""
        return self._finish()


class TrialComparison(DetailedComparison):
    """Leaves out what a search for settings does not read: `never-move`, `best-fixed` and gaps."""

    _IN_FULL = False


def _check_names(policies: Sequence[Policy]) -> None:
    if len(policies) > MAX_POLICIES:
        raise SettingsError(f"a comparison takes at most {MAX_POLICIES} policies.")
    taken = {OURS, NEVER_MOVE, BestFixed.name}
    for policy in policies:
        name = getattr(policy, "name", None)
        if not isinstance(policy, Policy) or not isinstance(name, str) or not name:
            raise SettingsError(f"{policy!r:.80} is not a steadyfleet.compare.Policy with a name.")
        if name in taken:
            raise SettingsError(f"two policies are named {name!r}. Keep one, or rename it.")
        taken.add(name)
