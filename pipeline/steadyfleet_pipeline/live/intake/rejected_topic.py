"""Reporting rejected records: an entry for each on a topic, and the first of each kind in the log.

An entry has the position, reason and length. The content may be a prompt, so it needs
`--show-content`. The exact counts go through the journal, so entries may be dropped.
"""

import asyncio
import logging
import time
from bisect import bisect_left
from collections import Counter, deque
from functools import partial

import msgspec

from steadyfleet_pipeline.kafka.clients import (
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    opened,
    short_reason,
)
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.intake.encoder import EncodedRange
from steadyfleet_pipeline.live.monitor.alarm import RejectionAlarm
from steadyfleet_pipeline.live.monitor.health import Health

log = logging.getLogger(__name__)

MAX_VALUE_BYTES = 1024
MAX_WAITING = 20_000
MAX_NOTES = 100
REPEAT_SECONDS = 600
RETRY_SECONDS = 5


class RejectedRecords:
    def __init__(
        self, connection: Connection, topic: str, health: Health, show_content: bool
    ) -> None:
        self._show_content = show_content
        self._connection, self._topic, self._health = connection, topic, health
        self._waiting: deque[bytes] = deque()
        self._more, self.idle = asyncio.Event(), asyncio.Event()
        self.idle.set()
        self._logged_at: dict[str, float] = {}
        self.alarm = RejectionAlarm(
            f"The warnings above, and the topic {topic}, say why. They are not read again:"
            " to start over with other flags, use a new --group."
        )

    def add(self, topic: str, partition: int, encoded: EncodedRange) -> None:
        batch, records = encoded.batch, encoded.records
        usable = len(batch) + len(batch.left_out)
        self.alarm.count(usable, Counter(one.reason for one in batch.rejections))
        for note in batch.notes:
            if len(self._logged_at) < MAX_NOTES and self._may_log(note.text):
                level = logging.WARNING if note.warning else logging.INFO
                log.log(level, "%s[%d]: %s", topic, partition, note.text)
        for one in {one.reason: one for one in reversed(batch.rejections)}.values():
            if self._may_log(one.reason):
                where = f"{topic}[{partition}] offset {one.origin}"
                log.warning("Rejected as %s, at %s: %s", one.reason, where, one.detail)
        room = MAX_WAITING - len(self._waiting)
        self._health.uncopied_records += len(batch.rejections[room:])
        for one in batch.rejections[:room]:
            value = records[bisect_left(records, one.origin, key=lambda r: r.offset)].value
            text = None
            if self._show_content and value is not None:
                text = value[:MAX_VALUE_BYTES].decode(errors="backslashreplace")
            copy = {
                "topic": topic,
                "partition": partition,
                "offset": one.origin,
                "reason": one.reason,
                "detail": one.detail.encode(errors="backslashreplace").decode(),
                "value": text,
                "bytes": len(value or b""),
            }
            self._waiting.append(msgspec.json.encode(copy))
        if self._waiting:
            self.idle.clear()
            self._more.set()

    async def run(self) -> None:
        """Send the copies, with a producer of their own that is made when first needed."""
        while True:
            await self._more.wait()
            try:
                async with opened(self._connection.producer(**PRODUCER_OPTIONS)) as producer:
                    while await self._more.wait():
                        async with asyncio.timeout(TIMEOUT_SECONDS):
                            copies = list(self._waiting)
                            send = partial(producer.send, timestamp_ms=self._connection.clock.now())
                            sends = [await send(self._topic, copy) for copy in copies]
                            await asyncio.gather(*sends)
                        self._remove(len(copies))
            except Exception as error:
                if self._may_log(self._topic):
                    log.warning(
                        "Cannot copy rejected records to %s: %s.", self._topic, short_reason(error)
                    )
                self._health.uncopied_records += len(self._waiting)
                self._remove(len(self._waiting))
                await asyncio.sleep(RETRY_SECONDS)

    def _remove(self, count: int) -> None:
        for _ in range(count):
            self._waiting.popleft()
        if not self._waiting:
            self._more.clear()
            self.idle.set()

    def _may_log(self, kind: str) -> bool:
        now = time.monotonic()
        if kind in self._logged_at and now - self._logged_at[kind] < REPEAT_SECONDS:
            return False
        self._logged_at[kind] = now
        return True
