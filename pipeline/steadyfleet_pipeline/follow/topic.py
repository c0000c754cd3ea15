"""The topic that `follow` writes. Its last committed records are its only state."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.follow.sources import Row, Source
from steadyfleet_pipeline.kafka.clients import (
    CLIENT_OPTIONS,
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    opened,
    read_range,
)
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.writer import ensure_topic

FIRST_LOOK_BACK = 256


class FollowedTopic:
    """Writes whole steps to partition 0, each exactly once, however many writers there are."""

    def __init__(self, connection: Connection, topic: str, source: Source) -> None:
        self._connection, self._source = connection, source
        self._where = TopicPartition(topic, 0)

    async def open(self) -> tuple[list[Row], bool]:
        """Create the topic if it is missing. Returns its last rows, and whether records expired."""
        await ensure_topic(self._connection, self._where.topic)
        return await self._tail(self._source.tail_ms)

    async def append(self, values: Sequence[bytes], after: int | None) -> bool:
        """Write these records. False, with nothing written, if the topic has gone on since `after`.

        1. Starting the producer fences every other writer, and ends its open transaction.
        2. So the last step that is then read stays the last, unless we are fenced in turn.
        3. The records are committed together. After a crash, the topic has all of them or none.
        """
        topic, headers = self._where.topic, self._source.headers
        producer = self._connection.producer(transactional_id=f"{topic}.follow", **PRODUCER_OPTIONS)
        async with opened(producer):
            tail, _ = await self._tail(0)
            if tail and tail[-1].time != after:
                return False
            async with asyncio.timeout(2 * TIMEOUT_SECONDS):
                await producer.begin_transaction()
                sent = [
                    await producer.send(topic, value, partition=0, headers=headers)
                    for value in values
                ]
                await asyncio.gather(*sent)
                await producer.commit_transaction()
        return True

    async def _tail(self, milliseconds: int) -> tuple[list[Row], bool]:
        where = self._where
        consumer = self._connection.consumer(fetch_max_wait_ms=50, **CLIENT_OPTIONS)
        async with opened(consumer), asyncio.timeout(2 * TIMEOUT_SECONDS):
            consumer.assign([where])
            first = (await consumer.beginning_offsets([where]))[where]
            end = (await consumer.end_offsets([where]))[where]
            look_back = FIRST_LOOK_BACK
            while True:
                start = max(first, end - look_back)
                rows = list(map(self._row, await read_range(consumer, where, start, end)))
                tail = [row for row in rows if row.time >= rows[-1].time - milliseconds]
                if len(tail) < len(rows) or start == first:  # Then the tail was read whole.
                    return tail, first > 0
                look_back *= 4

    def _row(self, record: ConsumerRecord) -> Row:
        with suppress(ValueError, KeyError):
            if list(record.headers) == self._source.headers:
                fields = msgspec.json.decode(record.value)
                return Row(self._source.time_of(fields), fields)
        raise Failure(
            f"{self._where.topic} holds records that `follow` did not write"
            f" {self._source.other_writer}. Name a new topic with --topic."
        )
