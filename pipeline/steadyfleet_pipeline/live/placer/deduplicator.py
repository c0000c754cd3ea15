"""Counting each input offset once, although intake may write it to the journal several times."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec import Struct

from steadyfleet_pipeline.live.storage.journal import RequestRange

MAX_LOGS = 4
MAX_GAP_MS = 5000
"""Intake resends a failed write before it sends more, so a gap that lasts this long is a loss."""


class SourceOffsets(Struct):
    """Which offsets of one input partition have been counted."""

    next_offsets: dict[str, int] = {}
    """The first offset not yet counted, by `Position.log`, oldest first. That key is the input
    topic's id, and changes when the topic is recreated or truncated."""
    may_skip: bool = False
    """The source's next range is accepted even if offsets are missing before it."""
    admitted_at: int = 0
    """The wall time at which intake read the latest range that was admitted."""
    gap_since: int | None = None
    """The wall time at which intake was first seen to be past offsets that the journal lacks."""


class Deduplicator:
    """Follows the offsets of one input group's partitions."""

    def __init__(self) -> None:
        self.sources: defaultdict[str, SourceOffsets] = defaultdict(SourceOffsets)

    def next_offset(self, source: str, log: str) -> int | None:
        return self.sources[source].next_offsets.get(log)

    def admit(self, entry: RequestRange) -> int | None:
        """Mark the range as counted, and return its first new offset.

        For a duplicate, that offset is `entry.end` or more. Returns None, and marks nothing, if
        offsets are missing before the range.
        """
        source, expected = self.sources[entry.source], self.next_offset(entry.source, entry.log)
        if (expected is None or entry.first > expected) and not (entry.resumed or source.may_skip):
            # The previous range never arrived. Intake has seen that write fail, and resends both.
            return None
        start = entry.first if expected is None else max(expected, entry.first)
        source.may_skip, source.gap_since = False, None
        source.admitted_at = max(source.admitted_at, entry.wall)
        source.next_offsets[entry.log] = max(start, entry.end)
        if len(source.next_offsets) > MAX_LOGS:
            del source.next_offsets[next(iter(source.next_offsets))]
        return start

    def skip_lost(self, name: str, log: str, offset: int, wall: int, resumed: bool = False) -> bool:
        """Intake has reached `offset`. Skip missing offsets before it once they cannot come.

        That is after `MAX_GAP_MS`, or when intake has `resumed` past a known gap. Returns True if
        this is a new loss. With `may_skip`, a loss has been reported already.
        """
        source, expected = self.sources[name], self.next_offset(name, log)
        if (expected is not None and offset <= expected) or wall < source.admitted_at:
            return False
        if resumed and (source.gap_since is None or expected is None):
            return False  # A first start, or an operator has moved the group's offset.
        source.gap_since = source.gap_since or wall
        if wall - source.gap_since < MAX_GAP_MS and not (resumed or source.may_skip):
            return False
        source.next_offsets[log], source.gap_since = offset, None
        return not source.may_skip

    def allow_gaps(self, sources: Iterable[str]) -> None:
        """Part of the journal is lost, so accept the next range of each of these sources."""
        for source in sources:
            self.sources[source].may_skip = True
