"""Back-pressure: intake reads no further ahead of the placers than they can hold."""

from collections.abc import Mapping, Sequence

from steadyfleet_pipeline.live.records import Checkpoint, Mark

BUDGET = 1_000_000
"""Requests that may be in the journal unfolded, or waiting for a slower partition."""


class Flow:
    """One rule covers a slow placer and a partition that runs far ahead in event time.

    Over the budget, a partition pauses if it has more than its share under way. The one that
    the others wait for has nothing waiting, so it never pauses for longer than folding takes.
    """

    def __init__(self, reader: str, shards: Sequence[int]) -> None:
        self._reader = reader
        self._marks: dict[int, Mapping[str, Mark]] = {shard: {} for shard in shards}

    def hear(self, shard: int, checkpoint: Checkpoint) -> None:
        self._marks[shard] = checkpoint.marks.get(self._reader, {})

    def mark(self, source: str) -> Mark | None:
        """The mark of the shard that is furthest behind."""
        marks = (marks[source] for marks in self._marks.values() if source in marks)
        return min(marks, key=lambda mark: mark.offset, default=None)

    def too_far(self, read: Mapping[str, tuple[str, int, int]], sources: int) -> set[str]:
        """Which to pause, given each of our partitions' log, starting offset and position."""
        under_way = dict.fromkeys(read, 0)
        for source, (log, start, position) in read.items():
            folded = (
                max(start, mark.offset)
                if (mark := marks.get(source)) and mark.log == log
                else start
                for marks in self._marks.values()
            )
            under_way[source] = max(0, position - min(folded))
        for marks in self._marks.values():
            for source, mark in marks.items():
                under_way[source] = under_way.get(source, 0) + mark.held
        if sum(under_way.values()) <= BUDGET:
            return set()
        return {source for source in read if under_way[source] > BUDGET // sources}
