"""Kafka behind the `Reader` and `Writer` protocols, and closing clients whatever their state."""

import asyncio
import contextlib
import time
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sequence,
)
from typing import Any

import aiokafka.client
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.live.storage.log import Log, Outgoing, Record
from steadyfleet_pipeline.live.storage.topics import Topics

CLOSE_SECONDS = 2
MAX_CANCELS = 10
PATIENCE_SECONDS = 20
"""aiokafka retries for ever. After this long without an answer, we start again instead."""
MAX_UNCONFIRMED_BYTES = 8 << 20

CLIENT = {"request_timeout_ms": 15_000, "metadata_max_age_ms": 30_000}
PRODUCER = CLIENT | {
    "compression_type": "snappy",  # aiokafka runs lz4 at its slow level 9
    "max_batch_size": 256 << 10,
    "retry_backoff_ms": 50,
}
GROUP = CLIENT | {
    "session_timeout_ms": 6000,  # the least that a broker allows by default
    "heartbeat_interval_ms": 500,
    "rebalance_timeout_ms": 10_000,
    "auto_offset_reset": "none",
    "fetch_max_wait_ms": 100,
    "fetch_max_bytes": 4 << 20,
}


def mend_aiokafka() -> None:
    """Change two things, in this whole process, for which aiokafka has no option.

    It lets a broker create any topic that it names, so a deleted one of ours would come back with
    settings that lose state. And it fails on a transaction marker that compaction has emptied.
    """
    aiokafka.client.MetadataRequest = _metadata_request
    PartitionRecords._contains_abort_marker = _contains_abort_marker


def _contains_abort_marker(_: object, batch: Any) -> bool:
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


def _metadata_request(topics: list[str] | None = None) -> MetadataRequest:
    return MetadataRequest(topics, False if topics else None)


@contextlib.asynccontextmanager
async def opened(client: Any) -> AsyncIterator[Any]:
    try:
        with own_cancels_only():
            async with asyncio.timeout(PATIENCE_SECONDS):
                await client.start()
            yield client
    finally:
        await discard(client)


async def discard(client: AIOKafkaConsumer | AIOKafkaProducer) -> None:
    """Close politely if that is quick. Either way, leave nothing that retries in the background.

    With the broker away, aiokafka's `stop` can wait for good, raise, or leave tasks behind.
    """
    if isinstance(client, AIOKafkaProducer):
        link, parts = client.client, [client._sender, client._message_accumulator]
    else:
        link, parts = client._client, [client._coordinator, client._fetcher]
    owners = {id(part) for part in (link, *parts) if part is not None}
    stopping = asyncio.create_task(client.stop())
    stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([stopping], timeout=CLOSE_SECONDS)
    stopping.cancel()
    for _ in range(MAX_CANCELS):  # Some of its tasks swallow one.
        if not (left := [task for task in asyncio.all_tasks() if _owner_of(task) in owners]):
            break
        for task in left:
            task.cancel()
        await asyncio.wait(left, timeout=0.05)
    link._sync_task = None
    with contextlib.suppress(Exception), own_cancels_only():
        await asyncio.wait_for(link.close(), CLOSE_SECONDS)


def _owner_of(task: asyncio.Task[Any]) -> int | None:
    frame = getattr(task.get_coro(), "cr_frame", None)
    if frame is None or not frame.f_globals["__name__"].startswith("aiokafka"):
        return None
    return id(frame.f_locals.get("self"))


@contextlib.contextmanager
def own_cancels_only() -> Iterator[None]:
    """aiokafka passes its own tasks' cancellations on. Taken for ours, they end a task unseen."""
    try:
        yield
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) is None or task.cancelling():
            raise
        raise errors.KafkaConnectionError("the client gave up") from None


def may_pass(error: BaseException) -> bool:
    """Whether an error is Kafka's weather, so that trying again is right."""
    if isinstance(error, errors.KafkaError):
        return "AuthorizationFailed" not in type(error).__name__
    return isinstance(error, Unreachable | OSError)  # TimeoutError is an OSError.


def cause(error: BaseException) -> str:
    """For the log. Kafka's own errors come with a paragraph each, and their names say enough."""
    if isinstance(error, errors.KafkaError | TimeoutError):
        return type(error).__name__
    return str(error).rstrip(".") or type(error).__name__


def heard_lately(consumer: AIOKafkaConsumer, where: TopicPartition, seconds: float) -> bool:
    """A consumer can fall silent with no error. This tells that from a silent topic."""
    return abs(time.time() - (consumer.last_poll_timestamp(where) or 0) / 1000) < seconds


async def following(
    connection: Connection, topic: str, offsets: dict[int, int]
) -> AsyncGenerator[tuple[int, Sequence[Record]], None]:
    """Each partition's records as they come. `offsets` is kept up to date, to resume from."""
    consumer = connection.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=250, **CLIENT)
    async with opened(consumer):
        places = [TopicPartition(topic, partition) for partition in offsets]
        consumer.assign(places)
        for where in places:
            consumer.seek(where, offsets[where.partition])
        began = time.monotonic()
        while True:
            for where, records in (await consumer.getmany(timeout_ms=1000)).items():
                yield where.partition, records
                offsets[where.partition] = records[-1].offset + 1
            if time.monotonic() - began > PATIENCE_SECONDS and not all(
                heard_lately(consumer, where, PATIENCE_SECONDS) for where in places
            ):
                raise TimeoutError


class KafkaReader:
    """Reads one partition number of our topics, one range at a time. It connects when asked."""

    def __init__(self, connection: Connection, topics: Topics, partition: int) -> None:
        self._connection, self._topics, self._partition = connection, topics, partition
        self._consumer: AIOKafkaConsumer | None = None

    async def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer:
            await discard(consumer)

    async def bounds(self, log: Log) -> tuple[int, int]:
        async with asyncio.timeout(PATIENCE_SECONDS):
            consumer, where = await self._at(log)
            first = await consumer.beginning_offsets([where])
            end = await consumer.end_offsets([where])
        return first[where], end[where]

    async def read(self, log: Log, start: int, end: int) -> AsyncIterator[Sequence[Record]]:
        while start < end:
            async with asyncio.timeout(PATIENCE_SECONDS):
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
                auto_offset_reset="none", fetch_max_wait_ms=20, **CLIENT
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
        self._producer = connection.producer(
            transactional_id=f"{topics.group}.placer.{partition}", **PRODUCER
        )

    async def close(self) -> None:
        await discard(self._producer)

    async def confirm(self) -> None:
        await asyncio.wait_for(self._confirm(), PATIENCE_SECONDS)

    async def fence(self) -> int:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await self._producer.start()
            await self._producer.begin_transaction()
            heads, partition = self._topics.heads, self._partition
            stored = await self._producer.send_and_wait(heads, b"{}", b"fence/0/", partition)
            await self._producer.commit_transaction()
        return int(stored.offset)

    async def begin(self) -> None:
        await self._producer.begin_transaction()

    async def send(self, records: Iterable[Outgoing]) -> None:
        sends, size = [], 0
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(PATIENCE_SECONDS) as patience:
            for log, key, value, headers in records:
                sends.append(
                    await self._producer.send(
                        self._topics[log], value, key, self._partition, headers=list(headers)
                    )
                )
                if (size := size + len(value)) > MAX_UNCONFIRMED_BYTES:
                    await asyncio.gather(*sends)
                    sends, size = [], 0
                    patience.reschedule(loop.time() + PATIENCE_SECONDS)
            await asyncio.gather(*sends)

    async def commit(self) -> None:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await self._producer.commit_transaction()
