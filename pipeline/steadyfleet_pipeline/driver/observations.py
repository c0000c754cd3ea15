"""Merging what several sources say about a node into one whole observation at a time.

- Observation records, as from the model servers' metrics, know best what waits, runs and was
  served. While a node has them, each gives one observation.
- A gateway's events know the held and the failed requests, and stand in for the rest otherwise.
  They give an observation in each **round** of event time in which the gateway was heard.
- `apply` knows the ready replicas. Without that count there is no observation, because the
  placement is no evidence of what runs.

The result depends on the order of the rows and of the ready reports alone: not on their batching,
and not on the placement.
"""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet.internal import DAY, MINUTE, SECOND, Rule
from steadyfleet_pipeline.driver.gateway_load import (
    PROCESS_SILENT_MS,
    ROUND_MS,
    Ended,
    GatewayLoad,
    Load,
)
from steadyfleet_pipeline.driver.ledger import MAX_NODES, RecentIds, Review
from steadyfleet_pipeline.reading.batch import (
    ANSWER_BITS,
    CANCELLED,
    ESTIMATED,
    HELD,
    SERVED,
    Counts,
    NodeObservation,
    Timing,
)

READY_ROUNDS = 6
"""A report of the ready replicas is believed for this many rounds."""
LATE_MS = MINUTE
"""A gateway's event that is further behind the clock says nothing of the present."""
GAVE_UP_MS = 10 * SECOND
"""A request whose client left after this long with no token has failed."""
SILENT_MS, LONGEST_SILENT_MS = 90 * SECOND, 30 * MINUTE
"""Records have stopped after three of their gaps, but within these limits."""
MAX_LAG_MS = 5 * MINUTE
"""Records that are further behind the clock do not take the place of a gateway's events."""
MAX_NAMES = 65
"""Of one node, whose records are added up."""
FORGET_MS = DAY

_Found = tuple[str, int, float, Load]
"""A node, a time, the ready replicas and the load."""
_NO_LOAD = Load(0, 0, 0, 0, 0, 0)


class _Rejected(Exception):
    """A record cannot be used. The argument is the reason."""


class _LastRecord(Struct):
    time: int
    valid_until: int
    counts: Counts


class _Node(Struct):
    """A node whose load some source has told."""

    observed_at: int
    heard_at: int
    gateway_at: int = NO_TIME
    gateway: GatewayLoad = field(default_factory=GatewayLoad)
    records: dict[int, _LastRecord] = {}
    """By `Counts.source`."""
    unsent: list[Counts] = []
    """The records that wait for those of the node's other names."""


class ObservationMerger(Struct):
    """One fleet's sources of observations. It is stored in snapshots."""

    clock: int = NO_TIME
    reported_ready: dict[str, int] = {}
    reported_rounds: int = 0
    recorded_ready: dict[str, _LastRecord] = {}
    """From the records that have nothing but `ready`, which serve where there is no report."""
    nodes: dict[str, _Node] = {}
    gateway_at: int = NO_TIME
    open_reported_at: int = NO_TIME
    """The clock at the gateway's last event or report, and at its last report of open requests."""
    ready_alone_at: int = 0
    """The last round in which a node was observed by its ready replicas alone."""
    failures: RecentIds = field(default_factory=RecentIds)
    """For each request that was counted as failed, a digest of the node at which it failed."""

    def report_ready(self, ready: Mapping[str, int]) -> None:
        self.reported_ready, self.reported_rounds = dict(ready), READY_ROUNDS if ready else 0

    def advance(self, time: int, rule: Rule) -> list[NodeObservation]:
        """Let time pass with no row."""
        if not self._has_source():
            self.clock = max(self.clock, time)
            return []
        return [_whole(0, *found) for found in self._advance(time, rule)]

    def add(self, review: Review, rule: Rule, rejected: Counter[str]) -> list[NodeObservation]:
        """The observations that these rows give, each with its place among the new requests."""
        batch, times = review.batch, review.batch.times
        if times is None or not len(times):
            return []
        if not self._has_source() and batch.is_observation() is None:
            self.clock = max(self.clock, int(times.max()))
            return []
        clocks = np.maximum.accumulate(np.concatenate(([self.clock], times)))
        matters: NDArray[np.bool_] = np.diff(clocks // ROUND_MS) > 0
        if batch.details is not None:
            matters |= batch.details.astype(np.bool_) & (times != NO_TIME)
        places = np.arange(len(batch))
        if review.is_new is not None:
            places = np.cumsum(review.is_new) - review.is_new
        observations = []
        for row in np.flatnonzero(matters).tolist():
            self.clock, time = int(clocks[row]), int(times[row])
            found = self._advance(time, rule)
            name = batch.names[batch.nodes[row]]
            match None if batch.details is None else batch.details[row]:
                case Counts(has_load=True) as counts:
                    try:
                        found += self._take_load(name, time, counts)
                    except _Rejected as reason:
                        rejected[str(reason)] += 1
                case Counts() as counts:
                    self._take_counts(name, time, counts)
                case Timing() as timing if review.is_news is not None and review.is_news[row]:
                    self._take_end(name, time, timing, review, row, rule)
            observations += [_whole(int(places[row]), *each) for each in found]
        self.clock = int(clocks[-1])
        return observations

    def _advance(self, time: int, rule: Rule) -> list[_Found]:
        before, self.clock = self.clock, max(self.clock, time)
        if before == NO_TIME or self.clock // ROUND_MS == before // ROUND_MS:
            return []
        return list(self._round(before - before % ROUND_MS + ROUND_MS, rule))

    def _round(self, time: int, rule: Rule) -> Iterator[_Found]:
        self.nodes = {k: node for k, node in self.nodes.items() if node.heard_at > time - FORGET_MS}
        self.recorded_ready = {
            name: last for name, last in self.recorded_ready.items() if last.valid_until >= time
        }
        has_gateway = self.gateway_at >= time - ROUND_MS
        reports_open = self.open_reported_at >= time - PROCESS_SILENT_MS
        for name in sorted({*self.reported_ready, *self.recorded_ready}):
            ready = self._ready(name) or 0
            if has_gateway and (node := self._node(name)):
                # Where records have stopped, the node's requests may not pass the gateway at all.
                is_elsewhere = node.records and node.gateway_at == NO_TIME
                if time > node.observed_at and not (is_elsewhere or self._current(node)):
                    length = min(time - node.observed_at, LONGEST_SILENT_MS)
                    node.observed_at = time
                    load = node.gateway.take(time, length, ready, reports_open)
                    yield name, time, ready, load
            elif name not in self.nodes and rule.model.is_rate:
                # The fleet goes by its log, and learns only how replicas start.
                self.ready_alone_at = time
                yield name, time, ready, _NO_LOAD
        self.reported_rounds = max(self.reported_rounds - 1, 0)
        if not self.reported_rounds:
            self.reported_ready = {}

    def _take_counts(self, name: str, time: int, counts: Counts) -> None:
        if counts.is_gateway:
            if node := self._hear_gateway(name, time):
                node.gateway.report_open(counts, self.clock)
            if time >= self.clock - LATE_MS:
                self.open_reported_at = self.clock
        elif counts.ready is not None:
            last = self.recorded_ready.get(name)
            if time > last.time if last else len(self.recorded_ready) < MAX_NODES:
                self.recorded_ready[name] = self._as_last(time, counts, last)

    def _take_load(self, name: str, time: int, counts: Counts) -> list[_Found]:
        if (node := self._node(name)) is None:
            raise _Rejected("too_many_nodes")
        last = node.records.get(counts.source)
        if last and time <= last.time:
            raise _Rejected("observation_out_of_order")
        if not last and len(node.records) == MAX_NAMES:
            del node.records[min(node.records, key=lambda key: node.records[key].time)]
        new = node.records[counts.source] = self._as_last(time, counts, last)
        if time <= node.observed_at:  # Another source has covered that time.
            return []
        node.unsent.append(counts)
        current = self._current(node) or [new]
        if (time := min(each.time for each in current)) <= node.observed_at:
            if len(node.unsent) < 4 * MAX_NAMES:
                return []
            time = new.time
        latest = [each.counts for each in current]
        unsent, node.unsent, node.observed_at = node.unsent, [], time
        ended, node.gateway.ended = node.gateway.ended, Ended()
        # Metrics are late, so their own count of replicas fits their load better than a newer one.
        own = [each.ready for each in latest if each.ready is not None]
        ready = sum(own) if own else self._ready(name)
        load = Load(
            sum(each.waiting or 0 for each in latest) + node.gateway.held(self.clock),
            sum(each.running or 0 for each in latest),
            sum(each.served or 0 for each in unsent),
            sum(each.finished or 0 for each in unsent),
            sum(each.failed or 0 for each in unsent),
            sum(each.slow or 0 for each in unsent),
        )
        if node.gateway_at >= self.clock - LATE_MS:
            load = load._replace(failed=max(ended.failed, 0))
            if counts.slow is None and ended.finished:
                load = load._replace(slow=load.finished * ended.slow / ended.finished)
        if ready is None and (load.running or load.served or load.finished):
            raise _Rejected("observation_without_ready")
        return [(name, time, ready or 0, load)]

    def _take_end(
        self, name: str, time: int, timing: Timing, review: Review, row: int, rule: Rule
    ) -> None:
        batch = review.batch
        assert batch.outcomes is not None
        outcome = int(batch.outcomes[row]) & ~ESTIMATED
        id_ = 0 if batch.ids is None else int(batch.ids[row]) >> ANSWER_BITS
        node, digest = self._hear_gateway(name, time), zlib.crc32(name.encode())
        answered_by = rule.node_named(timing.answered_by or name)
        if outcome == SERVED and (server := self._hear_gateway(answered_by, time)):
            work = 1.0 if batch.weights is None else float(batch.weights[row])
            if answered_by == name:
                timing = Timing(timing.age, timing.first_token, timing.output)
            server.gateway.finish(timing, max(work, rule.min_weight), time, rule, answered_by)
        if node is None or outcome == HELD:
            return
        failed_at = self.failures.get(id_, time) if id_ else None
        if outcome == SERVED and answered_by == name:
            node.gateway.ended.failed -= failed_at == digest  # A retry has succeeded.
        elif outcome == CANCELLED and (timing.first_token is not None or timing.age < GAVE_UP_MS):
            return
        elif failed_at is None:
            node.gateway.ended.failed += 1
            node.gateway.pace.add_failure(timing)
            if id_:
                self.failures.new[id_] = digest

    def _hear_gateway(self, name: str, time: int) -> _Node | None:
        """The node, if the event is recent and the node can be observed."""
        if time < self.clock - LATE_MS:
            return None
        if not self._has_source():
            return None
        self.gateway_at, node = self.clock, self.nodes.get(name)
        if self._ready(name) is None and not (node and self._current(node)):
            return None
        if node := self._node(name):
            node.gateway_at = self.clock
        return node

    def _has_source(self) -> bool:
        return bool(self.reported_rounds or self.recorded_ready or self.nodes)

    def _node(self, name: str) -> _Node | None:
        if node := self.nodes.get(name):
            node.heard_at = self.clock
        elif len(self.nodes) < MAX_NODES:
            node = self.nodes[name] = _Node(self.ready_alone_at, self.clock)
        return node

    def _ready(self, name: str) -> float | None:
        if name in self.reported_ready:
            return self.reported_ready[name]
        return last.counts.ready if (last := self.recorded_ready.get(name)) else None

    def _current(self, node: _Node) -> list[_LastRecord]:
        return [last for last in node.records.values() if last.valid_until >= self.clock]

    def _as_last(self, time: int, counts: Counts, before: _LastRecord | None) -> _LastRecord:
        lasts = min(max(SILENT_MS, 3 * (time - before.time) if before else 0), LONGEST_SILENT_MS)
        return _LastRecord(time, min(self.clock, time + MAX_LAG_MS) + lasts, counts)


def _whole(row: int, node: str, time: int, ready: float, load: Load) -> NodeObservation:
    waiting, running, served, finished, failed, slow = load
    before, after = (ready, waiting, running), (finished, failed, slow)
    return NodeObservation._make(
        (row, node, time, *map(round, before), float(served), *map(round, after))
    )
