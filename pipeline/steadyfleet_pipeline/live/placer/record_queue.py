"""The records of one journal partition, between the worker's consumer and the processor."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from aiokafka import TopicPartition

from steadyfleet_pipeline.kafka.clients import fetched_recently
from steadyfleet_pipeline.live.storage.log import StoredRecord

MAX_WAITING = 64
"""With this many records in the queue, the consumer pauses the partition."""


class PartitionRevoked(Exception):
    """The consumer group has given the partition to another worker."""


class RecordQueue:
    """The `JournalFeed` of a live run. It lasts for as long as the worker has the partition."""

    def __init__(
        self,
        consumer: Any,
        partition: TopicPartition,
        on_busy: Callable[[TopicPartition, bool], None],
    ) -> None:
        self.partition = partition
        self.assigned = False
        """False during a rebalance, when the consumer may not be asked about the partition."""
        self.next_offset: int | None = None
        """The offset after the last record that was fetched. None while the processor restores."""
        self.closed = self.revoked = False
        self._consumer, self._on_busy = consumer, on_busy
        self._records: deque[StoredRecord] = deque()
        self._changed = asyncio.Event()

    def seek(self, offset: int) -> None:
        self.reset(offset)
        self._changed.set()  # The first fetch returns at once, so the restored state is committed.

    async def fetch(self, limit: int, seconds: float) -> Sequence[StoredRecord] | None:
        if not self._records and not self.closed:
            self._on_busy(self.partition, False)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._changed.wait()
        self._changed.clear()
        if self.revoked:
            raise PartitionRevoked
        if self.closed:
            return None
        records = [self._records.popleft() for _ in range(min(limit, len(self._records)))]
        self._on_busy(self.partition, True)
        if records:
            self.next_offset = records[-1].offset + 1
            self._pause_or_resume()
        return records

    def add(self, records: Sequence[StoredRecord]) -> None:
        if self.next_offset is not None:
            self._records += records
            self._changed.set()
            self._pause_or_resume()

    def reset(self, offset: int | None) -> None:
        """Empty the queue, and point the consumer at an offset. None pauses the partition."""
        self._records.clear()
        self.next_offset = offset
        if offset is None:
            self._on_busy(self.partition, False)
        if self.assigned:
            self._consumer.seek(self.partition, offset or 0)
            self._pause_or_resume()

    def close(self, revoked: bool = False) -> None:
        """Make the processor stop: after a last snapshot, or if `revoked` without publishing."""
        self.closed, self.revoked = True, revoked
        self.assigned &= not revoked
        self._changed.set()

    def lag(self) -> int | None:
        """How many journal records the processor has not fetched yet, if that is known."""
        end = self._consumer.highwater(self.partition) if self.assigned else None
        return None if end is None or self.next_offset is None else max(0, end - self.next_offset)

    def is_connected(self, seconds: float) -> bool:
        """False if the consumer should be fetching, but has had no answer for this long."""
        return not self._is_fetching() or fetched_recently(self._consumer, self.partition, seconds)

    def _is_fetching(self) -> bool:
        return self.assigned and self.next_offset is not None and len(self._records) < MAX_WAITING

    def _pause_or_resume(self) -> None:
        if self.assigned:
            (self._consumer.resume if self._is_fetching() else self._consumer.pause)(self.partition)
