"""The owner of event time: when a request is released to its fleet, and when a tick is due."""

from collections.abc import Iterable, Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet_pipeline.event_time.merge import END_OF_TIME, MergeQueue, merged
from steadyfleet_pipeline.event_time.outliers import JUMP_MS
from steadyfleet_pipeline.event_time.sums import SumRounds
from steadyfleet_pipeline.reading.batch import Batch

OUT_OF_ORDER_MS = 2000
"""Live rows may overtake one another by this much, so that they normally do not wait at all."""
MAX_WAITING = 4_000_000
"""Rows that may wait for a slower partition. Intake pauses long before there are this many."""
RECENT_MS = 15 * 60_000
"""If the newest request was at most this old when read, no row waits for a slow sender."""
PACE_MS = 2000
"""The pace of a partition's timestamps is measured over this much wall time."""
CATCH_UP_MS = 5 * 60_000
"""A sender is waited for if, at its pace, it reaches the newest request within this time."""
MAX_DELAY_MS = 15 * 60_000
"""The largest `SourceTime.delay`. It is within the default `--max-lag`, so that a delay which has
ceased to be true makes no request late."""
MAX_PAUSE_MS = 30_000
"""A longer pause between a partition's entries is an outage, across which nothing is measured."""
BATCH_DELAY_HALF_LIFE_MS = 600_000
CONFIRM_FUTURE_HEARTBEATS = 20
"""Event time is in the future once this many heartbeats in a row are far behind it. Fewer may be
stale, since each worker that was frozen can still write one."""
FORGET_TOPIC_HEARTBEATS = 120
"""A topic that this many heartbeats in a row do not name is no longer waited for."""
FORGET_TOPIC_HEARTBEATS_AFTER_START = 6


def source_name(topic: str, partition: int) -> str:
    """The name of an input partition, in the journal and in messages."""
    return f"{topic}[{partition}]"


class SourceTime(Struct):
    """How far one input partition has come in event time."""

    watermark: int = NO_TIME
    idle_until: int = NO_TIME
    """Ticks up to this event time do not wait for the partition, which is idle or stays behind."""
    newest_when_idle: int | None = None
    """The newest time of any partition at the last heartbeat, if this one has been idle since."""
    heard_at: int = 0
    """The wall time of the last entry about this partition."""
    pace_from: tuple[int, int] = (0, NO_TIME)
    """An earlier wall time, and the watermark at that time."""
    delay: int = 0
    """How far a slow sender stays behind the newest request. Its rows are merged this much later,
    so that after an outage they keep their place among the other partitions' rows."""


class EventTimeLag(Struct):
    """How far event time is behind the wall clock."""

    newest: int = NO_TIME
    lag: int = 0
    """How old the newest request was when it was read."""
    live: bool = False
    """Event time has come near the wall clock. From then on it also passes without requests."""
    batch_delay: int = 0
    """How late requests have arrived after a tick had passed them, as from a log shipper."""
    batch_delay_at: int = 0
    heartbeats_behind: int = 0
    """How many heartbeats in a row have been far behind event time."""

    def now(self, wall: int) -> int:
        """The timestamp that a request from the fastest sender would have at `wall`."""
        return wall - self.lag

    def is_recent(self) -> bool:
        return self.newest != NO_TIME and self.lag <= RECENT_MS

    def tick_delay(self, wall: int) -> int:
        """How far ticks stay behind the wall clock."""
        halvings = min(max(0, wall - self.batch_delay_at) // BATCH_DELAY_HALF_LIFE_MS, 30)
        return max(self.lag, self.batch_delay >> halvings) + OUT_OF_ORDER_MS


class Watermarks:
    """Queues each input partition's rows until no other partition can bring earlier ones.

    A source is one input partition. Each source has three event times:

    - `SourceTime.watermark`: the latest timestamp that intake has accepted from the source.
    - `MergeQueue.bound`: other sources' rows up to this time do not wait for the source.
      Rows are released up to the least bound.
    - `SourceTime.idle_until`: ticks up to this time do not wait for the source. A tick advances
      the fleets' clocks with no request, to the least `max(watermark, idle_until)`.

    It never reads a clock. In a live run, `wall` is the wall time that intake wrote in the journal.
    """

    def __init__(self, sources: Iterable[str] = ()) -> None:
        self.sources: dict[str, SourceTime] = {}
        self.queues: dict[str, MergeQueue] = {}
        self.lag = EventTimeLag()
        self.topics: dict[str, tuple[int, int]] = {}
        """Each topic's partition count, and how many heartbeats ago it was last named."""
        self.sums: dict[str, SumRounds] = {}
        """By fleet, for the fleets whose rows are sums."""
        for name in sources:
            self.register(name)

    @property
    def waiting(self) -> int:
        """How many rows wait for a slower source."""
        return sum(queue.rows for queue in self.queues.values())

    def register(self, name: str) -> SourceTime:
        """From its first mention on, the other sources wait for this one."""
        if name not in self.sources:
            self.sources[name], self.queues[name] = SourceTime(), MergeQueue()
        return self.sources[name]

    def add(self, name: str, batch: Batch) -> None:
        """Queue a source's next rows."""
        self.queues[name].put(batch)

    def end(self, name: str) -> None:
        """Stop waiting for a source for good."""
        self.queues[name].raise_bound(END_OF_TIME)

    def release(self, in_order: bool) -> Batch:
        """The rows that need not wait any longer. If time does not matter, that is all of them."""
        return merged(list(self.queues.values()), not in_order or self.waiting > MAX_WAITING)

    def slowest(self) -> str | None:
        """The source that the queued rows are waiting for."""
        return min(self.queues, key=lambda name: self.queues[name].bound) if self.waiting else None

    def add_live(self, name: str, batch: Batch, watermark: int, wall: int, row_span: int) -> None:
        """Queue rows that intake read at `wall`, and raise the source's watermark and bound.

        If a tick has already passed the first row, later ticks are delayed by that row's age.
        Ticks begin once a watermark is within `JUMP_MS + row_span` of `wall`.
        """
        source, lag = self.register(name), self.lag
        if len(batch) and batch.times is not None:
            first = int(batch.times[0])
            if max(source.watermark, wall - RECENT_MS) < first < source.idle_until:
                late = max(wall - first, lag.tick_delay(wall) - OUT_OF_ORDER_MS)
                lag.batch_delay, lag.batch_delay_at = min(late, JUMP_MS), wall
            if int(batch.times.max()) + OUT_OF_ORDER_MS < self.queues[name].bound:
                self._keep_pace_with_wall_clock(name, wall)
        source.heard_at = wall
        if len(batch) or watermark > source.watermark:
            source.newest_when_idle = None
        source.watermark = max(source.watermark, watermark)
        if watermark > lag.newest:
            lag.newest, lag.lag = watermark, wall - watermark
            lag.live = lag.lag >= -JUMP_MS and (lag.live or lag.lag <= JUMP_MS + row_span)
        source.delay, delayed = max(0, min(source.delay, wall - source.watermark)), None
        if source.delay and batch.times is not None:
            delayed = np.maximum(batch.times, np.minimum(batch.times + source.delay, wall))
        self.queues[name].put(batch, delayed)
        is_live = abs(wall - watermark) <= JUMP_MS
        self.queues[name].raise_bound(watermark + (OUT_OF_ORDER_MS if is_live else 0))

    def note_sums(self, fleet: str, times: NDArray[np.int64], wall: int, row_span: int) -> None:
        """Record that a fleet's sums with these timestamps were read at `wall`."""
        self.sums.setdefault(fleet, SumRounds()).note(times, wall, row_span)

    def heartbeat(
        self,
        wall: int,
        topics: Mapping[str, int],
        idle: Iterable[str],
        caught_up: Iterable[str],
        stable: bool,
    ) -> None:
        """Stop waiting for sources that are idle, or are `caught_up` with a sender that is behind.

        Ticks pass these sources only if `stable`: intake has been connected for 10 s on end.
        """
        self._update_topics(topics)
        lag = self.lag
        for name in idle:
            source, queue = self.register(name), self.queues[name]
            # A producer's write can reach two partitions at slightly different moments. So other
            # partitions' rows stop waiting only once this partition was idle at two heartbeats in
            # a row, and only those rows that had arrived by the first of the two.
            if source.newest_when_idle not in (None, NO_TIME):
                queue.raise_bound((source.newest_when_idle or 0) + 1)
            source.newest_when_idle, source.heard_at = lag.newest, wall
            if lag.live:
                queue.raise_bound(wall - min(lag.lag, JUMP_MS) + OUT_OF_ORDER_MS)
                if stable:
                    source.idle_until = wall - lag.tick_delay(wall)
        for name in caught_up:
            if self._measure_pace(source := self.register(name), wall):
                self.queues[name].raise_bound(lag.now(wall) + OUT_OF_ORDER_MS)
                if stable and lag.live:
                    source.idle_until = wall - lag.tick_delay(wall)

    def ticks(self, wall: int, row_spans: Mapping[str, int]) -> dict[str, int]:
        """The time to which each of these fleets may advance without a request, if there is one."""
        awaited = (s for name, s in self.sources.items() if self.queues[name].bound != END_OF_TIME)
        tick = min((max(s.watermark, s.idle_until) for s in awaited), default=NO_TIME)
        if not self.lag.live or tick == NO_TIME:
            return {}
        return {
            fleet: self.sums[fleet].limit(tick, wall, span) if span and fleet in self.sums else tick
            for fleet, span in row_spans.items()
        }

    def is_in_future(self, wall: int) -> bool:
        """Take a heartbeat's time. True if a wrong wall clock has carried event time past it."""
        times = (max(source.watermark, source.idle_until) for source in self.sources.values())
        is_behind = max(times, default=NO_TIME) > wall + JUMP_MS
        self.lag.heartbeats_behind = self.lag.heartbeats_behind + 1 if is_behind else 0
        return self.lag.heartbeats_behind >= CONFIRM_FUTURE_HEARTBEATS

    def rewind(self) -> None:
        """Forget all event times, as at a first start. No row may be waiting."""
        self.lag, self.sums = EventTimeLag(), {}
        for name, queue in self.queues.items():
            self.sources[name] = SourceTime()
            self.queues[name] = MergeQueue(END_OF_TIME if queue.bound == END_OF_TIME else NO_TIME)

    def worker_started(self) -> None:
        """The new worker may read other topics. Forget the old ones soon unless they are named."""
        # Its first heartbeat is not stale, and the backlog that follows must not be late.
        self.lag.heartbeats_behind = CONFIRM_FUTURE_HEARTBEATS
        age = FORGET_TOPIC_HEARTBEATS - FORGET_TOPIC_HEARTBEATS_AFTER_START
        self.topics = {topic: (n, max(old, age)) for topic, (n, old) in self.topics.items()}

    def _measure_pace(self, source: SourceTime, wall: int) -> bool:
        """Measure the source's pace, at most once in `PACE_MS`, and update `source.delay`.

        True if the source is behind the newest request and would need over `CATCH_UP_MS` to reach
        it, as with a slow sender or a backfill. False if no measurement was possible.
        """
        (since, earlier), lag = source.pace_from, self.lag
        if (elapsed := wall - since) < PACE_MS:
            return False
        source.pace_from = wall, source.watermark
        if elapsed > MAX_PAUSE_MS or not lag.is_recent():
            return False
        behind, gained = lag.now(wall) - source.watermark, source.watermark - earlier - elapsed
        stays = behind > OUT_OF_ORDER_MS and gained * CATCH_UP_MS < behind * elapsed
        if stays and behind <= MAX_DELAY_MS and source.watermark > earlier:
            source.delay = behind
        return stays

    def _keep_pace_with_wall_clock(self, name: str, wall: int) -> None:
        """Advance the source's bound and `idle_until` by the wall time since its last entry.

        Call this when a whole batch is older than the bound: those rows are late already, so
        waiting for them gains nothing. The bound does not jump to the wall clock, because after
        an outage a real backlog may follow the old rows.
        """
        source, queue, lag = self.sources[name], self.queues[name], self.lag
        if lag.is_recent() and 0 < (elapsed := wall - source.heard_at) <= MAX_PAUSE_MS:
            queue.raise_bound(min(queue.bound + elapsed, lag.now(wall) + OUT_OF_ORDER_MS))
            if (passed := max(source.watermark, source.idle_until)) != NO_TIME:
                source.idle_until = min(passed + elapsed, wall - lag.tick_delay(wall))

    def _update_topics(self, named: Mapping[str, int]) -> None:
        before = self.topics
        self.topics = {
            topic: (count, age + 1)
            for topic, (count, age) in before.items()
            if age < FORGET_TOPIC_HEARTBEATS
        } | {topic: (count, 0) for topic, count in named.items()}
        if {t: n for t, (n, _) in before.items()} == {t: n for t, (n, _) in self.topics.items()}:
            return
        present = {
            source_name(topic, partition): self.register(source_name(topic, partition))
            for topic, (count, _) in sorted(self.topics.items())
            for partition in range(count)
        }
        for name, queue in self.queues.items():
            if name not in present:
                self.end(name)
            elif queue.bound == END_OF_TIME:
                queue.bound = max(queue.key, present[name].watermark)
