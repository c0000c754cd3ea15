"""Writing many records to one topic, fast and in order."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from functools import lru_cache

from aiokafka import AIOKafkaProducer, errors
from aiokafka.admin import NewTopic
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import Connection

BATCH_BYTES = 256 << 10
MAX_OUTAGE_SECONDS = 60
"""How long to wait for a broker that is down. An idempotent producer would wait for ever."""

Headers = Sequence[tuple[str, bytes | None]]


class TopicWriter:
    """Fills one batch per partition. Records are partitioned by key, or round-robin without one.

    All batches leave together, so that no partition runs ahead of the others in event time.
    """

    def __init__(self, producer: AIOKafkaProducer, topic: str, partitions: int) -> None:
        self.written = 0
        """How many records the broker has acknowledged."""
        self._producer = producer
        self._topic = topic
        self._partitions = partitions
        self._next_partition = 0
        self._batches: dict[int, BatchBuilder] = {}
        self._in_flight: list[tuple[asyncio.Future[object], int]] = []

    def offer(
        self,
        value: bytes | None,
        key: bytes | None = None,
        headers: Headers = (),
        stamp: int | None = None,
    ) -> bool:
        """Add a record. False means that its batch is full: call `send`, and offer it again."""
        is_keyed = key and self._partitions > 1
        partition = (_hash(key) if is_keyed else self._next_partition) % self._partitions
        batch = self._batches.get(partition)
        if batch is None:
            batch = self._batches[partition] = self._producer.create_batch()
        if batch.append(timestamp=stamp, key=key, value=value, headers=list(headers)) is None:
            return False
        self._next_partition += 1
        return True

    async def send(self) -> None:
        """Wait until the previous batches are acknowledged, then send the added records."""
        await self._wait_for_acks()
        batches, self._batches = self._batches, {}
        for partition, batch in batches.items():
            sent = await self._producer.send_batch(batch, self._topic, partition=partition)
            self._in_flight.append((sent, batch.record_count()))
        await asyncio.sleep(0)

    async def flush(self) -> None:
        """Send the added records, and wait until all are acknowledged."""
        await self.send()
        await self._wait_for_acks()

    async def _wait_for_acks(self) -> None:
        if not self._in_flight:
            return
        await asyncio.wait([sent for sent, _ in self._in_flight], timeout=MAX_OUTAGE_SECONDS)
        in_flight, self._in_flight = self._in_flight, []
        failures = []
        for sent, count in in_flight:
            if not sent.done():
                sent.cancel()
                failures.append(errors.KafkaTimeoutError())
            elif sent.exception():
                failures.append(sent.exception())
            else:
                self.written += count
        if failures:
            raise failures[0]


@lru_cache(maxsize=1 << 14)
def _hash(key: bytes) -> int:
    """The hash with which Kafka's Java client chooses a key's partition."""
    return int(murmur2(key)) & 0x7FFFFFFF


@contextlib.asynccontextmanager
async def writing(connection: Connection, topic: str) -> AsyncIterator[TopicWriter]:
    """A writer for a topic that exists, flushed at the end."""
    partitions = await connection.partitions(topic)
    # aiokafka runs lz4 at a level that is several times slower.
    producer = connection.producer(compression_type="snappy", max_batch_size=BATCH_BYTES)
    async with connection.started(producer):
        writer = TopicWriter(producer, topic, partitions)
        try:
            yield writer
            await writer.flush()
        except errors.MessageSizeTooLargeError:
            raise Failure(
                f"{topic} refused a record as too large, after {writer.written:,} were written."
                " Raise the topic's max.message.bytes, or leave that row out."
            ) from None
        except errors.KafkaError as error:
            failure = connection.failure(error)
            raise type(failure)(f"after {writer.written:,} records, {failure}") from None


async def ensure_topic(connection: Connection, topic: str, partitions: int = 1) -> bool:
    """Create a topic of requests, with the cluster's replication, unless it exists."""
    if topic in await connection.topics():
        return False
    async with connection.started(connection.admin()) as admin:
        wanted = NewTopic(topic, partitions, 1)
        # The cluster's default, which aiokafka's constructor does not let us ask for.
        wanted.replication_factor = -1
        _, code, *message = (await admin.create_topics([wanted])).topic_errors[0]
    if code not in (0, errors.TopicAlreadyExistsError.errno):
        reason = (message and message[0]) or errors.for_code(code).__name__
        raise Failure(
            f"there is no topic {topic!r} at {connection.broker} that we may see, and it could"
            f" not be created: {str(reason).rstrip('.')}. Check the name and the ACLs."
        )
    # The broker that we ask learns of a new topic a moment after the controller.
    for _ in range(MAX_OUTAGE_SECONDS * 10):
        if topic in await connection.topics():
            break
        await asyncio.sleep(0.1)
    return not code
