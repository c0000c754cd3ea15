"""One pass over the requests, an interval at a time, with the fleet and every rival."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet import NO_TIME, Fleet, Move, Settings, SettingsError
from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet._requests import gather
from steadyfleet._settings.units import duration_ms
from steadyfleet.compare._ledger import Ledger, Score, score
from steadyfleet.compare._players import Player, follow
from steadyfleet.compare._policy import CompareError, Period, Policy, totals
from steadyfleet.compare._rivals.hindsight import BestFixed, Clairvoyant
from steadyfleet.compare._rivals.named import RIVALS, Recorded, rival
from steadyfleet.compare._roster import Roster

OURS = "steadyfleet"
NEVER_MOVE = "never-move"
MAX_POLICIES = 64
MAX_LOOSE_ROWS = 1 << 17
"""An interval's requests are merged by node and second once there are this many."""

Watcher = Callable[[Period, list[Move], Ints, Floats, bool], None]
"""Told of each period: the fleet's moves, servers and unserved, and whether it is scored."""


class Comparison:
    """Scores a fleet with these settings, `never-move`, `best-fixed` and the given policies.

    A policy is a `Policy`, or the name of a rival such as `"hpa"` or `"periodic:6h"`. `warmup`
    counts from the start of the first request's interval, and is rounded up to whole intervals.
    """

    def __init__(
        self,
        settings: Settings,
        policies: Iterable[Policy | str] = RIVALS,
        warmup: str | None = None,
    ) -> None:
        self._fleet = Fleet(settings)
        self._roster = roster = Roster(self._fleet)
        pool = self._pool = roster.pool
        try:
            self._warmup = -(-duration_ms(warmup or "0s") // pool.interval) * pool.interval
        except ValueError:
            raise SettingsError(f"warmup: expected a time such as 7d, not {warmup!r}.") from None
        self._policies = [rival(each) if isinstance(each, str) else each for each in policies]
        _check_names(self._policies)
        for policy in self._policies:
            if isinstance(policy, Clairvoyant):
                policy.plan_for(pool.interval, roster.longest_move)

        start = roster.vector(self._fleet.placement)
        self._ours, self._never = Ledger(pool, start), Ledger(pool, start)
        self._following = True
        """never-move has not yet got the placement that it keeps."""
        self._fixed = BestFixed(pool)
        self._players: list[Player] = []
        self._watcher: Watcher | None = None
        self._arrivals = np.zeros(0)
        self._clock: int | None = None
        self._start = self._scored_from = self._moved_at = 0
        """The open interval's start, the warm-up's end, and the time of the fleet's last move."""
        self._rows: list[tuple[Ints, Ints, Floats]] = []
        self._row_count, self._row_limit = 0, MAX_LOOSE_ROWS
        self._moves = self._fleet.settle()
        self._scores: list[Score] | None = None

    def feed(
        self,
        nodes: ArrayLike | Sequence[str],
        weights: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        """Take requests as `Fleet.feed` does. One that is late or has no time counts as of now."""
        if self._scores is not None:
            raise CompareError("this comparison is finished. Start another.")
        requests, names = gather(nodes, weights, times, None, names, allow_ends=False)
        ids, sizes = requests.nodes, requests.weights
        if not len(ids):
            return
        stamps = np.full(len(ids), NO_TIME) if requests.times is None else requests.times
        clock = np.maximum.accumulate(stamps)
        if self._clock is not None:
            clock = np.maximum(clock, self._clock)
        interval = self._pool.interval
        slots = clock // interval
        known = np.full(len(names), -1)
        cuts = [0, *((slots[1:] != slots[:-1]).nonzero()[0] + 1).tolist(), len(ids)]
        for first, end in pairwise(cuts):
            rows = slice(first, end)
            timed = clock.item(first) != NO_TIME
            if timed:
                self._go_to(slots.item(first) * interval)
                self._clock = clock.item(end - 1)
            ours = self._roster.translate(ids[rows], names, known)
            some = None if sizes is None else sizes[rows]
            theirs, listed = ids[rows], names
            if len(names) > 2 * len(ours) + 128:
                # The fleet looks up every name that it is given, at each call.
                distinct, theirs = np.unique(theirs, return_inverse=True)
                listed = [names[node] for node in distinct.tolist()]
            self._moves += self._fleet.feed(theirs, some, stamps[rows], names=listed)
            if timed:
                self._collect(ours, clock[rows], some)

    def finish(self) -> list[Score]:
        """Score the last interval, and sum up. steadyfleet comes first."""
        if self._scores is None:
            if self._clock is None:
                raise CompareError("no request has a time, so there are no intervals to score.")
            self._close(self._clock, last=True)
            arrivals = self._arrivals = padded(self._arrivals, len(self._pool.names))
            if not arrivals.any():
                why = (
                    "the warm-up is longer than the recording" if self._warmup else "weights are 0"
                )
                raise CompareError(f"there is nothing to score: {why}.")
            self._scores = []
            for name, ledger in self._ledgers().items():
                ledger.grow()
                self._scores.append(
                    score(name, ledger.moves, ledger.unserved, arrivals, ledger.worst_gap)
                )
            self._scores.insert(2, self._fixed.score(arrivals))
        return list(self._scores)

    def _span(self) -> tuple[int, int]:
        """The end of the warm-up, and the time of the last request."""
        assert self._clock is not None
        return self._scored_from, self._clock

    def _ledgers(self) -> dict[str, Ledger]:
        rivals = {player.policy.name: player.ledger for player in self._players}
        return {OURS: self._ours, NEVER_MOVE: self._never} | rivals

    def _begin(self, start: int) -> None:
        self._start = self._moved_at = start
        self._scored_from = start + self._warmup
        roster, pool = self._roster, self._pool
        for policy in self._policies:
            if isinstance(policy, Recorded):
                counts = {change.node: change.servers for change in policy.until(start)}
                ledger = Ledger(pool, roster.vector(counts))
            else:
                # Rivals start as the fleet does, and pay as it does for meeting the limits.
                ledger = Ledger(pool, self._ours.latest)
                for move in self._moves:
                    follow(ledger, move, start, roster.node_id)
                ledger.moves = 0 if self._warmup else len(self._moves)
            self._players.append(Player(policy, ledger, roster.node_id))

    def _go_to(self, start: int) -> None:
        """Close every interval before the one that begins at `start`."""
        if self._clock is None:
            self._begin(start)
        interval = self._pool.interval
        while self._start < start:
            end = self._start + interval
            if not self._rows:
                # In a silence the fleet's own edges thin out, and the rivals' go with them.
                end = min(start, max(end, -(-self._roster.next_edge() // interval) * interval))
                if self._start < self._scored_from:
                    end = min(end, self._scored_from)
            self._moves += self._fleet.advance(end)
            self._close(end, last=False)
            self._start = end

    def _collect(self, nodes: Ints, clock: Ints, weights: Floats | None) -> None:
        seconds = np.maximum(clock - clock % 1000, self._start)
        sizes = np.ones(len(nodes)) if weights is None else weights.copy()
        self._rows.append((nodes, seconds, sizes))
        self._row_count += len(nodes) + 16
        if self._row_count > self._row_limit:
            nodes, seconds, sizes = self._take_rows()
            size = len(self._pool.names)
            cells, where = np.unique((seconds - self._start) * size + nodes, return_inverse=True)
            self._rows = [(cells % size, cells // size + self._start, totals(where, sizes))]
            self._row_count, self._row_limit = len(cells), MAX_LOOSE_ROWS + 2 * len(cells)

    def _take_rows(self) -> tuple[Ints, Ints, Floats]:
        rows, self._rows = self._rows, []
        self._row_count, self._row_limit = 0, MAX_LOOSE_ROWS
        if len(rows) == 1:
            return rows[0]
        if not rows:
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        nodes, seconds, sizes = (np.concatenate(column) for column in zip(*rows, strict=True))
        return nodes, seconds, sizes

    def _close(self, end: int, last: bool) -> None:
        pool, start = self._pool, self._start
        moves, self._moves = self._moves, []
        self._enter(moves, warming=start < self._scored_from)
        nodes, times, weights = self._take_rows()
        arrivals = totals(nodes, weights, len(pool.names))
        busy = arrivals.nonzero()[0]
        period = Period(
            pool=pool,
            start=start,
            end=end,
            last=last,
            nodes=nodes,
            times=times,
            weights=weights,
            arrivals=arrivals,
            _outlook=self._roster.outlook(),
            _scored_end=start + pool.interval if last else end,
            _busy=busy,
            _loads=arrivals[busy],
            _rates=pool.capacity[busy],
        )
        scored = start >= self._scored_from
        self._ours.grow()
        self._never.grow()
        short = self._ours.close(period, scored)
        self._never.close(period, scored)
        if scored:
            self._arrivals = padded(self._arrivals, len(arrivals))
            self._arrivals[: len(arrivals)] += arrivals
            self._fixed.add(period)
        for player in self._players:
            player.play(period, self._scored_from)
        if self._watcher is not None:
            self._watcher(period, moves, self._ours.held, short, scored)

    def _enter(self, moves: list[Move], warming: bool) -> None:
        """Enter the fleet's moves. never-move shares them until the warm-up is over and the pool
        is full, and they are not counted as its own."""
        node_id = self._roster.node_id
        for move in moves:
            time = self._moved_at = max(self._moved_at, NO_TIME if move.time is None else move.time)
            follow(self._ours, move, time, node_id)
            self._ours.moves += time >= self._scored_from
            if self._following:
                if warming or move.source is None or move.time is None:
                    follow(self._never, move, time, node_id)
                else:
                    self._following = False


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
