"""`LogReader` and `TransactionalWriter` on Kafka."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition

from steadyfleet_pipeline.kafka.aiokafka_internals import MarkerListener
from steadyfleet_pipeline.kafka.clients import (
    CLIENT_OPTIONS,
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    close_client,
)
from steadyfleet_pipeline.kafka.clock import NO_TIMESTAMP
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.storage.log import Log, OutgoingRecord, StoredRecord
from steadyfleet_pipeline.live.storage.topics import Topics

MAX_UNCONFIRMED_BYTES = 8 << 20


def clock_setter(connection: Connection, topics: Topics) -> MarkerListener:
    """Sets the connection's clock, for a consumer that knows the heads topic's end to be new."""

    def on_marker(topic: str, broker_time: int) -> None:
        if topic == topics.heads:
            connection.clock.note(broker_time)

    return on_marker


class KafkaReader:
    """Reads one range at a time. It connects on first use."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        partition: int,
        on_marker: MarkerListener | None = None,
    ) -> None:
        self._connection, self._topics, self._partition = connection, topics, partition
        self._on_marker = on_marker
        self._consumer: AIOKafkaConsumer | None = None

    async def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer:
            await close_client(consumer)

    async def bounds(self, log: Log) -> tuple[int, int]:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            consumer, where = await self._at(log)
            first = await consumer.beginning_offsets([where])
            end = await consumer.end_offsets([where])
        return first[where], end[where]

    async def read(self, log: Log, start: int, end: int) -> AsyncIterator[Sequence[StoredRecord]]:
        while start < end:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                consumer, where = await self._at(log)
                if await consumer.position(where) != start:
                    consumer.seek(where, start)
                consumer.resume(where)
                records: list[Any] = []
                while (position := await consumer.position(where)) == start:
                    records = (await consumer.getmany(timeout_ms=20)).get(where, [])
            if position >= end:
                consumer.pause(where)
            start = position
            yield [record for record in records if record.offset < end]

    async def _at(self, log: Log) -> tuple[AIOKafkaConsumer, TopicPartition]:
        if self._consumer is None:
            self._consumer = self._connection.consumer(
                auto_offset_reset="none",
                fetch_max_wait_ms=20,
                on_marker=self._on_marker,
                **CLIENT_OPTIONS,
            )
            await self._consumer.start()
        consumer, where = self._consumer, TopicPartition(self._topics[log], self._partition)
        if consumer.assignment() != {where}:
            consumer.assign([where])
            consumer.seek(where, 0)
            consumer.pause(where)
        return consumer, where


class KafkaWriter:
    """One transactional producer. Its id belongs to the partition, not to the worker."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        partition: int,
        confirm: Callable[[], Awaitable[None]],
    ) -> None:
        self._topics, self._partition, self._confirm = topics, partition, confirm
        self._clock = connection.clock
        self._producer = connection.producer(
            transactional_id=f"{topics.group}.placer.{partition}", **PRODUCER_OPTIONS
        )

    async def close(self) -> None:
        await close_client(self._producer)

    async def confirm(self) -> None:
        await asyncio.wait_for(self._confirm(), TIMEOUT_SECONDS)

    async def fence(self) -> int:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await self._producer.start()
            await self._producer.begin_transaction()
            # Kafka's time is known only from this transaction's marker on.
            stored = await self._producer.send_and_wait(
                self._topics.heads, b"{}", b"fence/0/", self._partition, NO_TIMESTAMP
            )
            await self._producer.commit_transaction()
        return int(stored.offset)

    async def begin(self) -> None:
        await self._producer.begin_transaction()

    async def send(self, records: Iterable[OutgoingRecord]) -> None:
        sends, size, now = [], 0, self._clock.now()
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(TIMEOUT_SECONDS) as timeout:
            for log, key, value, headers in records:
                sends.append(
                    await self._producer.send(
                        self._topics[log], value, key, self._partition, now, list(headers)
                    )
                )
                if (size := size + len(value)) > MAX_UNCONFIRMED_BYTES:
                    await asyncio.gather(*sends)
                    sends, size = [], 0
                    timeout.reschedule(loop.time() + TIMEOUT_SECONDS)
            await asyncio.gather(*sends)

    async def commit(self) -> None:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await self._producer.commit_transaction()
