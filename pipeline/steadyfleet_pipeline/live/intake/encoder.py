"""Turning an input partition's decoded records into journal entries. It does no I/O."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace

from steadyfleet import NO_TIME
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.event_time.outliers import TimestampOutlierFilter
from steadyfleet_pipeline.event_time.wall_clock import limit_to_wall_clock
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.journal import (
    MAX_BYTES,
    Heartbeat,
    RequestColumns,
    RequestRange,
)
from steadyfleet_pipeline.live.storage.topics import partition_of
from steadyfleet_pipeline.reading.batch import Batch, LeftOut, Rejection, concat, empty

MAX_PENDING_RECORDS = 10_000
"""With this many records behind an unconfirmed jump in time, the filter must decide at once."""

JournalWrite = tuple[int, bytes]
"""A journal partition, and an entry for it."""


@dataclass(slots=True)
class EncodedRange:
    writes: list[JournalWrite]
    batch: Batch
    """The rows and rejections in those writes."""
    records: Sequence[Any]
    """The input records, among them the rejected ones."""


@dataclass(slots=True)
class _InputPartition:
    position: Position
    """Entries have been returned for all offsets before this position."""
    outliers: TimestampOutlierFilter
    read: int
    resumed: bool = True
    pending_records: Sequence[Any] = ()
    """The records from `position` on, which wait in the outlier filter."""
    pending_rejections: list[Rejection] = field(default_factory=list)
    pending_left_out: list[LeftOut] = field(default_factory=list)
    pending_rows: Batch = field(default_factory=empty)
    """Events that have passed the filter, while a later event of their record has not."""


class JournalEncoder:
    """Encodes each range of input offsets as one entry for each journal partition in `partitions`.

    A journal partition gets an entry even if no row is for its fleets, so that its offsets have no
    gap and its watermarks advance. `count` is the number of partitions of the journal topic.
    """

    def __init__(
        self, input_group: str, fleets: FleetDefinitions, partitions: Sequence[int], count: int
    ) -> None:
        self._input_group, self._router = input_group, fleets.router
        self._uses_time, self._row_span = fleets.uses_time, fleets.row_span_ms
        self._partitions, self._partition_count = partitions, count
        self._inputs: dict[str, _InputPartition] = {}

    def start(self, source: str, position: Position, wall: int) -> list[JournalWrite]:
        """Begin at a position before which everything is in the journal, or is not wanted."""
        outliers = TimestampOutlierFilter(
            self._uses_time, position.clock, position.live_since, self._row_span
        )
        self._inputs[source] = _InputPartition(position, outliers, position.offset)
        return self._encode(source, empty(), wall).writes

    def position(self, source: str) -> Position:
        """Where to resume, once all entries returned so far are in the journal."""
        return self._inputs[source].position

    def add(
        self, source: str, records: Sequence[Any], batch: Batch, end: int, wall: int
    ) -> EncodedRange:
        """Take the records up to offset `end`. There are none if only markers had those offsets."""
        state = self._inputs[source]
        state.read = end
        state.pending_records = (
            [*state.pending_records, *records] if state.pending_records else records
        )
        batch = limit_to_wall_clock(batch, records, wall, self._uses_time)
        return self._encode(source, state.outliers.add(batch, wall), wall)

    def flush(self, source: str, wall: int) -> EncodedRange | None:
        """Stop waiting for the rows that would confirm a jump in time."""
        outliers = self._inputs[source].outliers
        had_pending, batch = len(outliers.pending), outliers.flush(wall)
        return self._encode(source, batch, wall) if had_pending else None

    def note_no_backlog(self, source: str, wall: int) -> None:
        self._inputs[source].outliers.note_no_backlog(wall)

    def must_flush(self, source: str) -> bool:
        return len(self._inputs[source].pending_records) > MAX_PENDING_RECORDS

    def heartbeat(
        self,
        topics: Mapping[str, int],
        idle: Sequence[str],
        stable: bool,
        wall: int,
        caught_up: Sequence[str] = (),
        backlogged: Sequence[str] = (),
    ) -> list[JournalWrite]:
        def offsets(sources: Sequence[str]) -> list[tuple[str, str, int]]:
            return [(name, self.position(name).log, self.position(name).offset) for name in sources]

        heartbeat = Heartbeat(
            input_group=self._input_group,
            wall=wall,
            topics=dict(topics),
            idle=offsets(idle),
            stable=stable,
            caught_up=offsets(caught_up),
            backlogged=offsets(backlogged),
        )
        return [(partition, journal.encode(heartbeat)) for partition in self._partitions]

    def _encode(self, source: str, batch: Batch, wall: int) -> EncodedRange:
        state, default = self._inputs[source], self._router.default
        outliers, records = state.outliers, state.pending_records
        end = int(outliers.pending.origins[0]) if len(outliers.pending) else state.read
        watermark = outliers.watermark
        if len(state.pending_rows):
            batch = concat([state.pending_rows, batch])
        # A record is journaled whole, because a restart can resume only at its offset.
        cut = int(batch.origins.searchsorted(end))
        state.pending_rows = batch.take(slice(cut, None)).compact() if cut < len(batch) else empty()
        if len(state.pending_rows):
            batch = batch.take(slice(cut)).with_report_of(batch)
            newest = NO_TIME if batch.times is None else int(batch.times.max(initial=NO_TIME))
            watermark = max(state.position.clock, min(watermark, newest))
        batch = self._router.label(batch)
        rejections = state.pending_rejections + batch.rejections
        batch.rejections = [one for one in rejections if one.origin < end]
        state.pending_rejections = [one for one in rejections if one.origin >= end]
        left_out = state.pending_left_out + batch.left_out
        batch.left_out = [one for one in left_out if one.origin < end]
        state.pending_left_out = [one for one in left_out if one.origin >= end]
        state.pending_records = records[bisect_left(records, end, key=lambda it: it.offset) :]
        entry = RequestRange(
            input_group=self._input_group,
            source=source,
            log=state.position.log,
            first=state.position.offset,
            end=end,
            watermark=watermark,
            wall=wall,
            resumed=state.resumed,
            default_fleet=default,
        )
        home = partition_of(default, self._partition_count)
        writes = [
            (partition, value)
            for partition, rows in self._by_partition(batch)
            for value in _values(entry, rows, batch if partition == home else empty())
        ]
        state.resumed = False
        state.position = replace(
            state.position, offset=end, clock=watermark, live_since=outliers.live_since
        )
        return EncodedRange(writes, batch, records)

    def _by_partition(self, batch: Batch) -> Iterator[tuple[int, Batch]]:
        if len(self._partitions) == 1 or batch.fleets is None:
            return ((partition, batch) for partition in self._partitions)
        homes = [partition_of(name, self._partition_count) for name in batch.fleet_names]
        of_row = np.array(homes, np.uint8)[batch.fleets]
        return ((each, batch.take(np.flatnonzero(of_row == each))) for each in self._partitions)


def _values(entry: RequestRange, rows: Batch, report: Batch) -> Iterator[bytes]:
    """The entry as one record, or halved by offset until each part fits in a record.

    It takes the rejections and left-out events of `report` that lie in its range. The decoder's
    limits on one input record ensure that the events of a single offset fit.
    """
    rejected: dict[str, list[int]] = {}
    left_out: dict[str, list[tuple[int, int]]] = {}
    for one in report.rejections:
        if entry.first <= one.origin < entry.end:
            rejected.setdefault(one.reason, []).append(one.origin)
    for reason, origin, id_ in report.left_out:
        if entry.first <= origin < entry.end:
            left_out.setdefault(reason, []).append((origin, id_))
    requests = RequestColumns.of(rows.compact()) if len(rows) else None
    value = journal.encode(replace(entry, requests=requests, rejected=rejected, left_out=left_out))
    if len(value) <= MAX_BYTES:
        yield value
        return
    middle = (entry.first + entry.end) // 2
    cut = int(rows.origins.searchsorted(middle))
    # The first half has no watermark, which would be ahead of the rows in the second half.
    early = replace(entry, end=middle, watermark=NO_TIME)
    late = replace(entry, first=middle, resumed=False)
    yield from _values(early, rows.take(slice(cut)), report)
    yield from _values(late, rows.take(slice(cut, None)), report)
