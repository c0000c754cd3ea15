"""Back-pressure: intake reads no further ahead of the placers than they can hold."""

from collections.abc import Iterable, Mapping

from steadyfleet_pipeline.live.records import Checkpoint, InputOffset

MAX_IN_FLIGHT = 1_000_000
"""Requests that may be unprocessed in the journal, or waiting for a slower input partition."""


class Backpressure:
    """One rule covers a slow placer and an input partition that is far ahead in event time.

    Above `MAX_IN_FLIGHT`, a partition pauses if it has more than its share in flight. The partition
    that the others wait for has no waiting rows, so it pauses only until its entries are processed.
    """

    def __init__(self, input_group: str, journal_partitions: Iterable[int]) -> None:
        self._input_group = input_group
        self._processed: dict[int, Mapping[str, InputOffset]] = {n: {} for n in journal_partitions}
        self._surplus: dict[str, list[tuple[int, int]]] = {}
        """By source, the end of each unprocessed range that has more requests than offsets, and
        how many more it has."""

    def journaled(self, source: str, first: int, end: int, requests: int) -> None:
        if requests > end - first:
            self._surplus.setdefault(source, []).append((end, requests - (end - first)))

    def update(self, journal_partition: int, checkpoint: Checkpoint) -> bool:
        """Take a new checkpoint. True if it shows requests that were just processed, or wait."""
        before = self._processed[journal_partition]
        now = self._processed[journal_partition] = checkpoint.inputs.get(self._input_group, {})
        return now != before or any(known.waiting for known in now.values())

    def processed(self, source: str) -> InputOffset | None:
        """How far the slowest journal partition has processed this input partition."""
        offsets = (each[source] for each in self._processed.values() if source in each)
        return min(offsets, key=lambda known: known.offset, default=None)

    def to_pause(self, read: Mapping[str, tuple[str, int, int]], source_count: int) -> set[str]:
        """`read` has the log, the starting offset and the position of each of our partitions."""
        in_flight = dict.fromkeys(read, 0)
        for source, (log, start, position) in read.items():
            done = min(
                max(start, known.offset)
                if (known := offsets.get(source)) and known.log == log
                else start
                for offsets in self._processed.values()
            )
            ranges = [one for one in self._surplus.get(source, ()) if done < one[0] <= position]
            self._surplus[source] = ranges
            in_flight[source] = max(0, position - done) + sum(surplus for _, surplus in ranges)
        for offsets in self._processed.values():
            for source, known in offsets.items():
                in_flight[source] = in_flight.get(source, 0) + known.waiting
        if sum(in_flight.values()) <= MAX_IN_FLIGHT:
            return set()
        return {source for source in read if in_flight[source] > MAX_IN_FLIGHT // source_count}
