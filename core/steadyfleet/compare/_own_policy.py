"""Calls a `Policy`, checks its answers, and passes its changes to its scorer."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet._records import Move
from steadyfleet._settings.checks import check_name
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.rival import Rival
from steadyfleet.compare._compiled.work import Interval
from steadyfleet.compare._policy import (
    Change,
    CompareError,
    Period,
    Policy,
    RecordedCounts,
    ScoredPool,
)


def column(records: Sequence[object], name: str, kind: type = float) -> NDArray[Any]:
    """One attribute of each record."""
    return np.fromiter(map(operator.attrgetter(name), records), kind, len(records))


class OwnPolicy(Rival):
    def __init__(self, policy: Policy, pool: Pool) -> None:
        super().__init__(policy.name, pool)
        self.reads_demand, self.description = True, "Your own policy."
        self.policy, self._shown = policy, _shown(pool)

    def begin(self, start: int, placement: dict[str, int], moves: list[Move]) -> None:
        if isinstance(self.policy, RecordedCounts):
            placement, moves = self.policy.initial(start), []
        super().begin(start, placement, moves)

    def decide(self, interval: Interval) -> None:
        period, servers = self._period(interval), self.scorer.placement()
        answer = self.policy.decide(period, np.array(servers, np.int64))
        if isinstance(answer, Mapping):
            emptied = {name: 0 for name, held in zip(self.pool.names, servers, strict=True) if held}
            whole = {} if period.last else {**emptied, **answer}
            answer = [Change(period.end, node, count) for node, count in whole.items()]
        if answer is not None:
            self._apply(answer, period)

    def _period(self, interval: Interval) -> Period:
        pool, rows = self.pool, interval.rows
        if len(self._shown.size) != (size := len(pool.nodes)):
            self._shown = _shown(pool)
        nodes, weights = column(rows, "node.index", int), column(rows, "weight")
        # A sum is rounded up, since it is not known earlier.
        seconds = (column(rows, "start", int) + 999 * bool(pool.row_span)) // 1000
        return Period(
            pool=self._shown,
            start=interval.start,
            end=interval.now,
            last=interval.is_last,
            nodes=nodes,
            times=np.minimum(np.maximum(seconds * 1000, interval.start), interval.now),
            weights=weights,
            arrivals=np.bincount(nodes, weights, size).astype(float),
            demand=np.fromiter(map(interval.sample.demand, pool.nodes), float, size),
        )

    def _apply(self, changes: Iterable[Change], period: Period) -> None:
        if not isinstance(changes, Iterable):
            raise self._error(f"returned {changes!r:.80}. Return a mapping, changes or None")
        now = period.start
        for change in changes:
            try:
                time, name, servers = change
                time, servers = operator.index(time), operator.index(servers)
                node = self.pool.node(check_name(name))
            except (TypeError, ValueError) as error:
                raise self._error(f"gave {change!r:.120}: {error}") from None
            if time != now:
                if not now < time <= period.end:
                    raise self._error(f"dated a change {time}, outside {now} to {period.end}")
                self._check_total()
                now = time
            if not 0 <= servers < 1 << 40:
                raise self._error(f"gave {name!r:.80} {servers} servers")
            self.scorer.change(time, node, servers)
        self._check_total()

    def _check_total(self) -> None:
        units, pool = self.scorer.units, self.pool
        if units > pool.servers and not is_recorded(self):
            what = pool.rule.unit_name
            raise self._error(f"placed {units} {what}, but the pool has {pool.servers}")

    def _error(self, what: str) -> CompareError:
        return CompareError(f"the policy {self.policy.name!r} {what}.")


def is_recorded(rival: Rival) -> bool:
    return isinstance(rival, OwnPolicy) and isinstance(rival.policy, RecordedCounts)


def _shown(pool: Pool) -> ScoredPool:
    """The pool as a policy sees it."""
    names = "least", "most", "move_time", "deadline", "size"
    return ScoredPool(
        pool.servers,
        pool.interval,
        pool.row_span,
        pool.has_sizes,
        list(pool.names),
        column(pool.nodes, "capacity"),
        *(column(pool.nodes, name, int) for name in names),
    )
