"""Each model's ready replicas, and so which have none, as the fleets' head records say."""

import asyncio
import contextlib
import logging
import time

from aiokafka import TopicPartition

from steadyfleet_pipeline.kafka.clients import (
    CLIENT_OPTIONS,
    TIMEOUT_SECONDS,
    follow_topic,
    is_transient,
    opened,
)
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.records import Head
from steadyfleet_pipeline.live.storage.documents import ChunkAssembler
from steadyfleet_pipeline.live.storage.topics import Topics
from steadyfleet_pipeline.output import logs
from steadyfleet_pipeline.reading.gateway import VERSION
from steadyfleet_pipeline.reading.observation import ObservationRecord

log = logging.getLogger(__name__)

REPORT_SECONDS = 15
"""`apply` reports every 5 s. An older report means that `apply` or `run` has stopped working."""
STOPPING_SECONDS = 10
"""How long a ready replica that the placement has taken away is expected to stop at any moment."""
RECORD_SECONDS = 20
"""How often a count of ready replicas that has not changed is written to the topic again."""
MAX_LAG_SECONDS = 300
RETRY_SECONDS = 1
REFUSED_RETRY_SECONDS = 60


class Readiness:
    """A name is **cold** if its node has no ready replica, and a request could get it one."""

    def __init__(self) -> None:
        self._heads: dict[str, Head] = {}
        self._unplaced_at: dict[str, dict[str, float]] = {}
        """By fleet: since when each node with a ready replica has been placed at 0."""
        self._reports: dict[str, Head] = {}
        """Unlike `_heads`, these include dry runs."""
        self._recorded: dict[str, int] = {}
        self._recorded_at = self._checked_at = 0.0

    def update(self, head: Head, now: float) -> None:
        self._reports[head.fleet] = head
        before = self._unplaced_at.pop(head.fleet, {})
        self._heads.pop(head.fleet, None)
        if head.ready and head.restricted is not None:  # `apply --release` lifts the restriction.
            self._heads[head.fleet] = head
            self._unplaced_at[head.fleet] = {
                node: before.get(node, now)
                for node, ready in head.ready.items()
                if ready and not head.placement.get(node)
            }

    def cold(self, now: float) -> list[str]:
        """The cold nodes and their aliases. A name that any fleet serves is not cold."""
        cold, served = set[str](), set[str]()
        for fleet, head in self._heads.items():
            if now - head.ready_at / 1000 > REPORT_SECONDS:
                continue
            unplaced = self._unplaced_at[fleet]
            stopping = {node for node, at in unplaced.items() if now - at < STOPPING_SECONDS}
            reported = head.ready or {}
            ready = {node for node, count in reported.items() if count} - stopping
            waking = {node for node in reported.keys() - ready if _can_wake(head, node)}
            for names, nodes in ((served, ready), (cold, waking)):
                names |= nodes | {alias for alias, node in head.aliases.items() if node in nodes}
        return sorted(cold - served)

    def ready_records(self, now: float, time: int) -> list[ObservationRecord]:
        """The ready counts to write beside the events of this time, so that `replay` knows them.

        A live fleet has them from the journal. They take the events' time to move no clock.
        """
        if abs(now - time / 1000) > MAX_LAG_SECONDS or abs(now - self._checked_at) < 1:
            return []
        self._checked_at = now
        if abs(now - self._recorded_at) >= RECORD_SECONDS:
            self._recorded, self._recorded_at = {}, now
        recent = (h for h in self._reports.values() if now - h.ready_at / 1000 <= REPORT_SECONDS)
        ready = {node: count for head in recent for node, count in (head.ready or {}).items()}
        new, self._recorded = sorted(ready.items() - self._recorded.items()), ready
        return [
            ObservationRecord(version=VERSION, observed=node, time=time, ready=count)
            for node, count in new
        ]

    async def follow(self, connection: Connection, topics: Topics) -> None:
        """Read every fleet's heads, for ever. No failure here keeps events from being taken."""
        while True:
            delay = RETRY_SECONDS
            try:
                await self._read(connection, topics.heads)
            except Exception as error:
                if not is_transient(error):
                    log.error(
                        "No request is held, since %s cannot be read: %s",
                        topics.heads,
                        logs.describe(error),
                    )
                    delay = REFUSED_RETRY_SECONDS
            await asyncio.sleep(delay)

    async def _read(self, connection: Connection, topic: str) -> None:
        if not (count := (await connection.topics()).get(topic)):
            return  # No worker has started yet.
        offsets = await _recent_offsets(connection, topic, count)
        documents = ChunkAssembler(lambda key: key[0] == "head")
        async with contextlib.aclosing(follow_topic(connection, topic, offsets)) as stream:
            async for _, records in stream:
                for key in {documents.add(record) for record in records}:
                    if key and (head := documents.get(key, Head)):
                        self.update(head, time.time())


def _can_wake(head: Head, node: str) -> bool:
    limits = (head.pinned.get(node), head.held.get(node), head.node(node).max)
    return not head.paused and node not in head.drained and 0 not in limits


async def _recent_offsets(connection: Connection, topic: str, count: int) -> dict[int, int]:
    """Where the heads begin whose reports can still be recent enough."""
    partitions = [TopicPartition(topic, number) for number in range(count)]
    since = int((time.time() - REPORT_SECONDS) * 1000)
    async with opened(connection.consumer(**CLIENT_OPTIONS)) as consumer:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            ends = await consumer.end_offsets(partitions)
            recent = await consumer.offsets_for_times(dict.fromkeys(partitions, since))
    return {p.partition: recent[p].offset if recent.get(p) else ends[p] for p in partitions}
